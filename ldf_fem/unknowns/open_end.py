"""A final profile that is the first slice itself, where no free energy is split off."""

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.parallel import total
from ldf_fem.unknowns.base import Sampler


class OpenEnd:
    """Its part of a quantity, ∫ w ρ less ρ̄'s, which is linear in the slices.

    On any other grid that part is zero, and nothing here has an effect. Every method is collective.

    Args:
        moments: [unknown] those of w.

    Attributes:
        load: [slice, unknown] that part's gradient.
    """

    def __init__(self, action: Action, moments: np.ndarray) -> None:
        self._action, self._comm, self.load = action, action.layout.world, np.zeros(action.shape)
        self._first = slice(0, int(action.mine.start == 0))  # that slice, if this rank has it
        self.load[self._first] = moments * action.grid.is_open
        self._lever = 0 * self.load

    def part(self, slices: np.ndarray) -> float:
        return self._comm.allreduce(float(np.vdot(self.load, slices)))

    def joined(self, slices: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A history whose first slice and final profile agree."""
        if self._action.grid.is_tied:
            slices[self._first] = ends[0]
        if self._action.grid.is_open:
            ends[0] = total(self._action.layout.time, slices[self._first].sum(axis=0))
        return slices, ends

    def profile(self, deviation: np.ndarray) -> Sampler:
        state = self._action.state
        nodal = state.nodal + state.assembler.nodal(deviation)
        return state.nodes.field(np.clip(nodal, *state.model.range)).in_cells

    def hold_by(self, direction: np.ndarray) -> None:
        """From now on `moved` changes the slices in this direction."""
        self._lever = direction / self.part(direction)

    def moved(self, slices: np.ndarray, part: float) -> np.ndarray:
        """The slices, changed to have this part, if it is held."""
        return slices + (part - self.part(slices)) * self._lever

    def bias(self, slopes: np.ndarray) -> float:
        """The cost's slope in the part that is held, given those in the slices."""
        return self._comm.allreduce(float(np.vdot(self._lever, slopes)))
