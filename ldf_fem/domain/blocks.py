"""Cells of any type, and how they are split into simplices that fit together."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from ldf_fem.mesh.reference import CELL_TYPES, barycentric, lagrange
from ldf_fem.mesh.simplices import number_rows

type Element = basix.finite_element.FiniteElement


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one type and order, as a mesh generator gives them.

    Attributes:
        element: The Lagrange element of the cells' geometry.
        vertices: [cell, corner] vertex numbers, in Basix's order of corners; gaps are allowed.
        nodes: [cell, node, axis] the images of the element's nodes, in three dimensions.
    """

    element: Element
    vertices: np.ndarray
    nodes: np.ndarray

    @property
    def dimension(self) -> int:
        return self.element.points.shape[1]

    def simplex_degree(self, degree: int) -> int:
        """The total degree of these cells' Lagrange polynomials of this degree."""
        is_simplex = self.element.cell_type == CELL_TYPES[self.dimension]
        return degree if is_simplex else degree * self.dimension

    @cached_property
    def simplices(self) -> np.ndarray:
        """[simplex, corner] the ascending vertex numbers of the simplices."""
        parents, corners = self._pieces
        return self.vertices[parents[:, None], corners]

    @property
    def parents(self) -> np.ndarray:
        """[simplex] its cell."""
        return self._pieces[0]

    def sample(self, element: Element, values: np.ndarray, degree: int) -> np.ndarray:
        """[simplex, node, component] a function at the simplices' Lagrange nodes of this degree.

        Args:
            element: The function's element on the unsplit cells.
            values: [cell, node, component] its coefficients.
            degree: The degree on the simplices.
        """
        parents, corners = self._pieces
        weights = barycentric(lagrange(self.dimension, degree).points)
        reference = basix.geometry(element.cell_type)
        samples = np.empty((len(parents), len(weights), values.shape[-1]))
        patterns = number_rows(corners)
        for pattern in range(patterns.max() + 1):
            alike = np.flatnonzero(patterns == pattern)
            table = element.tabulate(0, weights @ reference[corners[alike[0]]])[0, :, :, 0]
            # A vertex must come out the same, to the last bit, in every cell that has it.
            table = np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
            samples[alike] = table @ values[parents[alike]]
        return samples

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Each simplex's cell, and [simplex, corner] which of that cell's corners it has."""
        topology = basix.topology(self.element.cell_type)
        parents, corners = _cones(topology, self.dimension, topology[-1][0], self._precedence())
        ascending = np.argsort(self.vertices[parents[:, None], corners], axis=1)
        return parents, np.take_along_axis(corners, ascending, axis=1)

    def _precedence(self) -> np.ndarray:
        """[cell, corner] a ranking; each cell and face is cut through its lowest corner."""
        if self.element.cell_type != basix.CellType.quadrilateral:
            return self.vertices
        # No neighbour sees the diagonal of a plane cell, so it can halve the widest angle.
        corners = self.nodes[:, :4]
        ahead, behind = (corners[:, turn] - corners for turn in ([1, 3, 0, 2], [2, 0, 3, 1]))
        normals = np.cross(ahead, behind)
        angles = np.arctan2(np.linalg.norm(normals, axis=-1), np.sum(ahead * behind, axis=-1))
        is_reflex = np.sum(normals * normals.sum(axis=1, keepdims=True), axis=-1) < 0
        angles = np.where(is_reflex, 2 * np.pi - angles, angles).round(4)
        return np.lexsort((self.vertices, -angles)).argsort(axis=1)


def _cones(
    topology: list[list[list[int]]], dimension: int, entity: list[int], precedence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split one entity of every cell, by joining its lowest corner to the sides it is not on.

    A face is split by its own corners alone, so the two cells that share it agree.
    """
    if len(entity) == dimension + 1:
        return np.arange(len(precedence)), np.tile(entity, (len(precedence), 1))
    apex = np.array(entity)[precedence[:, entity].argmin(axis=1)]
    all_parents, all_corners = [], []
    for side in topology[dimension - 1]:
        if set(side) <= set(entity):
            parents, corners = _cones(topology, dimension - 1, side, precedence)
            opposite = ~np.isin(apex[parents], side)
            all_parents.append(parents[opposite])
            all_corners.append(np.column_stack([apex[parents], corners])[opposite])
    return np.concatenate(all_parents), np.concatenate(all_corners)
