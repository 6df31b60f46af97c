"""The distinct local minima on one level: leaving saddles, and searching from other starts."""

from collections.abc import Iterator

import numpy as np

from ldf_fem.minimise.level import Branch, Level, Start
from ldf_fem.minimise.newton import Watcher
from ldf_fem.minimise.stability import SOFT, lowest_curvature
from ldf_fem.progress import report
from ldf_fem.theory.spectrum import slow_patterns

MOST_MINIMA = 8
FLAT = 1e-5  # an eigenvalue this small has no sign that we could trust
_SAME = 5e-3  # histories this close, relatively, are one
_SHARP = 1e-9  # the optimiser's accuracy, for telling close minima apart
_MOST_VISITS = 24
_FAR = 0.6  # of a history's largest deviation: less finds no other basin, and more is wild


def distinct(level: Level, histories: list[Branch]) -> list[Branch]:
    """The lowest few histories, each just once; ascending, the unfinished last. Collective."""
    kept: list[Branch] = []
    for history in sorted(histories, key=lambda h: (bool(h.descent.failure), h.phi)):
        if not any(_is_near(level, history.slices, other, _SAME) for other in kept):
            kept.append(history)
    return kept[:MOST_MINIMA]


def explore(level: Level, known: list[Branch], thorough: bool, search: int) -> list[Branch]:
    """The local minima that can be reached from stationary histories. Collective.

    Every one returned has its `curvature`, or else is a descent that has yet to finish, perhaps on
    a finer level. A saddle is returned only if no way down was found.

    Args:
        thorough: Whether a saddle is possible at all.
        search: Also descend from starts far from each minimum: if 1, from a few; if 2, from all.
    """
    unfinished = [branch for branch in known if branch.descent.failure]
    seen = [branch for branch in known if not branch.descent.failure]
    pending = list(seen)
    minima: list[Branch] = []
    saddles: list[Branch] = []
    while pending and len(minima) + len(saddles) < _MOST_VISITS:
        history = pending.pop(int(np.argmin([waiting.phi for waiting in pending])))
        curvature, direction = lowest_curvature(level, history, thorough)
        history.curvature = curvature
        is_minimum = curvature > -FLAT
        (minima if is_minimum else saddles).append(history)
        if not is_minimum:
            report(level.comm, f"  φ = {history.phi:.8g} is a saddle: leaving it both ways")
            starts = _along(level, history, direction, 0.1)
        elif search and len(minima) <= MOST_MINIMA // 2:
            is_rich = len(seen) > 1 or curvature < SOFT
            starts = _far_from(level, history, direction, search + (search > 1 and is_rich) - 1)
        else:
            continue
        for start in starts:
            is_captured = capture(level, seen)
            descent = level.descend(start, watch=is_captured)
            if is_captured(descent.x):
                continue
            found = level.settle(descent)
            if descent.failure:
                unfinished.append(found)
            elif not any(_is_near(level, found.slices, known, _SAME) for known in seen):
                report(level.comm, f"  another stationary history: φ = {found.phi:.8g}")
                pending.append(found)
                seen.append(found)
    lowest = min((history.phi for history in seen), default=0) + 1e-9 * level.unknowns.scale
    if seen and not any(minimum.phi <= lowest for minimum in minima):
        minima += [min(saddles + pending, key=lambda history: history.phi)]
    return distinct(level, minima + unfinished)


def capture(level: Level, seen: list[Branch]) -> Watcher:
    """Tells whether a vector lies in the basin of a known minimum."""

    def is_captured(x: np.ndarray) -> bool:
        slices = level.unknowns.history(x)[0]
        # Where minima merge, their distance shrinks as the root of the curvature.
        basins = (
            0.15
            * np.sqrt(np.clip(SOFT / 9 if known.curvature is None else known.curvature, 0, SOFT))
            for known in seen
        )
        return any(_is_near(level, slices, *pair) for pair in zip(seen, basins, strict=True))

    return is_captured


def _along(level: Level, history: Branch, direction: np.ndarray, size: float) -> Iterator[Start]:
    """Starts on both sides of a history, at a fraction `size` of its largest deviation."""
    slices, final = level.unknowns.split(direction)
    size *= _peak(level, history.slices)
    potential = size * level.unknowns.equilibrium.curvature
    factor = 1 / max(_peak(level, slices) / size, _peak(level, final) / potential)
    for sign in (1, -1):
        yield _displaced(level, history, sign * factor * slices, sign * factor * final)


def _far_from(level: Level, history: Branch, softest: np.ndarray, breadth: int) -> Iterator[Start]:
    """Starts that break whatever symmetry there is: a slow mode swells and fades at mid-time."""
    yield from _along(level, history, softest, _FAR)
    state, ages = level.action.state, level.action.grid.ages[level.action.mine]
    count = state.nodes.mesh.dimension + (0, 1, 4)[breadth]
    for rate, pattern in zip(*slow_patterns(state, count), strict=True):
        pulse = 2 * rate * ages * np.exp(1 - 2 * rate * ages)
        shift = (
            _FAR * np.outer(pulse, pattern) * _peak(level, history.slices) / _peak(level, pattern)
        )
        for sign in (1, -1):
            yield _displaced(level, history, sign * shift, 0 * pattern)


def _displaced(level: Level, history: Branch, shift: np.ndarray, final_shift: np.ndarray) -> Start:
    """The vector of a history that is shifted, less so where it would leave the range."""
    state = level.action.state
    rho = state.assembler.restrict(state.nodal) + history.slices
    low, high = state.model.range
    room = 0.7 * np.maximum(np.where(shift > 0, high - rho, rho - low), 1e-300)
    slices, final = level.unknowns.remainder(history.descent.x)
    shift = shift / (1 + np.minimum(np.abs(shift), 1e6 * room) / room)
    return Start(
        level.unknowns.from_remainder(slices + shift, final + final_shift),
        history.psi,
        history.guess.floor,
        history.guess.is_hard,
    )


def _peak(level: Level, values: np.ndarray) -> float:
    return max(level.comm.allgather(float(np.abs(values).max(initial=0))))


def _is_near(level: Level, slices: np.ndarray, other: Branch, near: float) -> bool:
    # Branches part at once. Long before the end, they differ only in how they dawdle.
    action = level.action
    weights = action.weights * np.exp(-action.state.slowest_rate * action.grid.ages[action.mine])

    def squared_norm(rows: np.ndarray) -> float:
        products = (rows * level.action.mass_times(rows)).sum(axis=1)
        return level.comm.allreduce(float(weights @ products))

    return squared_norm(slices - other.slices) <= near**2 * squared_norm(other.slices)
