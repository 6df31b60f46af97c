"""Plain diffusion from a history's ends: what it is like near them, and a fair guess between.

Stepping through time would leave all ranks but one idle, and need factorisations of its own. Both
ways here make do with the preconditioner's resolvents. Everything is collective.
"""

import functools

import numpy as np
from scipy.linalg import lu_factor, lu_solve, solve_sylvester

from ldf_fem.action.action import Action
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import total

_DEPTH = 3  # vectors for each shift


def relaxation(action: Action, ends: np.ndarray) -> np.ndarray:
    """[slice, unknown] the time grid's own solution, in a rational Krylov space of the ends."""
    state, time, dot, grid = (
        action.state,
        action.layout.time,
        action.state.assembler.dot,
        action.grid,
    )
    shifts = _own_shifts(action, is_sparse=True)[1]
    blocks, latest = [ends if time.rank == 0 else ends[:0]], np.tile(ends, (len(shifts), 1))
    shifts = shifts.repeat(len(ends))
    for _ in range(_DEPTH):
        latest = state.resolve(shifts, shifts[:, None] * state.mass.times(latest), drifts=False)
        blocks.append(latest)
    basis = np.vstack(blocks)
    diffusion = state.stiffness if state.model.has_field or grid.start else state.relaxation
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
    decay, given = (
        orthonormal.T @ dot(fluxes, basis.T) @ orthonormal,
        gram[: len(ends)] @ orthonormal,
    )
    if grid.start:
        rates, modes = np.linalg.eigh(decay)
        responses = np.array(
            [_response(grid, max(rate, 1e-9 * state.slowest_rate)) for rate in rates]
        )
        amplitudes = np.einsum("mke,em->km", responses, given @ modes) @ modes.T
    else:
        amplitudes = solve_sylvester(-grid.rates_by_slices, decay, grid.rates_by_ends @ given)
    # From one rank, since so ill-conditioned a basis would magnify a difference in the last bit.
    return action.layout.world.bcast(amplitudes @ orthonormal.T)[action.mine] @ basis


class LinearRelaxation:
    """Rougher, but linear in the ends that are `free`: the response is fitted against the rate."""

    def __init__(self, action: Action, free: list[int]) -> None:
        self._action, self._state, grid = action, action.state, action.grid
        shifts, firsts = np.unique(action.preconditioner.shifts, return_index=True)
        self._rows, self._shifts = _own_shifts(action)
        decay = np.geomspace(self._state.slowest_rate / 2, 100 * shifts[-1], 4 * len(shifts) + 16)
        responses = np.array([_response(grid, rate) for rate in decay])
        resolvents = shifts / (shifts + decay[:, None])
        self._fits = {end: np.zeros((grid.slices, grid.slices)) for end in free}
        for end, fit in self._fits.items():
            fit[:, firsts] = np.linalg.lstsq(resolvents, responses[..., end], rcond=1e-7)[0].T

    def __call__(self, ends: np.ndarray) -> np.ndarray:
        slices = np.zeros(self._action.shape)
        for end, fit in self._fits.items():
            load, rows = self._state.mass.times(ends[end]), np.zeros(self._action.shape)
            loads = np.outer(self._shifts, load)
            rows[self._rows] = self._state.resolve(self._shifts, loads, drifts=False)
            slices += self._action.layout.mix(fit, rows)
        return slices

    def transposed(self, slices: np.ndarray) -> np.ndarray:
        ends = np.zeros((len(self._action.grid.end_rows), slices.shape[1]))
        for end, fit in self._fits.items():
            rows = self._action.layout.mix(fit.T, slices)[self._rows]
            rows = self._state.resolve(self._shifts, rows, "transpose_solve", drifts=False)
            ends[end] = self._shifts @ rows
        return self._state.mass.times(total(self._action.layout.time, ends))


def _own_shifts(action: Action, is_sparse: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows at which a shift first occurs, and those shifts, which it has factorised."""
    shifts, mine = action.preconditioner.shifts, action.mine
    firsts = np.unique(shifts, return_index=True)[1][::-1]
    is_dense = is_sparse and len(firsts) > 1 and shifts[0] < 3 * shifts[firsts[1]]
    firsts = firsts[:: 1 + is_dense]
    firsts = firsts[(mine.start <= firsts) & (firsts < mine.stop)]
    return firsts - mine.start, shifts[firsts]


@functools.lru_cache(maxsize=256)
def _response(grid: TimeGrid, rate: float) -> np.ndarray:
    """[slice, end] the likeliest history of one mode near equilibrium, for a unit at each end."""
    signs, identity = np.where(grid.is_forward, -1, 1)[:, None], np.eye(grid.slices)
    dynamics = lu_factor(rate * identity - signs * grid.rates_by_slices)
    fading = lu_solve(dynamics, signs * grid.rates_by_ends)
    if not (joined := grid.twins or [0] * grid.is_tied):
        return fading
    pulls = lu_solve(dynamics, identity[:, joined], trans=1)
    bends = lu_solve(dynamics, 2 * rate * pulls / grid.weights[:, None])
    if grid.is_tied:
        return fading + bends * ([1, 0] - fading[0]) / bends[0]
    # A force on each twin makes them meet; together the two balance the slope of F there.
    late, early = np.diag(bends[joined])
    misses = [fading[joined[0]], fading[joined[1]] - fading[joined[0]]]
    return fading + bends @ np.linalg.solve([[1 - late, 1], [late, -early]], misses)
