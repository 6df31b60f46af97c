"""The distinct local minima on one level: leaving saddles, and searching from other starts."""

import itertools
from collections.abc import Iterator

import numpy as np

from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.fronts import invasions
from ldf_fem.minimise.level import Level, Start
from ldf_fem.minimise.newton import Watcher
from ldf_fem.minimise.stability import LINGERING, SOFT, lowest_curvature
from ldf_fem.progress import report
from ldf_fem.theory.spectrum import slow_patterns

MOST_MINIMA = 8
FLAT = 1e-5  # an eigenvalue this small has no sign that we could trust
_SAME = 5e-3  # histories this close, relatively, are one
_MOST_VISITS = 24
_NEARLY_FLAT = 0.03  # the curvature below which a finer level may have one more branch
_TOO_SLOW = 0.3  # a mode's rate times the duration, below which it has no time to swell
_FAR = 0.6  # of a history's largest deviation: less finds no other basin, and more is wild


def distinct(level: Level, histories: list[Branch]) -> list[Branch]:
    """The lowest few histories, each just once; ascending, the unfinished last. Collective."""
    kept: list[Branch] = []
    for history in sorted(histories, key=lambda h: (bool(h.descent.failure), h.cost)):
        if not any(_distance(level, history.slices, other) <= _SAME for other in kept):
            kept.append(history)
    return kept[:MOST_MINIMA]


def explore(
    level: Level, known: list[Branch], thorough: bool, search: bool, softest: float | None
) -> list[Branch]:
    """The local minima that can be reached from stationary histories. Collective.

    Every one returned has its `curvature`, or else is a descent that has yet to finish, perhaps on
    a finer level. A saddle is returned only if no way down was found.

    Args:
        thorough: Whether a saddle is possible at all.
        search: Also descend from starts far from each minimum.
        softest: The lowest curvature on a coarser level, if that has been searched.
    """
    unfinished = [branch for branch in known if branch.descent.failure]
    seen = [branch for branch in known if not branch.descent.failure]
    pending = list(seen)
    minima: list[Branch] = []
    saddles: list[Branch] = []
    while pending and len(minima) + len(saddles) < _MOST_VISITS:
        history = pending.pop(int(np.argmin([waiting.cost for waiting in pending])))
        curvature, direction = lowest_curvature(level, history, thorough)
        history.curvature = curvature
        is_minimum = curvature > -FLAT
        (minima if is_minimum else saddles).append(history)
        if not is_minimum:
            report(level.comm, f"  {history} is a saddle: leaving it both ways")
            starts = _along(level, history, direction, 0.1)
        elif search and len(minima) <= MOST_MINIMA // 2 and _may_hide(level, curvature, softest):
            is_rich = len(seen) > 1 or curvature < SOFT
            breadth = (softest is None) * (1 + is_rich)
            starts = _far_from(level, history, direction, breadth, len(minima) == 1)
        else:
            continue
        for start in starts:
            is_captured = capture(level, seen)
            descent = level.descend(start, watch=is_captured)
            if not np.isfinite(descent.value) or is_captured(descent.x):
                continue
            found = level.settle(descent)
            if descent.failure:
                unfinished.append(found)
            elif not any(_is_no_better(level, found, known) for known in seen):
                report(level.comm, f"  another stationary history: {found}")
                pending.append(found)
                seen.append(found)
    lowest = min((history.cost for history in seen), default=0) + 1e-9 * level.unknowns.scale
    if seen and not any(minimum.cost <= lowest for minimum in minima):
        minima += [min(saddles + pending, key=lambda history: history.cost)]
    return distinct(level, minima + unfinished)


def _may_hide(level: Level, curvature: float, before: float | None) -> bool:
    """Whether a search can find more than an earlier one: near a bifurcation that is moving."""
    if before is None:
        return True
    # Where ρ̄ itself is soft, a flat direction is no sign of one.
    is_flat = max(before, curvature) < _NEARLY_FLAT and not level.action.state.lingers
    return is_flat and not 0.7 < curvature / (before or 1.0) < 1.4


def _is_no_better(level: Level, found: Branch, known: Branch) -> bool:
    """Whether it is the known history again, and not the way down from that saddle."""
    is_saddle = known.curvature is not None and known.curvature <= -FLAT
    if is_saddle and found.cost < known.cost - level.accuracy * level.unknowns.scale:
        return False
    return _distance(level, found.slices, known) <= _SAME or _share_a_valley(level, found, known)


def _share_a_valley(level: Level, found: Branch, known: Branch) -> bool:
    """Whether no barrier parts them, as when a domain wall costs the same wherever it stands."""
    unknowns, margin = level.unknowns, level.tolerance * level.unknowns.scale
    is_tied = -margin / 10 < found.cost - known.cost < margin
    if not (is_tied and level.action.state.lingers and 0 < (known.curvature or 0) < LINGERING):
        return False
    height = max(found.descent.value, known.descent.value) + margin / 10
    middle = (found.descent.x + known.descent.x) / 2, (found.psi + known.psi) / 2
    start = Start(*middle, known.guess.floor, True, known.guess.bias or 0.0)
    steps = itertools.count()
    descent = level.descend(start, watch=lambda x: unknowns.value(x) <= height or next(steps) > 4)
    slices, apart = unknowns.history(descent.x)[0], _distance(level, found.slices, known)
    is_between = min(_distance(level, slices, end) for end in (found, known)) > apart / 4
    return is_between and descent.value <= height


def capture(level: Level, seen: list[Branch]) -> Watcher:
    """Tells whether a vector lies in the basin of a known minimum."""

    def is_captured(x: np.ndarray) -> bool:
        slices = level.unknowns.history(x)[0]
        return any(_distance(level, slices, known) <= _basin(known) for known in seen)

    return is_captured


def _basin(known: Branch) -> float:
    """Where minima merge, their distance shrinks as the root of the curvature."""
    curvature = SOFT / 9 if known.curvature is None else min(known.curvature, SOFT)
    return max(0.15 * np.sqrt(curvature), _SAME) if curvature > 0 else 0.0


def _along(level: Level, history: Branch, direction: np.ndarray, size: float) -> Iterator[Start]:
    """Starts on both sides of a history, at a fraction `size` of its largest deviation."""
    slices, final = level.unknowns.split(direction)
    size *= _reach(level, history)
    potential = size * level.unknowns.equilibrium.curvature
    factor = 1 / max(_peak(level, slices) / size, _peak(level, final) / potential)
    for sign in (1, -1):
        yield _displaced(level, history, sign * factor * slices, sign * factor * final)


def _far_from(
    level: Level, history: Branch, softest: np.ndarray, breadth: int, is_first: bool
) -> Iterator[Start]:
    """Starts that break whatever symmetry there is: a slow mode swells and fades at mid-time."""
    yield from _along(level, history, softest, _FAR)
    state, grid = level.action.state, level.action.grid
    if state.model.has_field and is_first and not level.action.lift:
        yield from invasions(level, history)
    if state.lingers and is_first and grid.is_endless:
        yield _opposite(level, history)
    count = state.nodes.mesh.dimension + (0, 1, 4)[breadth]
    for rate, pattern in zip(*slow_patterns(state, count), strict=True):
        if grid.start and rate * grid.duration < _TOO_SLOW:
            continue
        shift = np.outer(grid.pulse(rate)[level.action.mine], pattern)
        shift *= _FAR * _reach(level, history) / _peak(level, pattern)
        for sign in (1, -1):
            yield _displaced(level, history, sign * shift, 0 * history.ends)


def _opposite(level: Level, history: Branch) -> Start:
    """A start on the other side of the reversed relaxation: a wall sent the other way."""
    slices, final = level.unknowns.remainder(history.descent.x)
    x = level.unknowns.from_remainder(-0.1 * slices, final)
    return Start(x, 0 * history.psi, history.guess.floor)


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
        history.guess.bias or 0.0,
    )


def _reach(level: Level, history: Branch) -> float:
    return max(_peak(level, history.slices), level.unknowns.room)


def _peak(level: Level, values: np.ndarray) -> float:
    return max(level.comm.allgather(float(np.abs(values).max(initial=0))))


def _distance(level: Level, slices: np.ndarray, other: Branch) -> float:
    weights = other.attention

    def squared_norm(rows: np.ndarray) -> float:
        products = (rows * level.action.mass_times(rows)).sum(axis=1)
        return level.comm.allreduce(float(weights @ products))

    size = squared_norm(other.slices)
    if room := level.unknowns.room:
        # The deviation from ρ̄ may be nothing, or mere relaxation: take one that costs as much.
        action, rate = level.action, level.action.state.slowest_rate
        lapse = 1 + rate * action.grid.duration if action.grid.start else rate
        dear = 2 * abs(other.size) / action.equilibrium.curvature / lapse
        size = min(dear * (action.grid.duration or 1), squared_norm(np.full(slices.shape, room)))
    return np.sqrt(squared_norm(slices - other.slices) / (size or 1e-300))
