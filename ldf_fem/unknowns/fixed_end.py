"""Unknowns on the way from t = −∞ to a given profile: every node, or a few amplitudes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.relaxation import relaxation
from ldf_fem.physics.features import Shape
from ldf_fem.theory.local_equilibrium import Integrals
from ldf_fem.theory.modes import dual_basis
from ldf_fem.unknowns.base import Ending, Unknowns


class WholeHistory(Unknowns):
    """The density at every node of every slice, on the way to a given profile."""

    def __init__(self, action: Action, target: Shape, integrals: Integrals) -> None:
        super().__init__(action)
        self._target, self._integrals = target, integrals
        self._final = integrals.deviation[None]
        self._take_measure(integrals.free_energy, self._final)

    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._expand(x), self._final

    def from_remainder(self, slices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        return self._fit(slices + self._relaxation)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._expand(x), 0 * self._final

    def remainder(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._expand(x) - self._relaxation, 0 * self._final

    def missed(self) -> np.ndarray:
        return self.equilibrium.missed(self._integrals.moments, self._integrals.deviation)

    def ending(self, x: np.ndarray) -> Ending:
        profile = self.equilibrium.sampler(self._target)
        return Ending(self._integrals.free_energy, self._integrals.error, [profile])

    def value(self, x: np.ndarray) -> float:
        return self._integrals.free_energy + self.action.evaluate(*self.history(x), self.faint)

    def gradient(self) -> np.ndarray:
        return self.as_gradient(self.action.gradient()[0])

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        return self.as_gradient(self.action.hessian_times(*self.split(direction))[0])

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        return self._fit(self.preconditioner.apply(self._spread(gradient)))

    @cached_property
    def _relaxation(self) -> np.ndarray:
        return relaxation(self.action, self._final)

    def _expand(self, x: np.ndarray) -> np.ndarray:
        """The slices of a vector."""
        return x.reshape(self.action.shape)

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return slopes.ravel()

    def _fit(self, slices: np.ndarray) -> np.ndarray:
        """The vector whose slices are nearest to these."""
        return slices.ravel()

    def _spread(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `_fit`."""
        return gradient.reshape(self.action.shape)


class Amplitudes(WholeHistory):
    """The aᵢ(t) of a history ρ̄ + Σ aᵢ(t) ρᵢ, on the way to the target's part in that basis.

    F is still that of the whole target, which is the paper's local-equilibrium correction.
    The first rank of each time group holds its slices' amplitudes.
    """

    def restrict_to(self, basis: np.ndarray, tolerance: float) -> "Amplitudes":
        """Choose the ρᵢ, as [mode, unknown]."""
        state = self.action.state
        self._basis, self._duals, self._dot = basis, dual_basis(state, basis), state.assembler.dot
        self._holds = state.space.comm.rank == 0
        self._final_amplitudes = self._dot(self._duals, self._final[0])
        self._final = self._final_amplitudes[None] @ basis
        label = f"the target's part in {len(basis)} mode(s)"
        self._truncated = self.equilibrium.integrate(
            self.equilibrium.shape_of(self._final[0], label), tolerance
        )
        return self

    def ending(self, x: np.ndarray) -> Ending:
        whole = super().ending(x)
        correction = whole.free_energy - self._truncated.free_energy
        slices = self.action.layout.time.allgather(self._amplitudes(x))
        amplitudes = np.vstack([self._final_amplitudes, *slices])
        return replace(whole, figures={"mode_correction": correction}, amplitudes=amplitudes)

    def _amplitudes(self, x: np.ndarray) -> np.ndarray:
        return self.action.layout.space.bcast(x).reshape(-1, len(self._basis))

    def _held(self, amplitudes: np.ndarray) -> np.ndarray:
        return amplitudes.ravel() if self._holds else np.empty(0)

    def _expand(self, x: np.ndarray) -> np.ndarray:
        return self._amplitudes(x) @ self._basis

    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        return self._held(self._dot(slopes, self._basis.T))

    def _fit(self, slices: np.ndarray) -> np.ndarray:
        return self._held(self._dot(slices, self._duals.T))

    def _spread(self, gradient: np.ndarray) -> np.ndarray:
        return self._amplitudes(gradient) @ self._duals
