"""An optimal history as plain arrays, from which ρ, ρ̂, J and the action follow at any time."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.reference import basis, basis_gradients, gauss_rule
from ldf_fem.mesh.space import Nodes
from ldf_fem.mesh.time_grid import Cycle, TimeGrid
from ldf_fem.physics.free_energy import FreeEnergy
from ldf_fem.physics.models import Model
from ldf_fem.results.series import Series

OWN_FIGURES = ("observable_value", "slope")  # those of a summary that differ between its minima


def current_rule(nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    return gauss_rule(nodes.mesh.dimension, 2 * nodes.degree)


class EndProfile(NamedTuple):
    """Its values [node], and what makes it on a mesh of its own, refined to show any jump."""

    nodal: np.ndarray
    fit: Callable[[], Field]


@dataclass(frozen=True, eq=False)
class History:
    """One local minimum of the action. That for a current over long times is steady.

    Methods that take a time t ≤ 0 are collective, and return the same array on every rank.
    At t = −∞ they give the steady state.

    Attributes:
        steady: [node] ρ̄.
        deviation: ρ − ρ̄; the rows of its ends are L² projections.
        psi: The momentum, beyond local equilibrium except on forward slices. It has no ends.
        running: [slice] the action in a unit of time, likewise.
        contacts: For each reservoir, [cell, corner] whether it holds the opposite facet.
        ends: The final profile, and the start if there is one.
        amplitudes: [row, mode] the history's amplitudes, if it was restricted to modes.
        lift: [node] what a bias on the current adds to `psi`, from the start on.
        start_price: What it costs to have that start.
        undisturbed: The mean evolution from the start.
        medium: [cell, point, row, axis] k and E at the points of `current_rule`, if they vary.
        figures: Its `OWN_FIGURES`, if it has them.
    """

    phi: float
    model: Model
    steady: np.ndarray
    deviation: Series
    psi: Series
    running: np.ndarray
    contacts: dict[str, np.ndarray]
    ends: list[EndProfile]
    amplitudes: np.ndarray | None
    lift: np.ndarray | None = None
    start_price: float = 0.0
    undisturbed: "History | None" = None
    medium: np.ndarray | None = None
    figures: Mapping[str, float] = field(default_factory=dict)

    @property
    def nodes(self) -> Nodes:
        return self.deviation.nodes

    @property
    def grid(self) -> TimeGrid:
        return self.deviation.grid

    @property
    def final(self) -> np.ndarray:
        return self.ends[0].nodal

    def fit_final(self) -> Field:
        return self.ends[0].fit()

    @property
    def is_steady(self) -> bool:
        return isinstance(self.grid, Cycle)

    @property
    def times(self) -> np.ndarray:
        """The times of the slices and the ends, ascending."""
        ages = [0.0] if self.is_steady else np.delete(self.grid.ages, self.grid.twins[1:])
        return -np.union1d(ages, [0, self.grid.duration])[::-1] + 0.0

    def density(self, t: float) -> np.ndarray:
        """[node] ρ."""
        age = self._age(t)
        if age in (0, self.grid.duration):
            return self.ends[age > 0].nodal
        weights = self.grid.history_at(np.array([age]))[0] * (age < np.inf)
        return np.clip(self.steady + self.deviation.combine(weights), *self.model.range)

    def momentum(self, t: float) -> np.ndarray:
        """[node] ρ̂ = f′(ρ) + ψ. On a bound of the range it is large rather than infinite."""
        if self._is_forward(t):
            return self._psi(t)
        rho, steady = (np.clip(a, *self.model.inner_range) for a in (self.density(t), self.steady))
        return self._free_energy.potential(rho, steady) + self._psi(t)

    def current(self, t: float) -> np.ndarray:
        """[cell, node, axis] J = k(−D∇ρ + σE/2 + σ∇ρ̂), projected on each cell."""
        nodes, mesh = self.nodes, self.nodes.mesh
        points, weights = current_rule(nodes)
        shapes, slopes = basis(nodes.degree, points), basis_gradients(nodes.degree, points)
        jacobians = np.einsum("dqn,cna->cqad", basis_gradients(mesh.order, points), mesh.nodes)
        inverses = np.linalg.inv(jacobians)
        E = np.array(self.model.field or 0.0) if self.medium is None else self.medium[:, :, -1]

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
        current = sigma * gradient(self._psi(t))
        current += mean if self._is_forward(t) else 2 * sigma * steady / steady_sigma - mean
        if self.medium is not None:
            current = np.einsum("cqab,cqb->cqa", self.medium[:, :, :-1], current)
        return np.linalg.solve(shapes.T * weights @ shapes, shapes.T * weights) @ current

    def action(self, t: float) -> float:
        """The action accumulated up to t; it reaches φ at t = 0."""
        age, grid = self._age(t), self.grid
        if age == 0 or age == np.inf:
            return self.phi * (age == 0)
        if self.is_steady:
            raise InputError(
                "over long times the action grows steadily, by `phi` in a unit of time"
            )
        action = grid.weights_before(age) @ self.running + self.start_price * (age <= grid.duration)
        if not self._is_forward(t):
            action += self._free_energy_at(t)
        if age <= grid.edges[grid.turn]:
            action -= self._free_energy_at(-grid.edges[grid.turn])
        return float(action)

    def amplitudes_at(self, t: float) -> np.ndarray:
        """[mode] the aᵢ. Not collective."""
        if self.amplitudes is None:
            raise InputError("only a history that was restricted to modes has amplitudes")
        return self.grid.history_at(np.array([self._age(t)]))[0] @ self.amplitudes

    def _psi(self, t: float) -> np.ndarray:
        age, grid = self._age(t), self.grid
        weights = grid.slices_at(np.array([age]))[0] * (age < np.inf)
        psi = self.psi.combine(np.pad(weights, (1, len(self.ends) - 1)))
        is_counted = age < np.inf if self.is_steady else age <= grid.duration
        return psi + self.lift if self.lift is not None and is_counted else psi

    def _is_forward(self, t: float) -> bool:
        age, grid = self._age(t), self.grid
        return self.is_steady or (
            age <= grid.duration and (age > grid.edges[grid.turn] or grid.is_unsplit)
        )

    def _free_energy_at(self, t: float) -> float:
        rule = self.nodes.gauss_points
        profiles = rule.sampler @ np.column_stack([self.density(t), self.steady])
        return rule.weights @ self._free_energy.density(
            *np.clip(profiles, *self.model.inner_range).T
        )

    @functools.cached_property
    def _free_energy(self) -> FreeEnergy:
        return FreeEnergy(
            self.model, float(np.mean([self.steady, *(end.nodal for end in self.ends[1:])]))
        )

    def _age(self, t: float) -> float:
        if not isinstance(t, Real) or not t <= 0:
            raise InputError(f"a history runs up to t = 0, so t must be 0 or negative, not {t!r}")
        age, duration = -float(t), self.grid.duration
        if duration and not self.grid.has_past and age < np.inf:
            if age > duration * (1 + 1e-9):
                raise InputError(f"this history starts at t = {-duration:g}, after t = {t:g}")
            return min(age, duration)
        return age
