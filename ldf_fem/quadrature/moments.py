"""A rough function's moments in each cell, which stand for it in integrals against smooth ones."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ldf_fem.mesh.field import Field
from ldf_fem.mesh.reference import basis, basis_gradients, determinant, gauss_rule, lagrange
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import total
from ldf_fem.quadrature.adaptive import Rule


def by_cell(mesh: SimplexMesh, degree: int, rule: Rule, values: np.ndarray) -> np.ndarray:
    """[cell, node] the integrals of values on a rule's points against the basis."""
    moments = np.zeros((len(mesh.cells), lagrange(mesh.dimension, degree).dim))
    for part in rule.batches():
        cells, starts = np.unique(rule.cells[part], return_index=True)
        shapes, weighted = basis(degree, rule.points[part]), rule.weights[part] * values[part]
        if len(cells) == 1:
            moments[cells] += weighted @ shapes
        else:
            moments[cells] += np.add.reduceat(shapes * weighted[:, None], starts)
    return moments


@dataclass(frozen=True)
class Moments:
    """Those of a profile's deviation, whole on every rank.

    Attributes:
        about: What it deviates from.
        values: [cell, node] its integrals against the basis of this `degree`.
        squares: [cell] those of its square.
    """

    about: Field
    degree: int
    values: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(
        about: Field, degree: int, rule: Rule, deviation: np.ndarray, comm: MPI.Comm
    ) -> "Moments":
        """Collective."""
        mesh = about.mesh
        squares = np.bincount(rule.cells, rule.weights * deviation**2, len(mesh.cells))
        values = by_cell(mesh, degree, rule, deviation)
        return Moments(about, degree, total(comm, values), total(comm, squares))

    def against(self, degree: int) -> np.ndarray:
        """[cell, node] for a basis that is no higher."""
        return self.values @ basis(degree, self._nodes)

    def on_own_nodes(self, *fields: Field) -> list[np.ndarray]:
        """[cell, node] the values of each."""
        return [field.values @ basis(field.degree, self._nodes).T for field in fields]

    def moved_to(self, about: Field) -> "Moments":
        """Those of the same profile about another field."""
        old, new = self.on_own_nodes(self.about, about)
        values, squares = self._less(new - old)
        return Moments(about, self.degree, values, squares)

    def squares_less(self, field: Field) -> np.ndarray:
        """[cell] the squared norm of the deviation less a field."""
        return self._less(*self.on_own_nodes(field))[1]

    @property
    def _nodes(self) -> np.ndarray:
        return lagrange(self.about.mesh.dimension, self.degree).points

    def _less(self, nodal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mesh = self.about.mesh
        points, weights = gauss_rule(mesh.dimension, 2 * self.degree + 2 * (mesh.order > 1))
        jacobians = np.tensordot(mesh.nodes, basis_gradients(mesh.order, points), (1, 2))
        volumes = np.abs(determinant(jacobians.transpose(1, 2, 0, 3))) * weights
        shapes = basis(self.degree, points)
        values = self.values - (nodal @ shapes.T * volumes) @ shapes
        squares = self.squares - np.einsum("cn,cn->c", nodal, self.values + values)
        return values, np.maximum(squares, 0)
