"""A history sampled at the times worth drawing, so that one rank can draw it alone."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field
from ldf_fem.parallel import shared_failure
from ldf_fem.results.history import History

_ROUNDING = 1e-9  # a change that is smaller than this, relative to the field, isn't drawn
_SNAPSHOTS = np.array([0.2, 0.4, 0.6, 0.8])
_ONSET = 0.01
_FRAMES, _CURVE_POINTS = 50, 80


class Pace:
    """When a history has come each fraction of its way, measured in L². Collective.

    A history idles for ages and then does nearly everything in its last moments, so equal
    steps in time would show little.
    """

    def __init__(self, history: History) -> None:
        times, nodes = history.times, history.nodes
        self._times = times[np.unique(np.linspace(0, len(times) - 1, 200).round().astype(int))]
        volumes = np.repeat(nodes.mesh.volumes, nodes.of_cell.shape[1])
        weights = np.bincount(nodes.of_cell.ravel(), volumes / volumes.sum())
        steps, earlier = [], history.steady if history.grid.has_past else history.density(times[0])
        for t in self._times:
            later = history.density(t)
            steps.append(np.sqrt(weights @ (later - earlier) ** 2))
            earlier = later
        self.is_still = bool(sum(steps) <= _ROUNDING * np.abs(history.steady).max())
        way = np.cumsum(np.ones(len(steps)) if self.is_still else steps)
        self._way = (way - way[0]) / (way[-1] - way[0])
        grid = history.grid
        beside = [grid.start + grid.has_past, grid.start - 1] if grid.start else [0, 0]
        self._ringing = -np.array(grid.edges)[beside]

    def times(self, fractions: np.ndarray) -> np.ndarray:
        return np.interp(fractions, self._way, self._times)

    def snapshots(self) -> np.ndarray:
        """A few times that span it, but for the intervals beside a start, where a jump rings."""
        first, last = np.interp(self._ringing, self._times, self._way)
        skipped = min(last - first, 0.5)
        fractions = (1 - skipped) * _SNAPSHOTS
        return self.times(fractions + skipped * (fractions >= first))


@dataclass(frozen=True)
class Film:
    """Densities at ascending times, from the steady state at −∞, or a start, to the final profile.

    Attributes:
        mean: The undisturbed evolution at the same times, if a start was given.
    """

    history: History
    times: np.ndarray
    frames: list[Field]
    mean: "Film | None" = None

    @staticmethod
    def of(history: History) -> "Film":
        """Frames that differ by equal amounts. Collective."""
        if history.is_steady:
            raise InputError(
                "a current over long times has one steady profile, and no history to show"
            )
        return Film.at(history, Pace(history).times(np.linspace(0, 1, _FRAMES)[1:-1]))

    @staticmethod
    def at(history: History, times: np.ndarray) -> "Film":
        """Frames at these times, between the two ends. Collective."""
        frames, grid = list(map(history.nodes.field, map(history.density, times))), history.grid
        has_start = bool(grid.start) and not grid.has_past
        with shared_failure(history.deviation.comm):
            first = history.ends[1].fit() if has_start else history.nodes.field(history.steady)
            final = history.fit_final()
        mean = Film.at(history.undisturbed, times) if has_start and history.undisturbed else None
        times = np.array([-grid.duration if has_start else -np.inf, *times, 0])
        return Film(history, times, [first, *frames, final], mean)

    @property
    def limits(self) -> tuple[float, float]:
        """One scale for all the frames, with some width even if they are constant."""
        frames = self.frames + (self.mean.frames if self.mean else [])
        low = min(float(frame.values.min()) for frame in frames)
        high = max(float(frame.values.max()) for frame in frames)
        size = max(abs(low), abs(high))
        margin = 0 if high - low > _ROUNDING * size else 0.1 * size or 1
        return low - margin, high + margin


@dataclass(frozen=True)
class Story:
    """All that the still pictures show of one history.

    Attributes:
        snapshots: A few frames that span the history.
        currents: J [cell, node, axis] by time: at every snapshot but ρ_f in 1d, otherwise at one
            past the middle. At t = 0 itself, J is infinite at any jump.
        times: Many times, from when the history visibly sets out to 0.
        actions: The action accumulated by each of them.
        amplitudes: [time, mode] the aᵢ, if it was restricted to modes.
        densities: ρ at each of them, in 1d only.
        momentum: ρ̂, of a steady profile.
    """

    snapshots: Film
    currents: dict[float, np.ndarray]
    times: np.ndarray
    actions: np.ndarray
    amplitudes: np.ndarray | None
    densities: list[Field]
    momentum: Field | None = None

    @staticmethod
    def of(history: History) -> "Story":
        """Collective."""
        if history.is_steady:
            currents = {t: _visible_current(history, t) for t in (-np.inf, 0.0)}
            return Story(
                Film.at(history, np.empty(0)),
                currents,
                np.zeros(1),
                np.zeros(1),
                None,
                [],
                history.nodes.field(history.momentum(0)),
            )
        pace, on_line, grid = Pace(history), history.nodes.mesh.dimension == 1, history.grid
        snapshots = Film.at(history, _rounded(pace.snapshots(), grid.duration))
        flowing = (
            snapshots.times[int(not grid.has_past) : -1] if on_line else snapshots.times[-3:-2]
        )
        paced = pace.times(np.linspace(_ONSET * grid.has_past, 1, _CURVE_POINTS))
        times = np.union1d(paced, np.linspace(paced[0], 0, _CURVE_POINTS))
        restricted = history.amplitudes is not None
        return Story(
            snapshots,
            {t: _visible_current(history, t) for t in flowing},
            times,
            0 * times if pace.is_still else _action_curve(history, pace)(times),
            np.array([history.amplitudes_at(t) for t in times]) if restricted else None,
            [history.nodes.field(history.density(t)) for t in times] if on_line else [],
        )


def _rounded(times: np.ndarray, duration: float) -> np.ndarray:
    """To two digits of their distance from the nearer end."""
    origins = -duration * (times < -duration / 2)
    return np.array(
        [
            float(f"{origin + float(f'{t - origin:.2g}'):.12g}")
            for t, origin in zip(times, origins, strict=True)
        ]
    )


def _action_curve(history: History, pace: Pace) -> PchipInterpolator:
    """The accumulated action from a few values, since each is an integral over the domain."""
    count = 24 if history.nodes.mesh.dimension == 1 else 10
    times = np.unique(
        pace.times(np.append(_ONSET * history.grid.has_past, np.linspace(0.06, 1, count)))
    )
    times = np.union1d(times, np.linspace(times[0], 0, count * bool(history.grid.start)))
    return PchipInterpolator(times, [history.action(t) for t in times])


def _visible_current(history: History, t: float) -> np.ndarray:
    """J, or zero if it is only the rounding error of an equilibrium."""
    current, steady = history.current(t), np.append(history.steady, history.final)
    usual = np.abs(history.model.diffusivity(steady) * steady).max() / history.nodes.mesh.extent
    return current * (np.abs(current).max() > _ROUNDING * usual)
