"""Unknowns for a history whose ends may vary too, under a bias or keeping a quantity's value."""

from collections.abc import Sequence

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.drive import Drive
from ldf_fem.action.relaxation import LinearRelaxation, relaxation
from ldf_fem.errors import InputError
from ldf_fem.statement.targets import Demand
from ldf_fem.theory.local_equilibrium import Integrals
from ldf_fem.unknowns.base import Ending, Unknowns
from ldf_fem.unknowns.end import Condition
from ldf_fem.unknowns.ends import Ends
from ldf_fem.unknowns.linear_response import LinearResponse
from ldf_fem.unknowns.open_end import OpenEnd


class FreeEnds(Unknowns):
    """The history less a relaxation, and the potential of each free end.

    The ends hold all of a value, unless the rest can flow along the lift or be made up by an open
    end; then their portion is one more unknown. The first time group holds the potentials, and the
    first rank the portion.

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
        grid, lift, self._target = action.grid, action.lift, target
        self.is_biased, self._is_valued = demand.bias is not None, demand.value is not None
        self.has_slope = self.is_biased or (self._is_valued and bool(grid.start))
        final = conditions[0]._replace(is_free=conditions[0].is_free and not grid.is_open)
        self._ends = ends = Ends(action, [final, *conditions[1:]], tolerance, self._is_valued)
        if lift and not (
            lift.conducts or ends.greatest_weight > 1e-9 * abs(lift.nodal).max() + 1e-299
        ):
            raise InputError(
                "nothing is counted: the region is empty, or the whole domain; or no bias acts"
            )
        weight = self.equilibrium.moments(ends.each[0].rule, ends.each[0].w)
        self._open, self._relax = OpenEnd(action, weight), LinearRelaxation(action, list(ends.free))
        self._flows = self._is_valued and bool(lift and lift.conducts)
        self._is_held = self._is_valued and grid.is_open and not self._flows
        self._has_portion = ends.finds_k and (self._flows or self._is_held)

        self._linear = LinearResponse.of(action, ends, weight)
        self._take(demand, tolerance)
        if grid.start:
            noise = 3e-16 * self.equilibrium.scale * (1 + action.state.slowest_rate * grid.duration)
            self._measure_by_cost(noise, self.is_biased * self.bias**2 * self._linear.variance / 20)
        else:
            self._take_measure(ends.free_energy, ends.deviations)
            self.scale += self.is_biased * abs(self.bias * ends.at_rest)
        if self._is_held:
            action.anchor(0.1, np.zeros(action.shape), 0.0, None)
            action.evaluate(*self.history(self.first()))
            self._open.hold_by(self.preconditioner.apply(self._open.load))

    def first(self) -> np.ndarray:
        potentials, lift = self._first_potentials(), self.action.lift
        if lift and self._flows and self._has_portion:  # or far too much might be left to flow
            flow = self.action.grid.duration * (lift.mean + self.bias * lift.variance)
            self._place(potentials, self._value - self._ends.at_rest - flow)
        return self.from_remainder(np.zeros(self.action.shape), potentials)

    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, potentials, portion = self._parts(x)
        self._place(potentials, portion)
        ends, rest = self._deviations(), self._value - self._ends.at_rest - self._ends.portion
        return self._open.joined(self._open.moved(slices + self._relax(ends), rest), ends)

    def from_remainder(self, slices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        if not self._place(potentials, None):  # a guess from elsewhere may be out of reach here
            potentials = self._first_potentials()
        ends = self._deviations()
        slices = slices + relaxation(self.action, ends) - self._relax(ends)
        return self._joined(slices, potentials, self._ends.portion)

    def remainder(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices, ends = self.history(x)
        return slices - relaxation(self.action, ends), self.split(x)[1]

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._parts(x)[:2]

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return self._joined(slopes, 0 * self._deviations(), 0.0)

    def value(self, x: np.ndarray) -> float:
        history, ends = self.history(x), self._ends
        if not np.isfinite(ends.free_energy):
            return np.nan
        self._held = ends.at_rest + ends.portion + self._open.part(history[0])
        drive = Drive(self.bias, self._value - self._held if self._flows else None)
        cost = (
            self._given_free_energy() + ends.free_energy - self.is_biased * self.bias * self._held
        )
        return cost + self.action.evaluate(
            *history, self.faint, drive if self.action.lift else None
        )

    def gradient(self) -> np.ndarray:
        """The potentials end up as minus the momenta, and k as the cost's slope in the value."""
        ends, (slices, by_ends) = self._ends, self.action.gradient()
        ends.linearise()
        self._slope = self.action.bias if self._flows else self.bias
        self._slope = self._open.bias(slices) if self._is_held else self._slope
        slices -= self._slope * self._open.load
        mismatch = np.array([end.eta for end in ends.each]) + self._momenta(slices, by_ends)
        excess = ends.k_for(-mismatch, 0.0) + self.bias - self._slope
        self._slope += excess * (ends.finds_k and not self._has_portion)
        return self._joined(slices, ends.response(mismatch, 0.0), excess)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        """Exact but for a term in the mismatch, which vanishes at the minimum."""
        slices, potentials, portion = self._parts(direction)
        ends = self.action.state.mass.solve(self._ends.response(potentials, portion))
        slices = self._open.moved(slices + self._relax(ends), -portion)
        transfer = -portion - self._open.part(slices)
        slices, ends, bias = self.action.hessian_times(slices, ends, transfer)
        bias += self._open.bias(slices)
        slices -= bias * self._open.load
        momenta = self._momenta(slices, ends)
        excess = self._ends.k_for(-momenta, portion) - bias
        return self._joined(slices, self._ends.response(potentials + momenta, 0.0), excess)

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        slices, loads, excess = self._parts(gradient)
        slices = self.preconditioner.apply(slices - self._open.bias(slices) * self._open.load)
        if self._has_portion:
            excess /= 1 / self._ends.variance + 1 / self._linear.outside
        return self._joined(self._open.moved(slices, 0.0), self._ends.precondition(loads), excess)

    def missed(self) -> np.ndarray:
        return np.sum([end.missed() for end in self._ends.each], axis=0)

    def ending(self, x: np.ndarray) -> Ending:
        self.gradient()
        action, ends, slope = self.action, self._ends, self._slope
        value = self._value if self._is_valued else self._held + action.over_time(action.flows())
        figures = (
            {"observable_value": value, "slope": slope} if self._is_valued or self.is_biased else {}
        )
        error = sum(end.error(slope, self.scale) for end in ends.each)
        error = float(np.fmin(error + (self._target.error if self._target else 0), 10 * self.scale))
        profiles, own = [end.profile() for end in ends.each], ends.each[0].free_energy
        if action.grid.is_open:
            profiles[0] = self._open.profile(self.history(x)[1][0])
        price = ends.free_energy - own if action.grid.start else 0.0
        if not action.grid.start:
            ends.place(0 * self.split(x)[1], self.bias, value - ends.at_rest)
            figures |= {"observable_mean": ends.at_rest, "local_equilibrium": ends.free_energy}
            self.history(x)
        gain = slope * value if self.is_biased else None
        return Ending(self._given_free_energy() + own, error, profiles, figures, None, gain, price)

    def _take(self, demand: Demand, tolerance: float) -> None:
        """Set the value or the bias, and fit the ends' rules to the profiles that it calls for."""
        ends, equilibrium, mean = (
            self._ends,
            self.equilibrium,
            self._ends.at_rest + self._linear.drift,
        )
        self._value, self.bias = demand.value_from(mean) or 0.0, demand.bias or 0.0
        if self._is_valued:
            if not self._flows:
                ends.require_within_reach(
                    self._value, "current" if self.action.lift else "observable"
                )
            most = equilibrium.curvature * equilibrium.room / ends.greatest_weight
            self.bias = float(np.clip((self._value - mean) / self._linear.variance, -most, most))
            # φ grows with the distance from the mean, so a small one needs a truer mean.
            size = sum(end.integral(abs(end.w * end.given)) for end in ends.each) or 1.0
            tolerance = max(tolerance * min(abs(self._value - mean) / size, 1), 1e-14)
        self._first_potentials()
        ends.adapt(tolerance)
        if not self.action.grid.start:
            self._first_potentials()

    def _first_potentials(self) -> np.ndarray:
        """Those of linear response, with the ends placed there; milder, if that is out of reach."""
        for _ in range(30):
            potentials = np.array([1, self.bias]) @ self._linear.potentials
            if self._place(potentials, None) or self.is_biased:
                break
            self.bias /= 4
        return potentials

    def _place(self, potentials: np.ndarray, portion: float | None) -> bool:
        if not self._has_portion:
            portion = self._value - self._ends.at_rest if self._ends.finds_k else None
        if is_placed := self._ends.place(potentials, self.bias, portion):
            self.bias = self._ends.k
        return is_placed

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        shape, free = self.action.shape, list(self._ends.free)
        slices, own, portion = np.split(x, np.cumsum([np.prod(shape), len(free) * shape[1]]))
        potentials = np.zeros((len(self._ends.each), shape[1]))
        potentials[free] = self.action.layout.time.bcast(own).reshape(len(free), shape[1])
        return self._glued(slices.reshape(shape)), potentials, self.comm.bcast(float(portion.sum()))

    def _joined(self, slices: np.ndarray, potentials: np.ndarray, portion: float) -> np.ndarray:
        own = potentials[list(self._ends.free) if self.action.layout.time.rank == 0 else []].ravel()
        last = [portion] * (self._has_portion and self.comm.rank == 0)
        return np.concatenate([self._glued(slices).ravel(), own, last])

    def _glued(self, slices: np.ndarray) -> np.ndarray:
        """The twins at the turn, replaced by their mean; and a tied slice by zero."""
        grid = self.action.grid
        if not (grid.twins or grid.is_tied):
            return slices
        matrix = np.diag(np.arange(grid.slices) >= grid.is_tied).astype(float)
        matrix[np.ix_(grid.twins, grid.twins)] = 0.5
        return self.action.layout.mix(matrix, slices)

    def _deviations(self) -> np.ndarray:
        ends = self._ends.deviations
        ends[0] = self._target.deviation if self._target else ends[0]
        return ends

    def _given_free_energy(self) -> float:
        return self._target.free_energy if self._target and self.action.grid.turn else 0.0

    def _momenta(self, by_slices: np.ndarray, by_ends: np.ndarray) -> np.ndarray:
        """G's slopes in the ends at a fixed remainder, as functions."""
        return self.action.state.mass.solve(by_ends + self._relax.transposed(by_slices))
