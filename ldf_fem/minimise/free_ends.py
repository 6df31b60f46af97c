"""Unknowns for a history whose ends may vary too, under a bias or keeping a quantity's value."""

from collections.abc import Sequence

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.drive import Drive
from ldf_fem.action.relaxation import LinearRelaxation, relaxation
from ldf_fem.errors import InputError
from ldf_fem.minimise.ends import Condition, End
from ldf_fem.minimise.open_end import OpenEnd
from ldf_fem.minimise.unknowns import Ending, Unknowns
from ldf_fem.parallel import total
from ldf_fem.statement.targets import Demand
from ldf_fem.theory.local_equilibrium import Integrals


class FreeEnds(Unknowns):
    """The history less a relaxation, and the potential η of each free end.

    Their common k is the bias, if that is given. For a value, k is found anew for each η, so that
    the ends hold their *portion* of it. If the rest can flow along the lift, or be made up by an
    open end, that portion is one more unknown. The first time group holds η, and the first rank the portion.

    Args:
        conditions: At t = 0, and at the start if there is one.
        target: The final profile's integrals, if it is given.
    """

    def __init__(
        self,
        action: Action,
        conditions: Sequence[Condition],
        demand: Demand,
        tolerance: float,
        target: Integrals | None = None,
    ) -> None:
        super().__init__(action)
        self._state, self._target, self._dot = action.state, target, action.state.assembler.dot
        final = conditions[0]._replace(is_free=conditions[0].is_free and not action.grid.is_open)
        self._ends = [End(action, condition, tolerance) for condition in (final, *conditions[1:])]
        weight = self.equilibrium.moments(self._ends[0].rule, self._ends[0].w)
        self._open = OpenEnd(action, weight * action.grid.is_open)
        self._free = {number: end for number, end in enumerate(self._ends) if end.is_free}
        self._relax = LinearRelaxation(action, list(self._free))
        self.is_biased, self._is_valued = demand.bias is not None, demand.value is not None
        self._flows = self._is_valued and bool(action.lift and action.lift.conducts)
        self._is_held = self._is_valued and action.grid.is_open and not self._flows
        self._finds_k = self._is_valued and any(conditions[number].sign for number in self._free)
        self._has_portion = self._finds_k and (self._flows or self._is_held)
        self.has_slope = self.is_biased or (self._is_valued and bool(action.grid.start))

        self._first, self._mean, variance = self._linear_response(weight)
        self._value = demand.value_from(self._mean) or 0.0
        self.bias = demand.bias or 0.0
        if action.lift and not (action.lift.conducts or self._greatest_weight() > 1e-9):
            raise InputError("nothing can enter the region: it is empty, or the whole domain")
        if self._is_valued:
            self._require_reachable(self._value)
            reach = self.equilibrium.curvature * self.equilibrium.room / self._greatest_weight()
            self.bias = float(np.clip((self._value - self._mean) / variance, -reach, reach))
        self._fit_rules(tolerance)
        if action.grid.start:
            lapse = 1 + self._state.slowest_rate * action.grid.duration
            least = self.bias**2 * variance / 20 * self.is_biased
            self._measure_by_cost(3e-16 * self.equilibrium.scale * lapse, least)
        else:
            self._take_measure(self._ends[0].free_energy, self._deviations())
            self.scale += abs(self.bias * self._mean) * self.is_biased
        if self._is_held:
            self._open.hold_by(self._likeliest_change())

    def first(self) -> np.ndarray:
        while True:  # a bias that is only guessed may be out of reach
            x = self.from_remainder(
                np.zeros(self.action.shape), np.array([1, self.bias]) @ self._first
            )
            if self._is_placed or self.is_biased or abs(self.bias) < 1e-100:
                return x
            self.bias /= 4

    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, potentials, portion = self._parts(x)
        self._place(potentials, portion if self._has_portion else self._whole_portion())
        ends, grid = self._deviations(), self.action.grid
        slices = self._open.moved(
            slices + self._relax(ends), self._value - self._at_rest - self._portion
        )
        if grid.is_tied:
            slices[: self.action.mine.start == 0] = ends[0]
        if grid.is_open:
            ends[0] = total(
                self.action.layout.time, slices[: self.action.mine.start == 0].sum(axis=0)
            )
        return slices, ends

    def from_remainder(self, slices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        self._place(potentials, None if self._has_portion else self._whole_portion())
        ends = self._deviations()
        slices = slices + relaxation(self.action, ends) - self._relax(ends)
        return self._joined(slices, potentials, self._portion)

    def remainder(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, ends = self.history(x)
        return slices - relaxation(self.action, ends), self.split(x)[1]

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._parts(x)[:2]

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return self._joined(slopes, 0 * self._deviations(), 0.0)

    def value(self, x: np.ndarray) -> float:
        history = self.history(x)
        if not self._is_placed:
            return np.nan
        held = self._at_rest + self._portion + self._open.part(history[0])
        drive = Drive(self.bias, self._value - held if self._flows else None)
        cost = self._given_free_energy() + self._free_energy - self.bias * held * self.is_biased
        cost += self.action.evaluate(*history, self.faint, drive if self.action.lift else None)
        self._held = held
        return cost

    def gradient(self) -> np.ndarray:
        self._linearise()
        slices, ends = self.action.gradient()
        self._slope = (
            self.action.bias
            if self._flows
            else self._open.bias(slices)
            if self._is_held
            else self.bias
        )
        slices -= self._slope * self._open.load
        self._mismatch = self._potentials + self._momenta(slices, ends)
        excess = self._k_for(-self._mismatch, 0.0) + self.bias - self._slope
        if self._finds_k and not self._has_portion:
            self._slope += excess
        return self._joined(slices, self._response(self._mismatch, 0.0), excess)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        """Exact but for a term in the mismatch between η and ψ, which vanishes at the minimum."""
        slices, eta, portion = self._parts(direction)
        ends = self._state.mass.solve(self._response(eta, portion))
        slices = self._open.moved(slices + self._relax(ends), -portion)
        transfer = -portion - self._open.part(slices)
        slices, ends, bias = self.action.hessian_times(slices, ends, transfer)
        bias += self._open.bias(slices)
        slices -= bias * self._open.load
        mismatch = eta + self._momenta(slices, ends)
        excess = self._k_for(eta - mismatch, portion) - bias
        return self._joined(slices, self._response(mismatch, 0.0), excess)

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        slices, loads, excess = self._parts(gradient)
        eta, along = np.zeros_like(loads), self._along_weight
        for number, end in self._free.items():
            eta[number] = end.compliance.solve(loads[number])
        if self._finds_k:  # the inverse of `_response`, by Sherman and Morrison's formula
            hidden = self._variance - self._dot(along.ravel(), self._coupling.ravel())
            eta += along * self._dot(along.ravel(), loads.ravel()) / hidden
        if self._haste is not None:  # in a short time the ends' slow modes can differ little
            signs = np.array([1, -1]) * [end.is_free for end in self._ends]
            eta -= np.outer(signs, self._haste.solve(signs @ loads))
        if self._has_portion:
            excess /= 1 / self._variance + 1 / self._other_variance
        slices = self.preconditioner.apply(slices - self._open.bias(slices) * self._open.load)
        return self._joined(self._open.moved(slices, 0.0), eta, excess)

    def missed(self) -> np.ndarray:
        return np.sum([end.missed() for end in self._ends], axis=0)

    def ending(self, x: np.ndarray) -> Ending:
        self.gradient()
        action, (final, *start) = self.action, self._ends
        slope, value = self._slope, self._held + action.over_time(action.flows())
        figures = {"observable_value": self._value if self._is_valued else value, "slope": slope}
        figures = figures if self._is_valued or self.is_biased else {}
        error, F = (
            self._target.error if self._target else 0.0,
            self._given_free_energy() + final.free_energy,
        )
        for end in self._ends:
            own, relative = end.errors(slope)
            # After a start, an error in either end moves the cost as much as the history is driven.
            drive = 2 * np.sqrt(self.scale * self._displacement(end)) * bool(start)
            error += own + relative * drive
        profiles, price = (
            [end.profile() for end in self._ends],
            self._free_energy - final.free_energy,
        )
        if action.grid.is_open:
            nodal = self._state.nodal + self._state.assembler.nodal(self.history(x)[1][0])
            profiles[0] = self._state.nodes.field(np.clip(nodal, *self._state.model.range)).in_cells
        gain = slope * value if self.is_biased else None
        if not start:
            figures |= {"observable_mean": self._mean, "local_equilibrium": self._local(value)}
            self.history(x)
        return Ending(
            F, float(np.fmin(error, 10 * self.scale)), profiles, figures, None, gain, price
        )

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        shape, potentials = self.action.shape, np.zeros((len(self._ends), self.action.shape[1]))
        slices, eta, portion = np.split(x, np.cumsum([np.prod(shape), len(self._free) * shape[1]]))
        potentials[list(self._free)] = self.action.layout.time.bcast(eta).reshape(
            len(self._free), shape[1]
        )
        return self._glued(slices.reshape(shape)), potentials, self.comm.bcast(float(portion.sum()))

    def _joined(self, slices: np.ndarray, potentials: np.ndarray, portion: float) -> np.ndarray:
        eta = potentials[list(self._free)].ravel() if self.action.layout.time.rank == 0 else []
        last = [portion] * (self._has_portion and self.comm.rank == 0)
        return np.concatenate([self._glued(slices).ravel(), eta, last])

    def _glued(self, slices: np.ndarray) -> np.ndarray:
        """The twins at the turn, replaced by their mean; and a tied slice by zero."""
        if self.action.grid.is_tied:
            return slices * (np.arange(self.action.grid.slices) > 0)[self.action.mine, None]
        if not (twins := self.action.grid.twins):
            return slices
        matrix = np.eye(self.action.grid.slices)
        matrix[np.ix_(twins, twins)] = 0.5
        return self.action.layout.mix(matrix, slices)

    def _deviations(self) -> np.ndarray:
        ends = np.array([end.deviation for end in self._ends])
        ends[0] = self._target.deviation if self._target else ends[0]
        return ends

    def _whole_portion(self) -> float | None:
        return self._value - self._at_rest if self._finds_k else None

    def _given_free_energy(self) -> float:
        return self._target.free_energy if self._target and self.action.grid.turn else 0.0

    def _likeliest_change(self) -> np.ndarray:
        """[slice, unknown] about how the history changes with the open end's part."""
        self.action.anchor(0.1, np.zeros(self.action.shape), 0.0, None)
        self.action.evaluate(*self.history(self.first()))
        return self.preconditioner.apply(self._open.load)

    def _place(self, potentials: np.ndarray, portion: float | None) -> None:
        """Set the ends, at the k for this portion, or else at the present bias."""
        self._potentials = potentials
        for end, eta in zip(self._ends, potentials, strict=True):
            end.aim(eta)
        k, below, above, safe = self.bias, -np.inf, np.inf, 0.0
        self._is_placed, self._free_energy, self._portion = False, np.inf, portion or 0.0
        for _ in range(40):  # Newton's method, within a shrinking bracket
            with np.errstate(all="ignore"):
                held, slope = np.sum([end.attempt(k) for end in self._ends], axis=0)
                miss = 0 * held if portion is None else held - portion
                guess = k - np.divide(miss, slope)
            if abs(miss) <= self._precision + 1e-12 * abs(portion or 0) or guess == k:
                break
            below, above = (below, k) if miss > 0 or (np.isnan(miss) and k > safe) else (k, above)
            safe = k if np.isfinite(miss) else safe
            if not below < guess < above:
                guess = (below + above) / 2 if np.isfinite(below + above) else (k + safe) / 2
            if portion is None or above - below < 1e-12 * abs(k):
                return
            k = guess
        else:
            return
        for end in self._ends:
            end.settle()
        self.bias, self._portion = float(k), float(held - miss)
        self._free_energy = sum(end.free_energy for end in self._ends) - k * miss
        self._is_placed = bool(np.isfinite(self._free_energy))

    def _linear_response(self, weight: np.ndarray) -> tuple[np.ndarray, float, float]:
        """[end, order in the bias, unknown] rough potentials; the quantity's mean and variance."""
        state, equilibrium, (final, *start) = self._state, self.equilibrium, self._ends
        first, (low, high) = np.zeros((len(self._ends), 2, len(weight))), state.model.range
        mean, squares = self._given_quantity(), final.integral(final.w**2)
        self._other_variance = 0.0
        if start:
            lift, duration = self.action.lift, self.action.grid.duration
            rows = np.array([start[0].deviation, state.mass.solve(weight)])
            for _ in range(3):  # implicit steps, which keep a density within its range
                rows = state.resolvent(3 / duration, drifts=False).solve(
                    3 / duration * state.mass.times(rows)
                )
            if final.is_free:
                steady = state.assembler.restrict(state.nodal)
                margin = 1e-3 * np.minimum(
                    np.minimum(steady - low, high - steady), equilibrium.room
                )
                rho = np.clip(steady + rows[0], low + margin, high - margin)
                first[0, 0] = equilibrium.free_energy.potential(rho, steady)
            first[:, 1] = -rows[1], rows[1]
            drift, overlap = self._dot(rows, weight)
            mean += drift + (duration * lift.mean if lift else 0.0)
            squares = max(squares - overlap, 1e-6 * squares)
            self._other_variance = (
                duration * lift.variance if lift else 0.0
            ) + squares / equilibrium.curvature * self.action.grid.is_open
        variance = squares / equilibrium.curvature * final.is_free + self._other_variance
        return first, float(mean), float(variance) or 1.0

    def _fit_rules(self, tolerance: float) -> None:
        """Adapt the rules to the first profiles."""
        self._at_rest = self._given_quantity()
        size = sum(end.integral(abs(end.w * end.given)) for end in self._ends)
        self._precision = (
            1e-14 * self.equilibrium.density_scale * sum(e.integral(abs(e.w)) for e in self._ends)
        )
        self.first()
        if (
            self._is_valued
        ):  # φ grows with the distance from the mean, so a small one needs a truer mean
            tolerance = max(
                tolerance * min(abs(self._value - self._mean) / (size or 1.0), 1), 1e-14
            )
        for end in self._free.values():
            end.tolerance = tolerance
            # Short of the full potential, which between the old rule's points may be out of reach.
            end.use(end.adapted(0.9 * self._is_placed))
        self._mean += self._given_quantity() - self._at_rest
        self._at_rest = self._given_quantity()
        self.first()

    def _given_quantity(self) -> float:
        return sum(end.integral(end.w * end.given) for end in self._ends)

    def _greatest_weight(self) -> float:
        return max(self.comm.allgather(np.abs(self._ends[0].w).max(initial=0))) + 1e-300

    def _displacement(self, end: End) -> float:
        """About what the end's deviation from ρ̄ would cost to make in the time that there is."""
        haste = 1 + 1 / (self._state.slowest_rate * (self.action.grid.duration or np.inf))
        return haste * self.equilibrium.curvature * end.integral((end.rho - end.rho_bar) ** 2) / 2

    def _local(self, value: float) -> float:
        """φ for this value in local equilibrium."""
        bias = self.bias
        self._place(0 * self._potentials, value - self._at_rest)
        self.bias = bias
        return self._free_energy

    def _require_reachable(self, value: float) -> None:
        if self._flows:
            return
        low = high = 0.0
        for end in self._ends:
            w = np.where(abs(end.w) < 1e-12 * self._greatest_weight(), np.nan, end.w)
            terms = (
                np.outer(self._state.model.range, w)
                if end.is_free or end is self._ends[0]
                else [w * end.given] * 2
            )
            least, most = (
                end.integral(np.where(np.isnan(w), 0, t)) for t in np.sort(terms, axis=0)
            )
            low, high = low + least, high + most
        margin, name = 1e-12 * abs(value), "current" if self.action.lift else "observable"
        if not low + margin < value < high - margin:
            raise InputError(
                f"the {name} cannot reach {value:g}: with this weight and the model's range "
                f"it lies strictly between {low:.6g} and {high:.6g}"
            )

    def _linearise(self) -> None:
        self._coupling, self._along_weight = np.zeros((2, *self._potentials.shape))
        self._haste, duration = None, self.action.grid.duration
        for number, end in self._free.items():
            end.linearise()
            self._coupling[number] = end.coupling
            self._along_weight[number] = end.compliance.solve(end.coupling)
            if duration and not self.action.grid.is_open:
                noise = self._haste or self._state.stiffness.scaled(
                    2 * duration / self.equilibrium.curvature
                )
                self._haste = noise.plus(1, end.compliance)
        # A weight that the elements hold exactly would make η and k trade places freely.
        self._variance = (1 + 1e-9) * sum(end.variance for end in self._free.values())

    def _k_for(self, eta: np.ndarray, portion: float) -> float:
        """How k follows a change of the potentials and the portion."""
        if not self._finds_k:
            return 0.0
        return float(portion - self._dot(self._coupling.ravel(), eta.ravel())) / self._variance

    def _response(self, eta: np.ndarray, portion: float) -> np.ndarray:
        """How the ends' moments follow it."""
        moments = self._k_for(eta, portion) * self._coupling
        for number, end in self._free.items():
            moments[number] += end.compliance.times(eta[number])
        return moments

    def _momenta(self, by_slices: np.ndarray, by_ends: np.ndarray) -> np.ndarray:
        """G's slopes in the ends at a fixed remainder, as functions."""
        return self._state.mass.solve(by_ends + self._relax.transposed(by_slices))
