"""A final profile that is the first slice itself, where no free energy is split off."""

import numpy as np

from ldf_fem.action.action import Action


class OpenEnd:
    """Its part of a quantity, ∫ w ρ less ρ̄'s, which is linear in the slices. Collective.

    Args:
        moments: [unknown] those of w.

    Attributes:
        load: [slice, unknown] that part's gradient.
    """

    def __init__(self, action: Action, moments: np.ndarray) -> None:
        self._comm, self.load = action.layout.world, np.zeros(action.shape)
        self.load[: action.mine.start == 0] = moments
        self._lever = 0 * self.load

    def part(self, slices: np.ndarray) -> float:
        return self._comm.allreduce(float(np.vdot(self.load, slices)))

    def hold_by(self, direction: np.ndarray) -> None:
        """From now on `moved` changes the slices in this direction."""
        self._lever = direction / self.part(direction)

    def moved(self, slices: np.ndarray, part: float) -> np.ndarray:
        """The slices, changed to have this part, if it is held."""
        return slices + (part - self.part(slices)) * self._lever

    def bias(self, slopes: np.ndarray) -> float:
        """The cost's slope in the part that is held, given those in the slices."""
        return self._comm.allreduce(float(np.vdot(self._lever, slopes)))
