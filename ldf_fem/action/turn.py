"""−F at the turn: the lower limit of the total derivative that the last leg's L leaves out."""

import numpy as np

from ldf_fem.theory.local_equilibrium import LocalEquilibrium


class Turn:
    """It is for the ranks that hold that slice. Every method is collective in space."""

    def __init__(self, equilibrium: LocalEquilibrium) -> None:
        state, self._energy = equilibrium.state, equilibrium.free_energy
        self._slices, self._spread = state.slice_assembler, state.assembler.spread
        self._range = state.model.inner_range
        self._steady = np.clip(self._slices.steady, *self._range)

    def value(self, deviation: np.ndarray) -> float:
        """This rank's part of −F. The other methods refer to the last profile given here.

        Outside the range nothing is taken off, so that no descent gains by going there.
        """
        rho, (low, high) = self._steady + self._at_points(deviation), self._range
        is_inside = (low < rho) & (rho < high)
        rho = np.where(is_inside, rho, self._steady)
        self._potential = self._energy.potential(rho, self._steady)
        self._curvature = self._energy.curvature(rho) * is_inside
        return -float(np.vdot(self._slices.volumes, self._energy.density(rho, self._steady)))

    def gradient(self) -> np.ndarray:
        return -self._slices.moments(self._potential)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        return -self._slices.moments(self._curvature * self._at_points(direction))

    def _at_points(self, row: np.ndarray) -> np.ndarray:
        return self._slices.at_points(self._spread(row[None])[:, 0])
