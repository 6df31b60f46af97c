"""Unknowns for an observable: the final profile varies too, keeping ∫ weight · ρ at its value."""

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.relaxation import LinearRelaxation, relaxation
from ldf_fem.algebra.linear import Operator
from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import basis
from ldf_fem.minimise.unknowns import Ending, FinalProfile, Unknowns
from ldf_fem.parallel import total
from ldf_fem.physics.profiles import Profile
from ldf_fem.quadrature.adaptive import Rule


class FreeEnd(Unknowns):
    """The history less a relaxation, and a potential η that sets f′(ρ_f) = k · weight + η.

    The multiplier k is found anew for each η, so that the constraint always holds. The profile
    thus stays in the range and takes the weight's jumps exactly, while η, which ends up as
    −ψ(0), is smooth. The first time group holds η.

    Args:
        fraction: How far to go from the observable's mean toward `value`.
    """

    def __init__(
        self, action: Action, weight: Profile, value: float, fraction: float, tolerance: float
    ) -> None:
        super().__init__(action)
        self._state, self._energy = action.state, self.equilibrium.free_energy
        self._weight, self._tolerance = weight, tolerance
        self._relax = LinearRelaxation(action)
        self._holds_eta = action.layout.time.rank == 0
        self._eta, self._k = np.zeros(action.shape[1]), 0.0

        self._use(self._adapt(0.0))
        self._require_reachable(value)
        mean = self._integral(self._w * self._rho_bar)
        self._excess = fraction * (value - mean)
        self._figures = {"observable_mean": mean, "observable_value": mean + self._excess}
        self._place_end(self._eta)
        # φ grows with the distance from the mean, so a small one needs a truer mean.
        size = self._integral(abs(self._w * self._rho_bar))
        self._tolerance = max(tolerance * min(abs(self._excess) / (size or 1.0), 1), 1e-14)
        # Short of the full potential, which between the old rule's points may be out of reach.
        self._use(self._adapt(0.9))
        self._excess = self._figures["observable_value"] - self._integral(self._w * self._rho_bar)
        self._place_end(self._eta)
        self._figures["local_equilibrium"] = self._F
        self._take_measure(self._F, self._final)

    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        remainder, eta = self.split(x)
        self._place_end(eta)
        return remainder + self._relax(self._final), self._final

    def from_remainder(self, slices: np.ndarray, final: np.ndarray) -> np.ndarray:
        self._place_end(final)
        return self._joined(
            slices + relaxation(self.action, self._final) - self._relax(self._final), final
        )

    def remainder(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, final = self.history(x)
        return slices - relaxation(self.action, final), self.split(x)[1]

    def _joined(self, slices: np.ndarray, final: np.ndarray) -> np.ndarray:
        return np.concatenate([slices.ravel(), final if self._holds_eta else []])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, eta = np.split(x, [np.prod(self.action.shape)])
        return slices.reshape(self.action.shape), self.action.layout.time.bcast(eta)

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return self._joined(slopes, np.zeros(slopes.shape[1]))

    def value(self, x: np.ndarray) -> float:
        history = self.history(x)
        return self._F + self.action.evaluate(*history, self.faint) if np.inf > self._F else np.nan

    def gradient(self) -> np.ndarray:
        self._linearise_end()
        slices, final = self.action.gradient()
        self._mismatch = self._eta + self._momentum(slices, final)
        return self._joined(slices, self._response(self._mismatch))

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        """Exact but for a term in η + ψ(0), which vanishes at the minimum."""
        remainder, eta = self.split(direction)
        final = self._state.mass.solve(self._response(eta))
        slices, final = self.action.hessian_times(remainder + self._relax(final), final)
        return self._joined(slices, self._response(eta + self._momentum(slices, final)))

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        slices, load = self.split(gradient)
        dot, along = self._state.assembler.dot, self._along_weight
        # The inverse of `_response`, by Sherman and Morrison's formula.
        eta = self._compliance.solve(load)
        eta += along * dot(along, load) / (self._variance - dot(along, self._coupling))
        return self._joined(self.preconditioner.apply(slices), eta)

    def missed(self) -> np.ndarray:
        return self.equilibrium.missed(self._rule, self._rho - self._rho_bar, self._final)

    def ending(self, x: np.ndarray) -> Ending:
        self.gradient()
        slope = self._k + self._state.assembler.dot(self._coupling, self._mismatch) / self._variance
        rule = self._adapt(1.0)
        w, deviation, density = rule.values
        with np.errstate(invalid="ignore"):
            sums = [rule.weights @ density, rule.weights @ (w * deviation), rule.errors[2]]
        F, excess, error = total(self.comm, np.array(sums))
        with np.errstate(invalid="ignore"):
            error += abs(F - self._F - slope * (excess - self._excess))
        error += (
            abs(slope) * self.comm.allreduce(self._rule.errors[0]) * self.equilibrium.density_scale
        )
        figures = self._figures | {"slope": float(slope)}
        return Ending(self._F, float(np.fmin(error, self._F)), self._profile(1.0), figures)

    def _profile(self, strength: float) -> FinalProfile:
        """The final profile, with its potential scaled by `strength`."""
        nodes, k, weight = self._state.nodes, self._k, self._weight
        eta = nodes.field(self._state.assembler.nodal(self._eta))
        steady, energy = self.equilibrium.rho_bar, self._energy

        def profile(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
            potential = k * weight.values(nodes.mesh.positions(cells, points))
            potential += eta.in_cells(cells, points)
            return energy.density_at(strength * potential, steady.in_cells(cells, points))

        return profile

    def _adapt(self, strength: float) -> Rule:
        profile, equilibrium = self._profile(strength), self.equilibrium

        def integrand(cells: np.ndarray, points: np.ndarray, x: np.ndarray) -> np.ndarray:
            rho, rho_bar = profile(cells, points), equilibrium.rho_bar.in_cells(cells, points)
            density = np.where(np.isfinite(rho), self._energy.density(rho, rho_bar), np.inf)
            return np.array([self._weight.values(x), rho - rho_bar, density])

        return equilibrium.rule(integrand, self._weight, self._tolerance)

    def _use(self, rule: Rule) -> None:
        self._rule, self._w = rule, rule.values[0]
        self._sampler = self._state.nodes.sampler(rule.cells, rule.points)
        self._rho_bar = self.equilibrium.rho_bar.in_cells(rule.cells, rule.points)

    def _integral(self, values: np.ndarray) -> float:
        return self.comm.allreduce(float(self._rule.weights @ values))

    def _require_reachable(self, value: float) -> None:
        ends = np.outer(self._state.model.range, np.where(self._w == 0, np.nan, self._w))
        low, high = (
            self._integral(np.where(self._w == 0, 0, end)) for end in np.sort(ends, axis=0)
        )
        margin = 1e-12 * abs(value)
        if not low + margin < value < high - margin:
            raise InputError(
                f"the observable cannot reach {value:g}: with this weight and the model's range "
                f"it lies strictly between {low:.6g} and {high:.6g}"
            )

    def _place_end(self, eta: np.ndarray) -> None:
        """Find k by Newton's method, within a shrinking bracket. F is infinite if there is none."""
        self._eta, w = eta, self._w
        potential = self._sampler @ self._state.assembler.nodal(eta)
        k, below, above, safe = self._k, -np.inf, np.inf, 0.0
        precision = 1e-14 * self._integral(abs(w)) * self.equilibrium.density_scale
        self._F, self._final = np.inf, 0 * eta
        for _ in range(40):
            self._rho = self._energy.density_at(k * w + potential, self._rho_bar)
            with np.errstate(all="ignore"):
                miss = self._integral(w * (self._rho - self._rho_bar)) - self._excess
                self._susceptibility = np.nan_to_num(1 / self._energy.curvature(self._rho))
                guess = k - np.divide(miss, self._integral(w**2 * self._susceptibility))
            if abs(miss) <= precision + 1e-12 * abs(self._excess) or guess == k:
                break
            below, above = (below, k) if miss > 0 or (np.isnan(miss) and k > safe) else (k, above)
            safe = k if np.isfinite(miss) else safe
            if not below < guess < above:
                guess = (below + above) / 2 if np.isfinite(below + above) else (k + safe) / 2
            if above - below < 1e-12 * abs(k):
                return
            k = guess
        else:
            return
        self._k = k
        self._F = self._integral(self._energy.density(self._rho, self._rho_bar)) - k * miss
        self._final = self.equilibrium.project(self._rule, self._rho - self._rho_bar)

    def _linearise_end(self) -> None:
        rule, nodes = self._rule, self._state.nodes
        blocks = np.zeros(nodes.of_cell.shape + nodes.of_cell.shape[1:])
        shapes = basis(nodes.degree, rule.points)
        weighted = shapes * (rule.weights * self._susceptibility)[:, None]
        starts = np.searchsorted(rule.cells, np.arange(len(blocks) + 1))
        for cell in np.flatnonzero(np.diff(starts)):
            points = slice(starts[cell], starts[cell + 1])
            blocks[cell] = shapes[points].T @ weighted[points]
        matrix = self._state.assembler.matrix_of_cells(total(self.comm, blocks))
        self._compliance = Operator(matrix, self._state.method)
        self._coupling = self.equilibrium.moments(rule, self._susceptibility * self._w)
        self._along_weight = self._compliance.solve(self._coupling)
        # A weight that the elements hold exactly would make η and k trade places freely.
        self._variance = (1 + 1e-9) * self._integral(self._susceptibility * self._w**2)

    def _response(self, eta: np.ndarray) -> np.ndarray:
        """How the final profile's moments change with η, k following."""
        k = -self._state.assembler.dot(self._coupling, eta) / self._variance
        return self._compliance.times(eta) + k * self._coupling

    def _momentum(self, by_slices: np.ndarray, by_final: np.ndarray) -> np.ndarray:
        """G's slope in the final profile at a fixed remainder, as a function."""
        return self._state.mass.solve(by_final + self._relax.transposed(by_slices))
