"""An optimal history as plain arrays, from which ρ, ρ̂, J and the action follow at any time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.reference import basis, basis_gradients, gauss_rule
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.free_energy import FreeEnergy
from ldf_fem.physics.models import Model
from ldf_fem.results.series import Series


@dataclass(frozen=True, eq=False)
class History:
    """One local minimum of the action.

    Methods that take a time t ≤ 0 are collective, and return the same array on every rank.

    Attributes:
        steady: [node] ρ̄.
        deviation: ρ − ρ̄; its first row is the final profile's L² projection.
        psi: The momentum beyond local equilibrium; its first row is unused.
        running: [slice] the Lagrangian beyond local equilibrium.
        contacts: For each reservoir, [cell, corner] whether it holds the opposite facet.
        final: [node] the final profile.
        fit_final: Makes the final profile on a mesh of its own, refined to show any jump.
        amplitudes: [row, mode] the history's amplitudes, if it was restricted to modes.
    """

    phi: float
    model: Model
    steady: np.ndarray
    deviation: Series
    psi: Series
    running: np.ndarray
    contacts: dict[str, np.ndarray]
    final: np.ndarray
    fit_final: Callable[[], Field]
    amplitudes: np.ndarray | None

    @property
    def nodes(self) -> Nodes:
        return self.deviation.nodes

    @property
    def times(self) -> np.ndarray:
        """The times of the slices and 0, ascending."""
        return -np.append(0, self.deviation.grid.ages)[::-1] + 0.0

    def density(self, t: float) -> np.ndarray:
        """[node] ρ."""
        if _age(t) == 0:
            return self.final
        weights = self.deviation.grid.history_at(np.array([_age(t)]))[0]
        return np.clip(self.steady + self.deviation.combine(weights), *self.model.range)

    def momentum(self, t: float) -> np.ndarray:
        """[node] ρ̂ = f′(ρ) + ψ. On a bound of the range it is large rather than infinite."""
        rho, steady = (np.clip(a, *self.model.inner_range) for a in (self.density(t), self.steady))
        return self._free_energy.potential(rho, steady) + self._psi(t)

    def current(self, t: float) -> np.ndarray:
        """[cell, node, axis] J = −D∇ρ + σE/2 + σ∇ρ̂, projected on each cell."""
        nodes, mesh = self.nodes, self.nodes.mesh
        points, weights = gauss_rule(mesh.dimension, 2 * nodes.degree)
        shapes, slopes = basis(nodes.degree, points), basis_gradients(nodes.degree, points)
        jacobians = np.einsum("dqn,cna->cqad", basis_gradients(mesh.order, points), mesh.nodes)
        inverses, E = np.linalg.inv(jacobians), np.array(self.model.field or 0.0)

        def gradient(nodal: np.ndarray) -> np.ndarray:
            along = np.einsum("dqn,cn->cqd", slopes, nodal[nodes.of_cell], optimize=True)
            return np.einsum("cqd,cqda->cqa", along, inverses)

        def mean_current_and_sigma(nodal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rho = np.clip(nodal[nodes.of_cell] @ shapes.T, *self.model.inner_range)[..., None]
            sigma = self.model.mobility(rho)
            return -self.model.diffusivity(rho) * gradient(nodal) + sigma * E / 2, sigma

        mean, sigma = mean_current_and_sigma(self.density(t))
        steady, steady_sigma = mean_current_and_sigma(self.steady)
        # With ρ̂ = f′(ρ) + ψ put in, nothing is divided by σ(ρ), which vanishes in a void.
        current = -mean + sigma * (2 * steady / steady_sigma + gradient(self._psi(t)))
        return np.linalg.solve(shapes.T * weights @ shapes, shapes.T * weights) @ current

    def action(self, t: float) -> float:
        """The action accumulated up to t; it reaches φ at t = 0."""
        if _age(t) == 0:
            return self.phi
        rule = self.nodes.gauss_points
        profiles = rule.sampler @ np.column_stack([self.density(t), self.steady])
        density = self._free_energy.density(*np.clip(profiles, *self.model.inner_range).T)
        beyond = self.deviation.grid.weights_before(_age(t)) @ self.running
        return float(rule.weights @ density + beyond)

    def amplitudes_at(self, t: float) -> np.ndarray:
        """[mode] the aᵢ. Not collective."""
        if self.amplitudes is None:
            raise InputError("only a history that was restricted to modes has amplitudes")
        return self.deviation.grid.history_at(np.array([_age(t)]))[0] @ self.amplitudes

    def _psi(self, t: float) -> np.ndarray:
        return self.psi.combine(np.append(0, self.psi.grid.slices_at(np.array([_age(t)]))))

    @functools.cached_property
    def _free_energy(self) -> FreeEnergy:
        return FreeEnergy(self.model, float(self.steady.mean()))


def _age(t: float) -> float:
    if not isinstance(t, Real) or not t <= 0:
        raise InputError(f"a history runs up to t = 0, so t must be 0 or negative, not {t!r}")
    return min(-float(t), 1e300)
