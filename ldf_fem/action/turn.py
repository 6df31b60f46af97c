"""−F at the turn: the lower limit of the total derivative that the last leg's L leaves out."""

import numpy as np

from ldf_fem.theory.local_equilibrium import LocalEquilibrium

_MARGIN = 1e-6  # of ρ̄'s distance from a bound; nearer to it, and beyond, f follows its tangent


class Turn:
    """It is for the ranks that hold that slice. Every method is collective in space."""

    def __init__(self, equilibrium: LocalEquilibrium) -> None:
        state, self._energy = equilibrium.state, equilibrium.free_energy
        self._slices, self._spread = state.slice_assembler, state.assembler.spread
        self._steady = np.clip(self._slices.steady, *state.model.inner_range)
        self._limits = [
            (1 - _MARGIN) * bound + _MARGIN * self._steady for bound in state.model.range
        ]

    def value(self, deviation: np.ndarray) -> float:
        """This rank's part of −F. The other methods refer to the last profile given here."""
        rho = self._steady + self._at_points(deviation)
        inside = np.clip(rho, *self._limits)
        self._potential = self._energy.potential(inside, self._steady)
        self._curvature = self._energy.curvature(inside) * (rho == inside)
        density = self._energy.density(inside, self._steady) + self._potential * (rho - inside)
        return -float(np.vdot(self._slices.volumes, density))

    def gradient(self) -> np.ndarray:
        return -self._slices.moments(self._potential)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        return -self._slices.moments(self._curvature * self._at_points(direction))

    def _at_points(self, row: np.ndarray) -> np.ndarray:
        return self._slices.at_points(self._spread(row[None])[:, 0])
