"""Local refinement that keeps curved cells and boundary labels."""

import dataclasses

import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from ldf_fem.mesh.reference import CELL_TYPES, barycentric, basis, lagrange
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.undocumented import parents_of_cells

SMALLEST = 1e-11


def refine(mesh: SimplexMesh, marked: np.ndarray) -> SimplexMesh:
    """Halve the edges of the marked cells, and split their neighbours to stay conforming.

    Cells near the size of rounding are left; if no others are marked, so is the mesh.
    """
    marked = marked & (mesh.diameters > SMALLEST * np.abs(mesh.corners).max())
    if not marked.any():
        return mesh
    cells, parents, corners = _split_skeleton(mesh, marked)
    # Each new vertex is a vertex or an edge's midpoint of the parent, so rounding is exact.
    offsets = (corners - mesh.corners[parents, :1]).transpose(0, 2, 1)
    in_parent = np.round(2 * np.linalg.solve(mesh.chords[parents], offsets).transpose(0, 2, 1)) / 2
    return subdivided(mesh, cells, parents, barycentric(in_parent))


def subdivided(
    mesh: SimplexMesh, cells: np.ndarray, parents: np.ndarray, weights: np.ndarray
) -> SimplexMesh:
    """The mesh of children whose corners are [child, corner, parent's corner] weighted sums."""
    ascending = np.argsort(cells, axis=1)
    cells = np.take_along_axis(cells, ascending, axis=1)
    weights = np.take_along_axis(weights, ascending[..., None], axis=1)

    nodes = np.empty((len(cells), *mesh.nodes.shape[1:]))
    node_weights = barycentric(lagrange(mesh.dimension, mesh.order).points)
    shapes, shape_of = np.unique(weights[..., 1:], axis=0, return_inverse=True)
    for index, shape in enumerate(shapes):
        alike = shape_of.ravel() == index
        nodes[alike] = basis(mesh.order, node_weights @ shape) @ mesh.nodes[parents[alike]]

    # A child's facet lies on its parent's when only the opposite corner is off that facet.
    is_off = weights != 0
    lies_on = is_off & (is_off.sum(axis=1, keepdims=True) == 1)
    labels = np.einsum("cij,cj->ci", lies_on, mesh.labels[parents])
    return dataclasses.replace(mesh, cells=cells, nodes=nodes, labels=labels)


def _split_skeleton(
    mesh: SimplexMesh, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine the straightened mesh: the children's vertex numbers, parents and corners."""
    dimension = mesh.dimension
    element = basix.ufl.element("Lagrange", CELL_TYPES[dimension], 1, shape=(dimension,))
    skeleton = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells, element, mesh.vertices)
    original = skeleton.topology.original_cell_index

    edges = np.flatnonzero(marked[original]).astype(np.int32)
    if dimension > 1:
        skeleton.topology.create_entities(1)
        edges = dolfinx.mesh.compute_incident_entities(skeleton.topology, edges, dimension, 1)
    finer, parents, _ = dolfinx.mesh.refine(skeleton, edges)
    cells = finer.geometry.dofmaps[0].astype(np.int64)
    return cells, original[parents_of_cells(finer, parents)], finer.geometry.x[cells, :dimension]


def split_edges(mesh: SimplexMesh, edges: np.ndarray, fractions: np.ndarray) -> SimplexMesh:
    """Put a new vertex on each edge [edge, end], this far along it. Old ones keep their numbers."""
    corners, edges, fractions = mesh.dimension + 1, edges.copy(), fractions.copy()
    for number in range(len(edges)):
        (first, second), fraction, new = edges[number], fractions[number], mesh.cells.max() + 1
        has = np.stack([mesh.cells == first, mesh.cells == second])
        is_cut = has.any(axis=2).all(axis=0)
        parents, ends = np.flatnonzero(is_cut).repeat(2), has[:, is_cut]
        replaced = ends.transpose(1, 0, 2).reshape(-1, corners)
        middle = ((1 - fraction) * ends[0] + fraction * ends[1]).repeat(2, axis=0)
        weights = np.where(replaced[..., None], middle[:, None], np.eye(corners))
        halves = subdivided(mesh, np.where(replaced, new, mesh.cells[parents]), parents, weights)
        joined = {
            part: np.concatenate([getattr(mesh, part)[~is_cut], getattr(halves, part)])
            for part in ("cells", "nodes", "labels")
        }
        mesh = dataclasses.replace(mesh, **joined)  # type: ignore[arg-type]
        # Later cuts of the same edge now lie on one of its halves.
        before, after = (
            (edges == (first, second)).all(axis=1) & side
            for side in (fractions < fraction, fractions > fraction)
        )
        edges[before, 1], edges[after, 0] = new, new
        fractions[before] /= fraction
        fractions[after] = (fractions[after] - fraction) / (1 - fraction)
    return mesh
