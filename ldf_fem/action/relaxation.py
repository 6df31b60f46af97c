"""Plain diffusion from a final profile, run backwards: what a history is like in its last moments.

Stepping through time would leave all ranks but one idle, and need factorisations of its own. Both
ways here make do with the preconditioner's resolvents. Everything is collective.
"""

import numpy as np
from scipy.linalg import solve_sylvester

from ldf_fem.action.action import Action
from ldf_fem.parallel import share, total

_DEPTH = 3  # vectors for each shift


def relaxation(action: Action, final: np.ndarray) -> np.ndarray:
    """[slice, unknown] the time grid's own solution, in a rational Krylov space of the profile."""
    state, time, dot = action.state, action.layout.time, action.state.assembler.dot
    shifts = np.unique(action.preconditioner.shifts)[::-1]
    shifts = shifts[:: 2 if len(shifts) > 1 and shifts[0] < 3 * shifts[1] else 1]
    vectors = [final] * (time.rank == 0)
    for shift in shifts[share(len(shifts), time)]:
        for depth in range(_DEPTH):
            load = shift * state.mass.times(vectors[-1] if depth else final)
            vectors.append(state.resolvent(shift, drifts=False).solve(load))
    basis = np.reshape(vectors, (len(vectors), len(final)))
    diffusion = state.stiffness if state.model.has_field else state.relaxation
    basis, loads, fluxes = (
        np.vstack(time.allgather(rows)) if time.size > 1 else rows
        for rows in (basis, state.mass.times(basis), diffusion.times(basis))
    )
    gram = dot(loads, basis.T)
    norms = np.sqrt(np.diag(gram)) + 1e-150
    sizes, axes = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = sizes > 1e-12
    if not kept.any():
        return np.zeros(action.shape)
    orthonormal = axes[:, kept] / np.sqrt(sizes[kept]) / norms[:, None]
    decay, start = orthonormal.T @ dot(fluxes, basis.T) @ orthonormal, gram[0] @ orthonormal
    rates = action.grid.rates
    amplitudes = solve_sylvester(-rates[:, 1:], decay, np.outer(rates[:, 0], start))
    # From one rank, since so ill-conditioned a basis would magnify a difference in the last bit.
    return action.layout.world.bcast(amplitudes @ orthonormal.T)[action.mine] @ basis


class LinearRelaxation:
    """Rougher, but linear in the profile: the response is fitted against the decay rate."""

    def __init__(self, action: Action) -> None:
        self._action, self._state, mine = action, action.state, action.mine
        shifts, firsts = np.unique(action.preconditioner.shifts, return_index=True)
        self._rows = [
            (row - mine.start, shift, self._state.resolvent(shift, drifts=False))
            for row, shift in zip(firsts, shifts, strict=True)
            if mine.start <= row < mine.stop
        ]
        decay = np.geomspace(self._state.slowest_rate / 2, 100 * shifts[-1], 4 * len(shifts) + 16)
        rates, identity = action.grid.rates, np.eye(action.grid.slices)
        responses = [np.linalg.solve(rate * identity - rates[:, 1:], rates[:, 0]) for rate in decay]
        resolvents = shifts / (shifts + decay[:, None])
        self._fit = np.zeros_like(identity)
        self._fit[:, firsts] = np.linalg.lstsq(resolvents, np.array(responses), rcond=1e-7)[0].T

    def __call__(self, final: np.ndarray) -> np.ndarray:
        load, rows = self._state.mass.times(final), np.zeros(self._action.shape)
        for row, shift, resolvent in self._rows:
            rows[row] = shift * resolvent.solve(load)
        return self._action.layout.mix(self._fit, rows)

    def transposed(self, slices: np.ndarray) -> np.ndarray:
        rows, final = self._action.layout.mix(self._fit.T, slices), np.zeros(slices.shape[1])
        for row, shift, resolvent in self._rows:
            final += shift * resolvent.transpose_solve(rows[row])
        return self._state.mass.times(total(self._action.layout.time, final))
