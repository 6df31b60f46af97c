"""Local refinement that keeps curved cells and boundary labels."""

import dataclasses
import itertools

import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from ldf_fem.mesh import periodic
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
    if mesh.glued.any():  # of which DOLFINx knows nothing
        edges = Edges(mesh)
        chosen = edges.closure(marked)
        return split_edges(mesh, edges.ends[chosen], np.full(len(chosen), 0.5))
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
    zones = None if mesh.zones is None else mesh.zones[parents]
    return dataclasses.replace(mesh, cells=cells, nodes=nodes, labels=labels, zones=zones)


def renumbered(mesh: SimplexMesh, numbers: np.ndarray) -> SimplexMesh:
    """The same cells, with these numbers for the vertices."""
    unchanged = np.tile(np.eye(mesh.dimension + 1), (len(mesh.cells), 1, 1))
    return subdivided(mesh, numbers[mesh.cells], np.arange(len(mesh.cells)), unchanged)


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


class Edges:
    """A mesh's edges.

    Attributes:
        corners: [side, end] those of a cell's edges.
        of_cell: [cell, side] their numbers.
        ends: [edge, end] ascending vertices.
        ranks: [edge] from the longest down. Periodic twins share one, and no others do.
    """

    def __init__(self, mesh: SimplexMesh) -> None:
        self.corners = np.array([*itertools.combinations(range(mesh.dimension + 1), 2)])
        self._base = len(mesh.vertices)
        self._keys, of_cell = np.unique(
            mesh.cells[:, self.corners] @ [self._base, 1], return_inverse=True
        )
        self.of_cell = of_cell.reshape(len(mesh.cells), -1)
        self.ends = np.column_stack(np.divmod(self._keys, self._base))
        # The nodes of degree 2 are the vertices and then the edges, in this very order.
        masters = periodic.masters(mesh, 2)
        self.vertex_masters, first = masters[: self._base], masters[self._base :] - self._base
        lengths = np.linalg.norm(np.diff(mesh.vertices[self.ends], axis=1)[:, 0], axis=1)
        self.ranks = np.argsort(-lengths, kind="stable").argsort()[first]

    def find(self, ends: np.ndarray) -> np.ndarray:
        """The numbers of edges [..., end]; −1 where there is none."""
        keys = np.where(ends.max(axis=-1) < self._base, np.sort(ends) @ [self._base, 1], -1)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def closure(self, marked: np.ndarray) -> np.ndarray:
        """The edges of the marked cells, and the longest of any cell that has one of them."""
        ranks, is_cut = self.ranks[self.of_cell], np.zeros(len(self.ends), dtype=bool)
        wanted = ranks[marked]
        while not is_cut[wanted].all():
            is_cut[wanted] = True
            wanted = ranks[is_cut[ranks].any(axis=1)].min(axis=1)
        return np.flatnonzero(is_cut[self.ranks])


def split_edges(mesh: SimplexMesh, ends: np.ndarray, fractions: np.ndarray) -> SimplexMesh:
    """Put a new vertex on each edge [edge, end], this far along it, and on its periodic twins.

    The old vertices keep their numbers.
    """
    while len(ends):
        edges, count = Edges(mesh), len(mesh.vertices)
        ranks, masters = edges.ranks[edges.find(ends)], edges.vertex_masters
        # One cut of each edge at a time, measured from the end with the lower master.
        is_reversed = masters[ends[:, 0]] > masters[ends[:, 1]]
        ends = np.where(is_reversed[:, None], ends[:, ::-1], ends)
        fractions = np.where(is_reversed, 1 - fractions, fractions)
        by_rank = np.full(len(edges.ends), np.nan)
        by_rank[ranks] = fractions
        chosen = np.flatnonzero(~np.isnan(cuts := by_rank[edges.ranks]))
        new = count + np.cumsum(~np.isnan(cuts)) - 1
        cuts[chosen] = np.where(
            np.diff(masters[edges.ends[chosen]])[:, 0] < 0, 1 - cuts[chosen], cuts[chosen]
        )
        mesh = _split_once(mesh, edges, cuts, new)

        made, middle = by_rank[ranks], new[edges.find(ends)]
        is_before, is_left = fractions < made, np.abs(fractions - made) > 1e-7
        ends[np.arange(len(ends)), is_before.astype(int)] = middle
        fractions = np.where(is_before, fractions / made, (fractions - made) / (1 - made))
        ends, fractions = ends[is_left], fractions[is_left]
    return mesh


def _split_once(mesh: SimplexMesh, edges: Edges, cuts: np.ndarray, new: np.ndarray) -> SimplexMesh:
    """Each cell takes its edges in the order of their ranks, so that neighbours agree."""
    cells, parents, identity = mesh.cells, np.arange(len(mesh.cells)), np.eye(mesh.dimension + 1)
    weights = np.tile(identity, (len(cells), 1, 1))
    urgency = np.append(np.where(np.isnan(cuts), np.inf, edges.ranks), np.inf)
    while True:
        found = edges.find(cells[:, edges.corners])
        sides, rows = urgency[found].argmin(axis=1), np.arange(len(cells))
        edge = found[rows, sides]
        if not (is_cut := urgency[edge] < np.inf).any():
            return subdivided(mesh, cells, parents, weights)
        rows, edge, corners = rows[is_cut], edge[is_cut], edges.corners[sides[is_cut]]
        is_descending = np.diff(cells[rows[:, None], corners])[:, 0] < 0
        fraction = np.where(is_descending, 1 - cuts[edge], cuts[edge])[:, None]
        first, second = (weights[rows, corner] for corner in corners.T)
        middle = (1 - fraction) * first + fraction * second
        copies = len(cells) + np.arange(len(rows))
        kept = np.append(np.arange(len(cells)), rows)
        cells, parents, weights = cells[kept], parents[kept], weights[kept]
        for halves, corner in zip((rows, copies), corners.T, strict=True):
            cells[halves, corner], weights[halves, corner] = new[edge], middle
