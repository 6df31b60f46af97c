"""One end of a history: a given profile, or one that fluctuates about it."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.errors import concerning
from ldf_fem.mesh.reference import basis
from ldf_fem.parallel import shared_failure, total
from ldf_fem.physics.features import Features, Shape
from ldf_fem.physics.profiles import Profile, require_in_range
from ldf_fem.quadrature.adaptive import Rule
from ldf_fem.quadrature.moments import Moments
from ldf_fem.unknowns.base import Sampler

_OCTAVES = 64  # a density that changes by more is as good as on the bound


class Condition(NamedTuple):
    """What is asked of an end. It adds `sign` · ∫ (weight − lift) ρ to the quantity.

    Attributes:
        profile: The given profile; None for ρ̄.
        is_free: Whether it may differ from that, at the price of the free energy about it.
    """

    profile: Shape | None
    is_free: bool
    weight: Profile | None = None
    sign: float = 0.0
    is_start: bool = False


class End:
    """A condition on one level: f′(ρ) = k · w + η, with f taken about the given profile.

    The profile thus stays in the range and takes every jump exactly, while η is smooth.
    Every method is collective.

    Attributes:
        counts: Whether it can change the quantity.
        w, given, rho: [point] on this rank's part of a rule.
        free_energy: ∫ f of the profile last placed.
        deviation: [unknown] the projection of that profile, less ρ̄.
        compliance, coupling, variance: ∫ χ u v, ∫ χ w v and ∫ χ w², with χ = 1/f″ there.
    """

    def __init__(self, action: Action, condition: Condition, tolerance: float) -> None:
        self._state, self._equilibrium = action.state, action.equilibrium
        self._condition, self.is_free, self.tolerance = condition, condition.is_free, tolerance
        self._energy, self._comm = action.equilibrium.free_energy, action.layout.world
        self._duration = action.grid.duration
        self._lift = self._state.nodes.field(action.lift.nodal) if action.lift else None
        self.eta, self.k = np.zeros(action.shape[1]), 0.0
        weight, scale = (
            condition.weight if condition.sign else None,
            action.equilibrium.density_scale,
        )
        with shared_failure(self._comm):
            self._features = Features(self._state.nodes.mesh, condition.profile, weight, scale)
        self.use(self.adapted(0.0))
        # What is empty or full cannot fluctuate.
        can_vary = self.is_free & ~np.isin(self.given, self._state.model.range)
        self.is_free, self.counts = (self.integral(x) > 0 for x in (can_vary, can_vary * self.w**2))

    def integral(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(self.rule.weights @ values))

    def profile(self, strength: float = 1.0) -> Sampler:
        """The profile last placed, with its potential scaled by `strength`."""
        eta = self._state.nodes.field(self._state.assembler.nodal(self.eta))
        (weight, given), energy, k = self._samplers(), self._energy, self.k
        if not (self.is_free and strength):
            return given
        return lambda cells, points: energy.density_at(
            strength * (k * weight(cells, points) + eta.in_cells(cells, points)),
            given(cells, points),
            _OCTAVES,
        )

    def adapted(self, strength: float) -> Rule:
        """A rule for w, the deviation and f, of that profile."""
        profile, given = self.profile(strength), self._samplers()[1]
        equilibrium, features = self._equilibrium, self._features

        def integrand(cells: np.ndarray, points: np.ndarray, x: np.ndarray) -> np.ndarray:
            rho, rho_bar = profile(cells, points), equilibrium.rho_bar.in_cells(cells, points)
            about = rho_bar if self._condition.profile is None else given(cells, points)
            density = np.where(np.isfinite(rho), self._energy.density(rho, about), np.inf)
            rough = features.values(x, rho_bar) - features.follows_steady_state * rho_bar
            return np.array([rough, rho - rho_bar, density])

        return equilibrium.rule(integrand, features, self.tolerance)

    def use(self, rule: Rule) -> None:
        self.rule, places = rule, (rule.cells, rule.points)
        self._sampler = self._state.nodes.sampler(*places)
        self.w, self.given = (sample(*places) for sample in self._samplers())
        self.rho_bar = self._equilibrium.rho_bar.in_cells(*places)
        self.rho, self.chi, self.free_energy = self.given, 0 * self.given, 0.0
        self.deviation = self._equilibrium.project(rule, self.given - self.rho_bar)
        self._potential = self._sampler @ self._state.assembler.nodal(self.eta)

    def aim(self, eta: np.ndarray) -> None:
        if self.is_free:
            self.eta, self._potential = eta, self._sampler @ self._state.assembler.nodal(eta)

    def attempt(self, k: float) -> np.ndarray:
        """Take this k; give what it adds to the given profile's quantity, and the slope in k."""
        if not self.is_free:
            return np.zeros(2)
        self.k, self.rho = (
            k,
            self._energy.density_at(k * self.w + self._potential, self.given, _OCTAVES),
        )
        with np.errstate(all="ignore"):
            self.chi = np.nan_to_num(1 / self._energy.curvature(self.rho))
            terms = self.w * [np.where(self.w, self.rho - self.given, 0), self.w * self.chi]
            return total(self._comm, terms @ self.rule.weights)

    def settle(self) -> float:
        """Complete the last attempt, and give its free energy."""
        if self.is_free:
            self.free_energy = self.integral(self._energy.density(self.rho, self.given))
            self.deviation = self._equilibrium.project(self.rule, self.rho - self.rho_bar)
        return self.free_energy

    def linearise(self) -> None:
        rule, nodes = self.rule, self._state.nodes
        blocks = np.zeros(nodes.of_cell.shape + nodes.of_cell.shape[1:])
        shapes = basis(nodes.degree, rule.points)
        # In a void η has no effect, and this gives it an equation all the same.
        least = 1e-9 / self._equilibrium.curvature
        weighted = shapes * (rule.weights * np.maximum(self.chi, least))[:, None]
        starts = np.searchsorted(rule.cells, np.arange(len(blocks) + 1))
        for cell in np.flatnonzero(np.diff(starts)):
            points = slice(starts[cell], starts[cell + 1])
            blocks[cell] = shapes[points].T @ weighted[points]
        matrix = self._state.assembler.matrix_of_cells(total(self._comm, blocks))
        self.compliance = self._state.assembler.operator(matrix)
        self.coupling = self._equilibrium.moments(rule, self.chi * self.w)
        self.variance = self.integral(self.chi * self.w**2)

    def missed(self) -> np.ndarray:
        about = self._equilibrium.rho_bar
        moments = Moments.of(about, about.degree, self.rule, self.rho - self.rho_bar, self._comm)
        return self._equilibrium.missed(moments, self.deviation)

    @np.errstate(invalid="ignore")  # a profile out of reach has an infinite error
    def error(self, bias: float, scale: float) -> float:
        """What the quadrature may change in a cost of this scale."""
        rule = self.adapted(1.0) if self.is_free else self.rule
        w = self._samplers()[0](rule.cells, rule.points)
        _, deviation, density = rule.values
        rho = deviation + self._equilibrium.rho_bar.in_cells(rule.cells, rule.points)
        sums = np.array([density - bias * w * rho, abs(deviation)]) @ rule.weights
        cost, size, *errors = total(self._comm, np.append(sums, rule.errors))
        change = abs(cost - self.free_energy + bias * self.integral(self.w * self.rho))
        greatest = max(self._comm.allgather(np.abs(self.w).max(initial=0)))
        own = 2 * greatest * self._comm.allreduce(self.rule.errors[0])
        error = change + errors[2] + abs(bias) * own
        if self._duration:  # an error in an end then counts as much as the history is driven
            haste = 1 + 1 / (self._state.slowest_rate * self._duration)
            price = (
                haste * self._equilibrium.curvature * self.integral((self.rho - self.rho_bar) ** 2)
            )
            error += np.sqrt(2 * scale * price) * errors[1] / (size or 1.0)
        return float(error)

    def _samplers(self) -> tuple[Sampler, Sampler]:
        """w and the given profile, holding no solver alive."""
        (shape, _, interior, sign, is_start), lift, steady = (
            self._condition,
            self._lift,
            self._equilibrium.rho_bar,
        )
        mesh, model, slack = steady.mesh, self._state.model, self._equilibrium.slack

        def weight(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            w = interior.values(mesh.positions(cells, points)) if interior else np.zeros(len(cells))
            return sign * (w - lift.in_cells(cells, points) if lift else w)

        def given(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            rho = steady.in_cells(cells, points)
            if shape is None:
                return rho
            x, allowed = mesh.positions(cells, points), slack[cells] * shape.follows_steady_state
            with concerning("start") if is_start else nullcontext():
                rho = require_in_range(model, shape.label, shape.values(x, rho), x, allowed)
            return rho

        return weight, given
