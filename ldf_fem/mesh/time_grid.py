"""Piecewise polynomial histories, collocated on intervals that shrink toward t = 0."""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi


@dataclass(frozen=True)
class TimeGrid:
    """Intervals of age, −t, each with `degree` collocation times: the slices.

    A history is given by rows: first the final profile, then each slice, latest first. It is
    continuous, and of this degree on each interval. A quantity known on the slices alone is
    one degree lower, and may jump between intervals.

    Attributes:
        edges: The ages that bound the intervals, ascending from 0 to the horizon.
    """

    edges: tuple[float, ...]
    degree: int

    @staticmethod
    def graded(horizon: float, intervals: int, degree: int, steeper: float = 1) -> "TimeGrid":
        """Intervals that grow geometrically with age."""
        # Measured: higher degrees bear a steeper grading.
        longest_to_shortest = 25 * degree**1.25 * steeper
        growth = np.expm1(np.log(longest_to_shortest) * np.linspace(0, 1, intervals + 1))
        return TimeGrid(tuple(map(float, horizon * growth / growth[-1])), degree)

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def slices(self) -> int:
        return self.intervals * self.degree

    @property
    def horizon(self) -> float:
        return self.edges[-1]

    @cached_property
    def ages(self) -> np.ndarray:
        """The age of each slice."""
        starts, lengths = np.array(self.edges[:-1]), np.diff(self.edges)
        return (starts[:, None] + np.outer(lengths, _collocation(self.degree)[0])).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """Each slice's weight in an integral over time."""
        return np.outer(np.diff(self.edges), _collocation(self.degree)[1]).ravel()

    @cached_property
    def rates(self) -> np.ndarray:
        """[slice, row] the matrix from a history's rows to ∂ₜρ on the slices."""
        points = _collocation(self.degree)[0]
        slopes = _lagrange(np.append(0, points), points, derivative=1)
        return np.vstack(
            [-slopes @ rows / h for rows, h in zip(self._knots, np.diff(self.edges), strict=True)]
        )

    @cached_property
    def _knots(self) -> np.ndarray:
        """[interval, knot, row] from rows to the values at an interval's start and its slices."""
        q, identity = self.degree, np.eye(self.slices + 1)
        to_end = _lagrange(np.append(0, _collocation(q)[0]), np.ones(1))[0]
        to_end = to_end.round(12)  # Radau's last point is the end, so that `rates` is banded
        knots, start = [], identity[0]
        for interval in range(self.intervals):
            knots.append(np.vstack([start, identity[1 + interval * q :][:q]]))
            start = to_end @ knots[-1]
        return np.array(knots)

    def history_at(self, ages: np.ndarray) -> np.ndarray:
        """[age, row] the matrix from a history's rows to its values; zero beyond the horizon."""
        intervals, local = self._find(ages)
        shapes = _lagrange(np.append(0, _collocation(self.degree)[0]), local)
        return np.einsum("ak,akr->ar", shapes * (local <= 1)[:, None], self._knots[intervals])

    def slices_at(self, ages: np.ndarray) -> np.ndarray:
        """[age, slice] the matrix from values on the slices to values at these ages."""
        intervals, local = self._find(ages)
        matrix = np.zeros((len(ages), self.intervals, self.degree))
        shapes = _lagrange(_collocation(self.degree)[0], local)
        matrix[np.arange(len(ages)), intervals] = shapes * (local <= 1)[:, None]
        return matrix.reshape(len(ages), self.slices)

    def weights_before(self, age: float) -> np.ndarray:
        """Each slice's weight in an integral over the times before −age."""
        edges = np.maximum(self.edges, age)
        earlier = TimeGrid(tuple(edges), self.degree)
        return earlier.weights @ self.slices_at(earlier.ages)

    def components(self, degree: int) -> np.ndarray:
        """[interval, slice] from slice values to a Legendre coefficient of unit mean square."""
        points, weights = _collocation(self.degree)
        polynomial = np.sqrt(2 * degree + 1) * legendre.Legendre.basis(degree)(2 * points - 1)
        return np.kron(np.eye(self.intervals), weights * polynomial)

    def split(self, chosen: np.ndarray) -> "TimeGrid":
        """The grid with these intervals cut in two; the last in time is cut in three."""
        starts, ends = np.array(self.edges[:-1]), np.array(self.edges[1:])
        cuts = list(np.sqrt(starts * ends)[chosen[chosen > 0]])
        if 0 in chosen:
            cuts += [ends[0] / 9, ends[0] / 3]
        return TimeGrid(tuple(sorted(map(float, [*self.edges, *cuts]))), self.degree)

    def extended(self, factor: float) -> "TimeGrid":
        """The grid with one more interval, and a horizon so many times as long."""
        return TimeGrid((*self.edges, factor * self.horizon), self.degree)

    def _find(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The interval of each age, and its place there from 0 to 1; 2 beyond the horizon."""
        ages = np.minimum(ages, 2 * self.horizon)
        intervals = np.clip(np.searchsorted(self.edges, ages) - 1, 0, self.intervals - 1)
        local = (ages - np.array(self.edges)[intervals]) / np.diff(self.edges)[intervals]
        return intervals, np.where(local > 1 + 1e-12, 2, np.minimum(local, 1))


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
