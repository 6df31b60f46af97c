"""Unknowns for a current over long times: one profile, which carries it for ever."""

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.drive import Drive
from ldf_fem.statement.targets import Demand
from ldf_fem.unknowns.base import Ending, Unknowns


class SteadyProfile(Unknowns):
    """The density at every node. The cost is −μ for a bias, and I for a value."""

    has_slope = True

    def __init__(self, action: Action, demand: Demand) -> None:
        super().__init__(action)
        assert action.lift
        self._mean, variance = action.lift.mean, action.lift.variance
        self._no_ends = np.zeros((1, action.shape[1]))
        self.is_biased, value = demand.bias is not None, demand.value_from(self._mean)
        self.bias = demand.bias or 0.0 if value is None else (value - self._mean) / variance
        self._drive = Drive(self.bias, value)
        gaussian = self.bias**2 * variance / 2
        noise = 1e-15 * (abs(self.bias) * action.lift.traffic + gaussian)
        self._measure_by_cost(noise, gaussian / 10 * self.is_biased)

    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slices = x.reshape(self.action.shape)
        return slices, slices[:1]

    def from_remainder(self, slices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        return slices.ravel()

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x.reshape(self.action.shape), self._no_ends

    remainder = split

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return slopes.ravel()

    def missed(self) -> np.ndarray:
        return np.zeros(len(self.action.state.nodes.mesh.cells))

    def ending(self, x: np.ndarray) -> Ending:
        action, state, value = self.action, self.action.state, self._drive.transfer
        value = action.over_time(action.flows()) if value is None else value
        field = state.nodes.field(state.nodal + state.assembler.nodal(self.history(x)[1][0]))
        figures = {"observable_mean": self._mean, "observable_value": value, "slope": self.bias}
        gain = self.bias * value if self.is_biased else None
        return Ending(0.0, 0.0, [field.in_cells], figures, gain=gain)

    def value(self, x: np.ndarray) -> float:
        cost = self.action.evaluate(*self.split(x), drive=self._drive)
        self.bias = self.action.bias
        return cost

    def gradient(self) -> np.ndarray:
        return self.action.gradient()[0].ravel()

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        return self.action.hessian_times(*self.split(direction))[0].ravel()

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        return self.preconditioner.apply(gradient.reshape(self.action.shape)).ravel()
