"""A history sampled at the times worth drawing, so that one rank can draw it alone."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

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
        steps, earlier = [], history.steady
        for t in self._times:
            later = history.density(t)
            steps.append(np.sqrt(weights @ (later - earlier) ** 2))
            earlier = later
        self.is_still = bool(sum(steps) <= _ROUNDING * np.abs(history.steady).max())
        way = np.cumsum(np.ones(len(steps)) if self.is_still else steps)
        self._way = (way - way[0]) / (way[-1] - way[0])

    def times(self, fractions: np.ndarray) -> np.ndarray:
        return np.interp(fractions, self._way, self._times)


@dataclass(frozen=True)
class Film:
    """Densities at ascending times, from the steady state at −∞ to the final profile at 0."""

    history: History
    times: np.ndarray
    frames: list[Field]

    @staticmethod
    def of(history: History) -> "Film":
        """Frames that differ by equal amounts. Collective."""
        return Film.at(history, Pace(history).times(np.linspace(0, 1, _FRAMES)[1:-1]))

    @staticmethod
    def at(history: History, times: np.ndarray) -> "Film":
        """Frames at these times, between the two ends. Collective."""
        frames = map(history.nodes.field, [history.steady, *map(history.density, times)])
        with shared_failure(history.deviation.comm):
            final = history.fit_final()
        return Film(history, np.array([-np.inf, *times, 0]), [*frames, final])

    @property
    def limits(self) -> tuple[float, float]:
        """One scale for all the frames, with some width even if they are constant."""
        low = min(float(frame.values.min()) for frame in self.frames)
        high = max(float(frame.values.max()) for frame in self.frames)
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
    """

    snapshots: Film
    currents: dict[float, np.ndarray]
    times: np.ndarray
    actions: np.ndarray
    amplitudes: np.ndarray | None
    densities: list[Field]

    @staticmethod
    def of(history: History) -> "Story":
        """Collective."""
        pace, on_line = Pace(history), history.nodes.mesh.dimension == 1
        snapshots = Film.at(history, np.array([float(f"{t:.2g}") for t in pace.times(_SNAPSHOTS)]))
        flowing = snapshots.times[:-1] if on_line else snapshots.times[-3:-2]
        paced = pace.times(np.linspace(_ONSET, 1, _CURVE_POINTS))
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


def _action_curve(history: History, pace: Pace) -> PchipInterpolator:
    """The accumulated action from a few values, since each is an integral over the domain."""
    count = 24 if history.nodes.mesh.dimension == 1 else 10
    times = np.unique(pace.times(np.append(_ONSET, np.linspace(0.06, 1, count))))
    return PchipInterpolator(times, [history.action(t) for t in times])


def _visible_current(history: History, t: float) -> np.ndarray:
    """J, or zero if it is only the rounding error of an equilibrium."""
    current, steady = history.current(max(t, 2 * history.times[0])), history.steady
    usual = np.abs(history.model.diffusivity(steady) * steady).max() / history.nodes.mesh.extent
    return current * (np.abs(current).max() > _ROUNDING * usual)
