"""Periodic sides. The mesh stays unrolled, and nodes that are one point have one *master*."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import basis, lagrange
from ldf_fem.mesh.simplices import SimplexMesh

CANNOT = "the periodicity cannot be honoured: "


def masters(mesh: SimplexMesh, degree: int) -> np.ndarray:
    """[node] for those of `mesh.numbering`, the first that is the same point.

    Raises:
        InputError: If some periodic facet has no twin.
    """
    numbers = mesh.numbering(degree)
    count, (cells, opposite) = int(numbers.max()) + 1, np.nonzero(mesh.glued)
    if not len(cells):
        return np.arange(count)
    twins, maps = _twin_facets(mesh, cells, opposite)
    on_facet = mesh.nodes_on(np.eye(mesh.dimension + 1, dtype=bool)[opposite], degree)
    x = basis(mesh.order, lagrange(mesh.dimension, degree).points) @ mesh.nodes[cells]
    x, numbers = (a[on_facet].reshape(len(cells), -1, *a.shape[2:]) for a in (x, numbers[cells]))
    distances = np.linalg.norm(
        (x @ maps[:, :-1] + maps[:, -1:])[:, :, None] - x[twins, None], axis=-1
    )
    if np.any(
        is_off := distances.min(axis=2).max(axis=1)
        > 1e-5 * mesh.diameters[cells] + 1e-9 * mesh.extent
    ):
        raise InputError(
            f"{CANNOT}the facet at {describe_point(x[is_off][0].mean(axis=0))} has no twin on the "
            "boundary. Periodic sides must be meshed alike",
            subject="domain",
        )
    pairs = numbers.ravel(), np.take_along_axis(numbers[twins], distances.argmin(axis=2), 1).ravel()
    classes = _components(*pairs, count)
    return np.unique(classes, return_index=True)[1][classes]


def pieces(mesh: SimplexMesh) -> np.ndarray:
    """[cell] its piece, where those that periodic sides join are one."""
    cells, opposite = np.nonzero(mesh.glued)
    if not len(cells):
        return mesh.pieces
    twins = cells[_twin_facets(mesh, cells, opposite)[0]]
    return _components(mesh.pieces[cells], mesh.pieces[twins], mesh.pieces.max() + 1)[mesh.pieces]


def _twin_facets(
    mesh: SimplexMesh, cells: np.ndarray, opposite: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of these facets is nearest to an image of each, and by which map."""
    if mesh.periods is None:
        raise InputError(f"{CANNOT}the file does not say which nodes are twins", subject="domain")
    turns = mesh.periods[:, :-1].transpose(0, 2, 1)
    maps = np.vstack([mesh.periods, np.hstack([turns, -mesh.periods[:, -1:] @ turns])])
    centres = mesh.on_facets(cells, opposite, np.full((1, mesh.dimension), 1 / mesh.dimension))[
        :, 0
    ]
    distances, nearest = KDTree(centres).query(centres @ maps[:, :-1] + maps[:, -1:])
    best = np.where(nearest == np.arange(len(cells)), np.inf, distances).argmin(axis=0)
    return nearest[best, np.arange(len(cells))], maps[best]


def _components(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(links, directed=False)[1]
