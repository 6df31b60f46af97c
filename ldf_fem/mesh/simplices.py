"""A mesh of possibly curved simplices, as plain arrays that are the same on every rank."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import (
    CELL_TYPES,
    barycentric,
    basis,
    basis_gradients,
    determinant,
    lagrange,
)

WHOLE_BOUNDARY = "all"
PERIODIC = "$Periodic"  # the name of the facets that are glued to others
BORDERS = "$Borders"  # that of inner facets which any other mesh of the domain must have too


@dataclass(frozen=True, eq=False)
class SimplexMesh:
    """Intervals, triangles or tetrahedra, in a space of their own dimension.

    Attributes:
        cells: [cell, corner] vertex numbers. Each row ascends, so neighbours agree on the
            direction of every edge and face; a cell may therefore have either handedness.
        nodes: [cell, node, axis] the images of the nodes of `lagrange(dimension, order)`.
        order: The polynomial degree of the cells' geometry.
        labels: [cell, corner] the label of the facet opposite that corner; 0 for none.
        boundaries: The labels that make up each boundary name or tag number.
        geometry_error: The volume between the mesh's boundary and the true one, as a fraction
            of the domain's; 0 when the mesh itself defines the domain.
        gaps: [gap, item] the parts of that volume: each one's position, and then its fraction.
        objections: For names that exist but can't hold a reservoir, why not.
        zones, regions: [cell] a label, and those that make up each region's name or tag number.
        periods: [map, row, axis] the isometries x ↦ x · rows[:-1] + rows[-1] that glue facets.
    """

    cells: np.ndarray
    nodes: np.ndarray
    order: int
    labels: np.ndarray
    boundaries: Mapping[str, tuple[int, ...]]
    geometry_error: float = 0.0
    gaps: np.ndarray | None = None
    objections: Mapping[str, str] = field(default_factory=dict)
    zones: np.ndarray | None = None
    regions: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    periods: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def corners(self) -> np.ndarray:
        """[cell, corner, axis] the vertices' positions."""
        return self.nodes[:, : self.dimension + 1]

    @cached_property
    def diameters(self) -> np.ndarray:
        """Each cell's longest edge."""
        starts, ends = np.triu_indices(self.dimension + 1, 1)
        return np.linalg.norm(self.corners[:, starts] - self.corners[:, ends], axis=-1).max(axis=1)

    @cached_property
    def chords(self) -> np.ndarray:
        """[cell, axis, direction] the Jacobians of the cells with their sides straightened."""
        return (self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volumes of the cells with their sides straightened."""
        return np.abs(determinant(self.chords.T)) / math.factorial(self.dimension)

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.nodes, axis=(0, 1)).max())

    @cached_property
    def facets(self) -> np.ndarray:
        """[cell, corner] a number for the facet opposite that corner, shared by neighbours."""
        corners = range(self.dimension + 1)
        return number_rows(np.stack([np.delete(self.cells, i, axis=1) for i in corners], axis=1))

    @cached_property
    def neighbours(self) -> np.ndarray:
        """[cell, corner] the cell beyond the opposite facet; itself, at the boundary."""
        cells = np.arange(self.facets.size).reshape(self.facets.shape) // (self.dimension + 1)
        sums, counts = (
            np.bincount(self.facets.ravel(), w)[self.facets] for w in (cells.ravel(), None)
        )
        return np.where(counts > 1, sums.astype(np.int64) - cells, cells)

    @cached_property
    def features(self) -> np.ndarray:
        """[cell, corner] whether the opposite facet is on the boundary, named, or between zones."""
        flags = self.boundary(WHOLE_BOUNDARY) | (self.labels > 0)
        return flags | self.zone_borders

    @property
    def zone_borders(self) -> np.ndarray:
        if self.zones is None:
            return np.zeros(self.cells.shape, dtype=bool)
        return self.zones[self.neighbours] != self.zones[:, None]

    @property
    def glued(self) -> np.ndarray:
        """[cell, corner] whether the opposite facet is a periodic side."""
        return np.isin(self.labels, self.boundaries.get(PERIODIC, ())) & self.boundary(
            WHOLE_BOUNDARY
        )

    @cached_property
    def pieces(self) -> np.ndarray:
        """[cell] the number of its connected piece; a shared corner doesn't connect."""
        cells = np.arange(self.facets.size) // (self.dimension + 1)
        other = np.empty(self.facets.max() + 1, dtype=np.int64)
        other[self.facets.ravel()] = cells
        links = sparse.coo_array(
            (np.ones(len(cells)), (cells, other[self.facets.ravel()])), (len(self.cells),) * 2
        )
        return connected_components(links, directed=False)[1]

    @cached_property
    def vertices(self) -> np.ndarray:
        """[vertex, axis] the positions."""
        positions = np.empty((self.cells.max() + 1, self.dimension))
        positions[self.cells] = self.corners
        return positions

    @cached_property
    def tree(self) -> KDTree:
        """The cells' centres, for searching."""
        return KDTree(self.corners.mean(axis=1))

    def moved(self, scale: float, offset: np.ndarray | float = 0.0) -> "SimplexMesh":
        """The mesh scaled about the origin, and then shifted."""
        gaps = self.gaps
        if gaps is not None:
            gaps = np.column_stack([offset + scale * gaps[:, :-1], gaps[:, -1]])
        periods = None if self.periods is None else self.periods.copy()
        if periods is not None:
            shift = np.broadcast_to(offset, self.dimension)
            periods[:, -1] = scale * periods[:, -1] + shift - shift @ periods[:, :-1]
        return replace(self, nodes=offset + scale * self.nodes, gaps=gaps, periods=periods)

    def with_gaps(self, positions: np.ndarray, fractions: np.ndarray) -> "SimplexMesh":
        """The mesh with more volume between its boundary and the true one."""
        gaps = np.column_stack([positions, fractions])[fractions > 0]
        gaps = gaps if self.gaps is None else np.vstack([self.gaps, gaps])
        return replace(self, geometry_error=float(gaps[:, -1].sum()), gaps=gaps)

    def facet_vertices(self, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """[facet, corner] the vertices of the facets opposite these corners of these cells."""
        return self.cells[cells][np.arange(self.dimension + 1) != opposite[:, None]].reshape(
            -1, self.dimension
        )

    def on_facets(self, cells: np.ndarray, opposite: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[facet, point, axis] the places on those facets with these weights [point, corner]."""
        x = np.empty((len(cells), len(weights), self.dimension))
        for corner in range(self.dimension + 1):
            shapes = basis(self.order, np.insert(weights, corner, 0, axis=1)[:, 1:])
            x[opposite == corner] = shapes @ self.nodes[cells[opposite == corner]]
        return x

    def boundary(self, name: str) -> np.ndarray:
        """[cell, corner] whether the facet opposite that corner belongs to the named boundary."""
        if name == WHOLE_BOUNDARY:
            return np.bincount(self.facets.ravel())[self.facets] == 1
        if name not in self.boundaries:
            valid = ", ".join(
                dict.fromkeys(
                    [*(n for n in self.boundaries if n not in (PERIODIC, BORDERS)), WHOLE_BOUNDARY]
                )
            )
            raise InputError(f"unknown boundary {name!r}; the valid names are: {valid}")
        return np.isin(self.labels, self.boundaries[name])

    def nodes_on(self, facets: np.ndarray, degree: int) -> np.ndarray:
        """[cell, node] whether a Lagrange node lies on one of the flagged [cell, corner] facets."""
        on_facet = np.abs(barycentric(lagrange(self.dimension, degree).points)) < 1e-12
        return facets @ on_facet.T

    def numbering(self, degree: int) -> np.ndarray:
        """[cell, node] numbers for the Lagrange nodes, shared by neighbours and without gaps."""
        element = lagrange(self.dimension, degree)
        numbers = np.empty((len(self.cells), element.dim), dtype=np.int64)
        taken = 0
        topology = basix.topology(CELL_TYPES[self.dimension])
        for entities, entity_nodes in zip(topology, element.entity_dofs, strict=True):
            if count := len(entity_nodes[0]):
                entity = number_rows(self.cells[:, entities])
                numbers[:, entity_nodes] = taken + count * entity[..., None] + np.arange(count)
                taken += count * (int(entity.max()) + 1)
        return numbers

    def node_estimate(self, degree: int) -> float:
        """Roughly how many Lagrange nodes the mesh has."""
        return node_estimate(len(self.cells), self.dimension, degree)

    def positions(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[point, axis] where each reference point lies in its own cell."""
        x = self.corners[:, 0].take(cells, 0) + np.einsum(
            "pad,pd->pa", self.chords.take(cells, 0), points
        )
        if (curved := self.is_curved[cells]).any():
            x[curved] = np.einsum(
                "pn,pna->pa", basis(self.order, points[curved]), self.nodes[cells[curved]]
            )
        return x

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[point, axis, direction] the Jacobian at each reference point in its own cell."""
        jacobians = self.chords[cells]
        if (curved := self.is_curved[cells]).any():
            gradients = basis_gradients(self.order, points[curved]).transpose(1, 2, 0)
            jacobians[curved] = self.nodes[cells[curved]].transpose(0, 2, 1) @ gradients
        return jacobians

    @cached_property
    def is_curved(self) -> np.ndarray:
        """[cell] whether its map is not affine."""
        straight = barycentric(lagrange(self.dimension, self.order).points) @ self.corners
        return np.abs(self.nodes - straight).max(axis=(1, 2)) > 1e-14 * np.abs(self.corners).max(
            axis=(1, 2)
        )


def node_estimate(cells: float, dimension: int, degree: int) -> float:
    """Roughly how many Lagrange nodes so many cells have, if they fill something like a cube."""
    cubes_along = (cells / math.factorial(dimension)) ** (1 / dimension)
    return (degree * cubes_along + 1) ** dimension


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Number the rows along the last axis from 0, in sorted order; equal rows share a number."""
    flat = rows.reshape(-1, rows.shape[-1])
    if flat.size and flat.min() >= 0 and (int(flat.max()) + 1) ** flat.shape[1] < 2**63:
        keys = np.ravel_multi_index(tuple(flat.T), (int(flat.max()) + 1,) * flat.shape[1])
        return np.unique(keys, return_inverse=True)[1].reshape(rows.shape[:-1])
    order = np.lexsort(flat.T[::-1])
    is_new = np.any(np.diff(flat[order], axis=0) != 0, axis=1)
    numbers = np.empty(len(flat), dtype=np.int64)
    numbers[order] = np.concatenate([[0], np.cumsum(is_new)])
    return numbers.reshape(rows.shape[:-1])
