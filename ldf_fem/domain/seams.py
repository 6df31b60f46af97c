"""Pieces that overlap, or that touch without sharing nodes: refusing them, or joining them."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ldf_fem.domain.building import DOUBLE_PRECISION, finished, regrouped
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point, pull_back
from ldf_fem.mesh.reference import barycentric, gauss_rule
from ldf_fem.mesh.refinement import renumbered, split_edges
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh


def checked_seams(seams: object) -> str | None:
    if seams not in (None, "join", "wall"):
        raise InputError(f'seams must be "join" or "wall", not {seams!r}')
    return seams  # type: ignore[return-value]


def inspected(
    mesh: SimplexMesh, seams: str | None, precision: float = DOUBLE_PRECISION
) -> SimplexMesh:
    """The mesh, if it is clear where particles can pass. A slit within one piece is a wall.

    Raises:
        InputError: If pieces overlap, or touch and `seams` doesn't settle what that means.
    """
    slack = 1e-9 * mesh.extent + 16 * precision * np.abs(mesh.corners).max()
    overlap, seam = _contacts(mesh, slack)
    if overlap is None and seam is not None and seams == "join":
        mesh = _matched(mesh, slack) if mesh.dimension == 2 else mesh
        pieces, mesh = mesh.pieces, _joined(mesh, slack)
        overlap, seam = _contacts(mesh, slack, pieces)
        if seam is not None:
            raise InputError(
                f"the pieces that touch at {describe_point(seam)} cannot be joined, since their "
                "nodes differ too much. In gmsh, unite them with BooleanFragments or Coherence"
            )
    if overlap is not None:
        raise InputError(overlap_at(overlap))
    if seam is not None and seams is None:
        raise InputError(
            f"two pieces of the domain touch at {describe_point(seam)} but share no nodes there. "
            'Give seams = "join" to let particles pass, or seams = "wall" to keep them apart'
        )
    return mesh


def overlap_at(x: np.ndarray) -> str:
    return (
        f"parts of the domain overlap at {describe_point(x)}, where particles would count twice. "
        "In gmsh, combine them with BooleanUnion, BooleanDifference or BooleanFragments"
    )


def _contacts(
    mesh: SimplexMesh, slack: float, pieces: np.ndarray | None = None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A place where cells overlap, and one where pieces touch, if there are any.

    Both show just beside the boundary: inside it lies a second cell, or outside it another piece.
    """
    dimension, pieces = mesh.dimension, mesh.pieces if pieces is None else pieces
    cells, opposite = np.nonzero(mesh.boundary(WHOLE_BOUNDARY))
    weights = barycentric(gauss_rule(dimension - 1, 4)[0]) if dimension > 1 else np.ones((1, 1))
    x = mesh.on_facets(cells, opposite, weights)
    # Two curved sides along one seam differ by far more than two straight ones.
    inward = mesh.vertices[mesh.cells[cells, opposite]][:, None] - x
    depth = np.maximum(
        1e-6 if mesh.order == 1 else 1e-3, 4 * slack / np.linalg.norm(inward, axis=2)
    )
    steps, owners = np.minimum(depth, 0.1)[..., None] * inward, cells.repeat(len(weights))

    inside, outside = ((x + sign * steps).reshape(-1, dimension) for sign in (1, -1))
    points, holders = _holders(mesh, np.vstack([inside, outside]))
    is_inside, owners = points < len(inside), owners[points % len(inside)]
    neighbours = (mesh.cells[holders][:, :, None] == mesh.cells[owners][:, None]).any(axis=(1, 2))
    is_foreign = pieces[holders] != pieces[owners]
    found = (is_inside & (is_foreign | ~neighbours), ~is_inside & is_foreign)
    overlap, seam = (
        x.reshape(-1, dimension)[points[f][0] % len(inside)] if f.any() else None for f in found
    )
    return overlap, seam


def _holders(mesh: SimplexMesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a point and a cell that holds it."""
    centres, tree = mesh.corners.mean(axis=1), KDTree(x)
    radii = (1.001 if mesh.order == 1 else 1.2) * np.linalg.norm(
        mesh.nodes - centres[:, None], axis=2
    ).max(axis=1)
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=radii.max())[0] <= radii)
    lists = tree.query_ball_point(centres[near], radii[near])
    points, cells = np.concatenate([[], *lists]).astype(int), near.repeat([*map(len, lists)])
    batches = np.array_split(np.arange(len(points)), 1 + len(points) // 100_000)
    depths = [barycentric(pull_back(mesh, cells[b], x[points[b]])).min(axis=1) for b in batches]
    holds = np.concatenate(depths) > -1e-12
    return points[holds], cells[holds]


def _joined(mesh: SimplexMesh, slack: float) -> SimplexMesh:
    """The same cells, with different pieces' vertices merged where they coincide."""
    vertices, pieces = _rim(mesh)
    pairs = KDTree(mesh.vertices[vertices]).query_pairs(slack, output_type="ndarray")
    pairs = vertices[pairs[pieces[pairs[:, 0]] != pieces[pairs[:, 1]]]]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(mesh.vertices),) * 2)
    merged = connected_components(links, directed=False)[1].astype(np.int64)
    mesh = renumbered(mesh, merged)
    nodes = mesh.nodes.copy()
    nodes[:, : mesh.dimension + 1] = mesh.vertices[mesh.cells]
    return finished(regrouped(replace(mesh, nodes=nodes), {}))


def _matched(mesh: SimplexMesh, slack: float) -> SimplexMesh:
    """The plane mesh with a vertex wherever another piece has one on its boundary."""
    (vertices, pieces), (cells, opposite) = _rim(mesh), np.nonzero(mesh.boundary(WHOLE_BOUNDARY))
    edges, z = mesh.facet_vertices(cells, opposite), mesh.vertices @ [1, 1j]
    starts, spans = z[edges[:, 0]], z[edges[:, 1]] - z[edges[:, 0]]
    lists = KDTree(mesh.vertices[vertices]).query_ball_point(
        mesh.vertices[edges].mean(axis=1), abs(spans) / 2
    )
    near, edge = (
        np.concatenate([[], *lists]).astype(int),
        np.arange(len(edges)).repeat([*map(len, lists)]),
    )
    along, margin = (z[vertices[near]] - starts[edge]) / spans[edge], slack / abs(spans[edge])
    lies_on = (abs(along.imag) < margin) & (abs(along.real - 0.5) < 0.5 - margin)
    lies_on &= pieces[near] != mesh.pieces[cells[edge]]
    keys = np.column_stack([edge, np.round(along.real / margin / 4)])[lies_on]
    once = np.flatnonzero(lies_on)[np.unique(keys, axis=0, return_index=True)[1]]
    return split_edges(mesh, edges[edge[once]], along.real[once])


def _rim(mesh: SimplexMesh) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's vertices, and the piece of each."""
    cells, opposite = np.nonzero(mesh.boundary(WHOLE_BOUNDARY))
    vertices, first = np.unique(mesh.facet_vertices(cells, opposite), return_index=True)
    return vertices, mesh.pieces[cells[first // mesh.dimension]]
