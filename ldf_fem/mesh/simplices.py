"""A mesh of possibly curved simplices, as plain arrays that are the same on every rank."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import CELL_TYPES, barycentric, basis, basis_gradients, lagrange

WHOLE_BOUNDARY = "all"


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
    """

    cells: np.ndarray
    nodes: np.ndarray
    order: int
    labels: np.ndarray
    boundaries: Mapping[str, tuple[int, ...]]
    geometry_error: float = 0.0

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
        edges = self.corners[:, :, None] - self.corners[:, None]
        return np.linalg.norm(edges, axis=-1).max(axis=(1, 2))

    @cached_property
    def chords(self) -> np.ndarray:
        """[cell, axis, direction] the Jacobians of the cells with their sides straightened."""
        return (self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volumes of the cells with their sides straightened."""
        return np.abs(np.linalg.det(self.chords)) / math.factorial(self.dimension)

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.nodes, axis=(0, 1)).max())

    @cached_property
    def facets(self) -> np.ndarray:
        """[cell, corner] a number for the facet opposite that corner, shared by neighbours."""
        corners = range(self.dimension + 1)
        return number_rows(np.stack([np.delete(self.cells, i, axis=1) for i in corners], axis=1))

    def boundary(self, name: str) -> np.ndarray:
        """[cell, corner] whether the facet opposite that corner belongs to the named boundary."""
        if name == WHOLE_BOUNDARY:
            return np.bincount(self.facets.ravel())[self.facets] == 1
        if name not in self.boundaries:
            valid = ", ".join(dict.fromkeys([*self.boundaries, WHOLE_BOUNDARY]))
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
        if (curved := self._is_curved[cells]).any():
            x[curved] = np.einsum(
                "pn,pna->pa", basis(self.order, points[curved]), self.nodes[cells[curved]]
            )
        return x

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[point, axis, direction] the Jacobian at each reference point in its own cell."""
        jacobians = self.chords[cells]
        if (curved := self._is_curved[cells]).any():
            gradients = basis_gradients(self.order, points[curved]).transpose(1, 2, 0)
            jacobians[curved] = self.nodes[cells[curved]].transpose(0, 2, 1) @ gradients
        return jacobians

    @cached_property
    def _is_curved(self) -> np.ndarray:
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
    order = np.lexsort(flat.T[::-1])
    is_new = np.any(np.diff(flat[order], axis=0) != 0, axis=1)
    numbers = np.empty(len(flat), dtype=np.int64)
    numbers[order] = np.concatenate([[0], np.cumsum(is_new)])
    return numbers.reshape(rows.shape[:-1])
