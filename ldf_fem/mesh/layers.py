"""Layers of cells along facets or round points, which grade a mesh steeply in one step."""

import itertools
from collections.abc import Iterator

import numpy as np

from ldf_fem.mesh import periodic
from ldf_fem.mesh.refinement import renumbered, subdivided
from ldf_fem.mesh.simplices import SimplexMesh, number_rows


def layered(
    mesh: SimplexMesh, facets: np.ndarray, cuts: np.ndarray
) -> tuple[SimplexMesh, np.ndarray]:
    """`sliced` about the vertices of the flagged [cell, corner] facets."""
    return sliced(mesh, mesh.cells[mesh.nodes_on(facets, 1)], cuts)


def sliced(
    mesh: SimplexMesh, vertices: np.ndarray, cuts: np.ndarray
) -> tuple[SimplexMesh, np.ndarray]:
    """Slice every cell that touches these vertices.

    Args:
        cuts: Ascending fractions of the way from those vertices to all the others.

    Returns:
        The new mesh, and the parent of each of its cells.
    """
    corners = mesh.dimension + 1
    if mesh.glued.any():  # twins go together, and in one order, so that their faces are cut alike
        masters = periodic.masters(mesh, 1)
        numbers = np.argsort(masters, kind="stable").argsort()
        mesh, vertices = renumbered(mesh, numbers), numbers[np.isin(masters, masters[vertices])]
    is_near = np.isin(mesh.cells, vertices)
    fractions = np.concatenate([[0], cuts, [1]])
    names, parents, weights = [], [], []
    for pattern in np.unique(is_near, axis=0):
        alike = np.flatnonzero((is_near == pattern).all(axis=1))
        near, far, level = np.array(list(_pieces(pattern, len(cuts)))).transpose(2, 0, 1)
        fraction, identity = fractions[level][..., None], np.eye(corners)
        shapes = (1 - fraction) * identity[near] + fraction * identity[far]
        vertices = mesh.cells[alike]
        name = np.broadcast_arrays(vertices[:, near], vertices[:, far], level * (near != far))
        names.append(np.stack(name, axis=-1).reshape(-1, corners, 3))
        parents.append(alike.repeat(len(shapes)))
        weights.append(np.tile(shapes, (len(alike), 1, 1)))
    parent_of = np.concatenate(parents)
    cells = number_rows(np.concatenate(names))
    return subdivided(mesh, cells, parent_of, np.concatenate(weights)), parent_of


def _pieces(is_near: np.ndarray, cuts: int) -> Iterator[list[tuple[int, int, int]]]:
    """A cell's pieces. Each vertex is a near corner, a far corner, and a level between them.

    A slab is the product of the near face, the far face and an interval. Its simplices are the
    ascending paths through that product, on which neighbours agree because corners ascend.
    """
    near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)
    if not (len(near) and len(far)):
        yield [(corner, corner, 0) for corner in range(len(is_near))]
        return
    moves = [0] * (len(near) - 1) + [1] * (len(far) - 1) + [2]
    for slab, order in itertools.product(
        range(cuts + 1), sorted(set(itertools.permutations(moves)))
    ):
        path = np.cumsum([(0, 0, slab), *np.eye(3, dtype=int)[list(order)]], axis=0)
        piece = [
            (far[j] if level > cuts else near[i], far[j] if level else near[i], level)
            for i, j, level in path
        ]
        if len(set(piece)) == len(piece):  # the first and last slabs taper
            yield piece
