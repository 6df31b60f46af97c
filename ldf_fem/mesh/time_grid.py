"""Piecewise polynomial histories, collocated on intervals that shrink toward the history's ends."""

import functools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi


@dataclass(frozen=True)
class TimeGrid:
    """Intervals of age, −t, each with `degree` collocation times: the slices.

    A history is given by rows: the final profile, each slice, latest first, and the start if there
    is one. It is continuous, and of this degree on each interval. A quantity known on the slices
    alone is one degree lower, and may jump between intervals.

    Each *leg* is collocated away from an end, as what is rough in that end fades: backward from
    t = 0; forward from the start, to meet that leg at the turn; and back from the start, if it has
    a past. The two slices at the turn are twins, with one profile. If the turn is at t = 0, the
    first slice is the final profile: *open* to vary like the others, or else tied to the first row.

    Attributes:
        edges: The ages that bound the intervals, ascending from 0 to the horizon.
        turn, start: Which edges those are; both 0 if there is no start.
    """

    edges: tuple[float, ...]
    degree: int
    turn: int = 0
    start: int = 0
    is_open: bool = False

    @staticmethod
    def graded(horizon: float, intervals: int, degree: int, steeper: float = 1) -> "TimeGrid":
        """Intervals that grow geometrically with age."""
        # Measured: higher degrees bear a steeper grading.
        longest_to_shortest = 25 * degree**1.25 * steeper
        growth = np.expm1(np.log(longest_to_shortest) * np.linspace(0, 1, intervals + 1))
        return TimeGrid(tuple(map(float, horizon * growth / growth[-1])), degree)

    def with_start(self, duration: float, has_past: bool) -> "TimeGrid":
        """A grid with such legs, each shrunk or lengthened to fit."""
        half = np.array(self.edges) * min(1, duration / 2 / self.horizon)
        steps = int(np.ceil(np.log(duration / 2 / half[-1]) / np.log(5) - 1e-9))
        half = np.append(half[:-1], np.geomspace(half[-1], duration / 2, steps + 1))
        steps = int(np.ceil(np.log(self.horizon / half[-1]).clip(0) / np.log(5) - 1e-9))
        past = np.append(half[1:-1], np.geomspace(half[-1], self.horizon, steps + 1))
        past = duration + (past if steps else np.array(self.edges[1:]))
        edges = [*half, *duration - half[-2::-1], *past[: len(past) * has_past]]
        return TimeGrid(tuple(map(float, edges)), self.degree, len(half) - 1, 2 * len(half) - 2)

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def slices(self) -> int:
        return self.intervals * self.degree

    @property
    def horizon(self) -> float:
        return self.edges[-1]

    @property
    def duration(self) -> float:
        """The start's age, or 0."""
        return self.edges[self.start]

    @property
    def has_past(self) -> bool:
        """Whether the far end is free, and stands for t = −∞."""
        return self.start < self.intervals

    @property
    def is_endless(self) -> bool:
        """Whether that is all there is: one leg."""
        return self.has_past and not self.start

    @property
    def end_rows(self) -> list[int]:
        return [0, self.slices + 1] if self.start else [0]

    @property
    def twins(self) -> list[int]:
        """The slices at the turn."""
        return [self.turn * self.degree - 1, self.turn * self.degree] if self.turn else []

    @property
    def is_unsplit(self) -> bool:
        """Whether it runs forward from a start all the way."""
        return bool(self.start) and not self.turn

    @property
    def is_tied(self) -> bool:
        return self.is_unsplit and not self.is_open

    @cached_property
    def is_forward(self) -> np.ndarray:
        """[slice] whether it is on the leg from the start to the turn."""
        return self._runs_forward.repeat(self.degree)

    @cached_property
    def is_counted(self) -> np.ndarray:
        """[slice] whether it comes after the start, if there is one."""
        return np.arange(self.slices) < (self.start or self.intervals) * self.degree

    @cached_property
    def spans(self) -> np.ndarray:
        """[interval, 2] how far each begins and ends from the nearer end."""
        ages = np.column_stack([self.edges[:-1], self.edges[1:]])
        return np.sort(abs(ages - self._origins[:, None]))

    @cached_property
    def ages(self) -> np.ndarray:
        """The age of each slice."""
        starts, lengths = np.array(self.edges[:-1]), np.diff(self.edges)
        points = self._mirrored(np.tile(_collocation(self.degree)[0], (self.intervals, 1)))
        return (
            starts[:, None] + lengths[:, None] * abs(points - self._runs_forward[:, None])
        ).ravel()

    @cached_property
    def distances(self) -> np.ndarray:
        """How far each slice is from the nearer end."""
        return abs(self.ages - self._origins.repeat(self.degree))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each slice's weight in an integral over time."""
        return self._mirrored(np.outer(np.diff(self.edges), _collocation(self.degree)[1])).ravel()

    @cached_property
    def rates(self) -> np.ndarray:
        """[slice, row] the matrix from a history's rows to ∂ₜρ on the slices."""
        points = _collocation(self.degree)[0]
        slopes = _lagrange(np.append(0, points), points, derivative=1)
        steps = np.where(self._runs_forward, 1, -1) * np.diff(self.edges)
        return np.concatenate(self._mirrored(slopes @ self._knots / steps[:, None, None]))

    @property
    def rates_by_slices(self) -> np.ndarray:
        return self.rates[:, 1 : self.slices + 1]

    @cached_property
    def rates_by_ends(self) -> np.ndarray:
        return self.rates[:, self.end_rows]

    def history_at(self, ages: np.ndarray) -> np.ndarray:
        """[age, row] the matrix from a history's rows to its values; zero beyond the horizon."""
        intervals, local = self._find(ages)
        shapes = _lagrange(np.append(0, _collocation(self.degree)[0]), local)
        return np.einsum("ak,akr->ar", shapes * (local <= 1)[:, None], self._knots[intervals])

    def tamed(self, weights: np.ndarray, ages: np.ndarray, is_split: bool) -> np.ndarray:
        """`history_at`, made piecewise linear in the last moments: a layer makes a polynomial ring.

        Args:
            is_split: Keep only the first interval's ends, for a grid that is much finer there.
        """
        rows = [0, self.degree] if is_split else list(range(self.degree + 1))
        knots, is_young = np.append(0, self.ages)[rows], ages < self.edges[1]
        hats = [np.interp(ages[is_young], knots, hat) for hat in np.eye(len(rows))]
        weights = weights * ~is_young[:, None]
        weights[np.ix_(is_young, rows)] = np.transpose(hats)
        return weights

    def slices_at(self, ages: np.ndarray) -> np.ndarray:
        """[age, slice] the matrix from values on the slices to values at these ages."""
        intervals, local = self._find(ages)
        matrix = np.zeros((self.intervals, self.degree, len(ages)))
        shapes = _lagrange(_collocation(self.degree)[0], local)
        matrix[intervals, :, np.arange(len(ages))] = shapes * (local <= 1)[:, None]
        return self._mirrored(matrix).reshape(self.slices, len(ages)).T

    def weights_before(self, age: float) -> np.ndarray:
        """Each slice's weight in an integral over the times before −age."""
        edges, (points, weights) = np.maximum(self.edges, age), legendre.leggauss(self.degree)
        ages = edges[:-1, None] + np.outer(np.diff(edges), (points + 1) / 2)
        return np.outer(np.diff(edges), weights / 2).ravel() @ self.slices_at(ages.ravel())

    def components(self, degree: int) -> np.ndarray:
        """[interval, slice] from slice values to a Legendre coefficient of unit mean square."""
        points, weights = _collocation(self.degree)
        polynomial = np.sqrt(2 * degree + 1) * legendre.Legendre.basis(degree)(2 * points - 1)
        rows = self._mirrored(np.tile(weights * polynomial, (self.intervals, 1)))
        return np.repeat(np.eye(self.intervals), self.degree, axis=1) * rows.ravel()

    def pulse(self, rate: float) -> np.ndarray:
        """[slice] a bump of height 1, as a mode of this rate makes between the ends."""
        if self.start:
            return np.sin(np.pi * np.minimum(self.ages / self.duration, 1))
        return 2 * rate * self.ages * np.exp(1 - 2 * rate * self.ages)

    def split(self, counts: np.ndarray) -> "TimeGrid":
        """The grid with intervals cut in two; those at an end are cut in three, `counts` times."""
        cuts = []
        for i in np.flatnonzero(counts):
            near, far = self.spans[i]
            steps = [np.sqrt(near * far)] if near else far / 3.0 ** np.arange(1, 2 * counts[i] + 1)
            sign, origin = 1 if self._origins[i] <= self.edges[i] else -1, self._origins[i]
            cuts += [origin + sign * step for step in steps if step > 1e-13 * origin]
        edges = np.union1d(self.edges, cuts)
        turn, start = map(int, edges.searchsorted([self.edges[self.turn], self.duration]))
        return replace(self, edges=tuple(map(float, edges)), turn=turn, start=start)

    def extended(self, factor: float) -> "TimeGrid":
        """The grid with one more interval, and a past so many times as long."""
        horizon = self.duration + factor * (self.horizon - self.duration)
        return replace(self, edges=(*self.edges, horizon))

    @cached_property
    def _runs_forward(self) -> np.ndarray:
        return (self.turn <= np.arange(self.intervals)) & (np.arange(self.intervals) < self.start)

    @cached_property
    def _origins(self) -> np.ndarray:
        """[interval] the age of the nearer end."""
        return self.duration * (np.add(self.edges[:-1], self.edges[1:]) > self.duration)

    def _mirrored(self, array: np.ndarray) -> np.ndarray:
        """An array [interval, slice, ...], from the order of each leg to that of age."""
        is_forward = self._runs_forward.reshape(-1, *[1] * (array.ndim - 1))
        return np.where(is_forward, array[:, ::-1], array)

    @cached_property
    def _knots(self) -> np.ndarray:
        """[interval, knot, row] from rows to the values at an interval's start and slices."""
        q, identity = self.degree, np.eye(self.slices + len(self.end_rows))
        to_end = _lagrange(np.append(0, _collocation(q)[0]), np.ones(1))[0]
        to_end = to_end.round(12)  # Radau's last point is the end, so that `rates` is banded
        own = self._mirrored(identity[1 : self.slices + 1].reshape(self.intervals, q, -1))
        knots = np.empty((self.intervals, q + 1, len(identity)))
        for row, leg in (
            (0, range(self.turn)),
            (-1, range(self.start - 1, self.turn - 1, -1)),
            (self.end_rows[-1], range(self.start, self.intervals)),
        ):
            first = identity[row]
            for interval in leg:
                knots[interval] = np.vstack([first, own[interval]])
                first = to_end @ knots[interval]
        return knots

    def _find(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each age's interval, and its place along the leg from 0 to 1; 2 beyond the horizon."""
        ages = np.minimum(ages, 2 * self.horizon)
        intervals = np.clip(np.searchsorted(self.edges, ages) - 1, 0, self.intervals - 1)
        local = (ages - np.array(self.edges)[intervals]) / np.diff(self.edges)[intervals]
        along = abs(np.minimum(local, 1) - self._runs_forward[intervals])
        return intervals, np.where(local > 1 + 1e-12, 2, along)


@dataclass(frozen=True)
class Cycle(TimeGrid):
    """A unit of time in a history that has no ends: one steady slice, or three for each frequency.

    Three phases of a period are enough to hold a small oscillation.
    """

    frequencies: tuple[float, ...] = ()

    @staticmethod
    def of(*frequencies: float) -> "Cycle":
        return Cycle((0.0, 1.0), 3 * len(frequencies) or 1, frequencies=frequencies)

    @property
    def has_past(self) -> bool:
        return False

    @cached_property
    def is_forward(self) -> np.ndarray:
        return np.ones(self.slices, dtype=bool)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.full(self.slices, 1 / self.slices)

    @cached_property
    def rates(self) -> np.ndarray:
        slopes = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / np.sqrt(3)
        periods = np.kron(np.diag(self.frequencies), slopes) if self.frequencies else [[0.0]]
        return np.pad(periods, [(0, 0), (1, 0)])

    def history_at(self, ages: np.ndarray) -> np.ndarray:
        return np.pad(self.slices_at(ages), [(0, 0), (1, 0)])

    def tamed(self, weights: np.ndarray, ages: np.ndarray, is_split: bool) -> np.ndarray:
        return weights  # it has no last moments

    def slices_at(self, ages: np.ndarray) -> np.ndarray:
        return np.tile(self.weights, (len(ages), 1))

    def pulse(self, rate: float) -> np.ndarray:
        return np.ones(self.slices)


@functools.cache
def _collocation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1] and their weights.

    Radau's damp at once whatever detail of the target is too fine for the interval, where
    Gauss's would ring. Degree 1 is the paper's midpoint rule, an order better than Radau's.
    """
    if degree == 1:
        return np.array([0.5]), np.ones(1)
    points = np.append((roots_jacobi(degree - 1, 1, 0)[0] + 1) / 2, 1)
    moments = np.eye(degree)[0]
    return points, np.linalg.solve(legendre.legvander(2 * points - 1, degree - 1).T, moments)


def _lagrange(knots: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """[point, knot] the Lagrange polynomials through the knots, or their derivatives."""
    coefficients = np.linalg.inv(legendre.legvander(2 * knots - 1, len(knots) - 1))
    return legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, scl=2)).T
