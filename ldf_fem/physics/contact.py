"""One reservoir on one mesh: its density there, and how well the nodes can hold that."""

import numpy as np

from ldf_fem.errors import concerning
from ldf_fem.mesh.reference import basis, just_inside, lagrange
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.models import Model
from ldf_fem.physics.profiles import Profile, require_in_range
from ldf_fem.quadrature.on_facets import facet_rule, gauss_on_facets, steps_on_edges

_INWARD, _JUMP = 1e-7, 1e-5  # so small a step along a facet, and so large a change: a jump
_TOLERANCE = {2: 1e-8, 3: 1e-4}  # of the rule for a formula
_DENSE_DEGREE = {1: 1, 2: 127, 3: 20}  # of that for anything else


class Contact:
    """Not collective.

    Args:
        facets: [cell, corner] whether the reservoir holds the opposite facet.

    Attributes:
        cells, densities: [sample] many places that miss no feature of a formula.
    """

    @concerning("reservoirs")
    def __init__(
        self, mesh: SimplexMesh, facets: np.ndarray, profile: Profile, model: Model
    ) -> None:
        self._mesh, self._profile, self._model, d = mesh, profile, model, mesh.dimension
        self._cells, self._opposite = np.nonzero(facets)
        self._varies = d > 1 and facets.any() and not profile.is_constant
        self._is_formula = self._varies and profile.text is not None
        if self._is_formula:
            self._rule = facet_rule(
                mesh, self._cells, self._opposite, profile.values, profile.bounds, _TOLERANCE[d]
            )
        else:
            self._rule = gauss_on_facets(d, self._opposite, _DENSE_DEGREE[d] if self._varies else 1)
        self.cells = self._cells[self._rule.facets]
        self.densities = self._at(mesh.positions(self.cells, self._rule.points))

    def just_inside(self) -> np.ndarray:
        """[point, axis] many places along it, on the domain's side."""
        d = self._mesh.dimension
        rule = gauss_on_facets(d, self._opposite, _DENSE_DEGREE[d])
        return self._mesh.positions(self._cells[rule.facets], just_inside(rule.points))

    def at_nodes(self, nodes: Nodes, held: np.ndarray) -> np.ndarray:
        """The density at its nodes, which ascend; where it jumps, the mean."""
        is_on, own, seen = self._by_facet(nodes)
        places = np.searchsorted(held, nodes.of_cell[self._cells][is_on])
        return self._at(nodes.x[held]) + np.bincount(places, seen - own) / np.bincount(places)

    def jump_vertices(self) -> np.ndarray:
        """The vertices at which it jumps."""
        if not self._is_formula:
            return np.empty(0, dtype=np.int64)
        is_on, own, seen = self._by_facet(Nodes(self._mesh, 1))
        return self._mesh.cells[self._cells][is_on][seen != own]

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """In the plane, the edges [step, end] within which a formula jumps, and how far along."""
        if not (self._is_formula and self._mesh.dimension == 2):
            return np.empty((0, 2), dtype=np.int64), np.empty(0)
        return steps_on_edges(
            self._mesh, self._cells, self._opposite, self._profile.values, self._rule
        )

    def misfit(self, nodes: Nodes) -> tuple[np.ndarray, float]:
        """[cell] the integral of the error in interpolating it; and its area, measured alike."""
        mesh, rule, misses = self._mesh, self._rule, np.zeros(len(self._cells))
        areas = mesh.volumes[self._cells] / mesh.diameters[self._cells]
        if self._varies:
            is_on, _, seen = self._by_facet(nodes)
            nodal = np.zeros(is_on.shape)
            nodal[is_on] = seen
            fitted = np.einsum("pn,pn->p", basis(nodes.degree, rule.points), nodal[rule.facets])
            misses = np.bincount(rule.facets, rule.shares * (self.densities - fitted))
        return np.bincount(self._cells, areas * np.abs(misses), len(mesh.cells)), areas.sum()

    def _by_facet(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[facet, node] which lie on it; their own densities; and those as that facet sees them."""
        mesh, corners = self._mesh, np.eye(self._mesh.dimension + 1)[self._opposite]
        is_on = mesh.nodes_on(corners > 0, nodes.degree)
        own = self._at(nodes.x[nodes.of_cell[self._cells][is_on]])
        if not self._is_formula:
            return is_on, own, own
        facets, local = np.nonzero(is_on)
        points = lagrange(mesh.dimension, nodes.degree).points[local]
        points = points + _INWARD * ((1 - corners[facets, 1:]) / mesh.dimension - points)
        near = self._at(mesh.positions(self._cells[facets], points))
        return is_on, own, np.where(np.abs(near - own) > _JUMP * np.abs(own).max(), near, own)

    @concerning("reservoirs")
    def _at(self, x: np.ndarray) -> np.ndarray:
        return require_in_range(self._model, self._profile.label, self._profile.values(x), x)
