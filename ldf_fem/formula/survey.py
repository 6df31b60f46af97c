"""Decides numerically whether a formula in one variable is positive, constant or concave.

Samples span eighty decades, so that no unit is preferred, and interval bounds show what lies
between them and how much of each value is rounding.
"""

import numpy as np

from ldf_fem.formula.formula import Formula
from ldf_fem.formula.intervals import Interval
from ldf_fem.formula.tree import evaluate

_MAGNITUDES = 10.0 ** (np.arange(-640, 641) / 16)
_RESOLUTION = 4 * np.finfo(float).eps
_ACCURACY = 1e-6
_PARTS = 32  # into which a doubtful cell is cut
_CUTS = 12  # enough to reach the spacing of floats
_MOST_CELLS = 32


class Survey:
    """A formula in `variable`, sampled strictly between `low` and `high`."""

    def __init__(self, formula: Formula, variable: str, low: float, high: float) -> None:
        self._formula = formula
        self._variable = variable
        self._points = _sample_points(low, high)
        self._values = self._evaluate(self._points)
        self._low, self._high = self._bounds_around(self._points)
        with np.errstate(all="ignore"):
            self._accurate = self._high - self._low < _ACCURACY * self._low

    def point_not_positive(self) -> float | None:
        """A point at which the formula is not positive and finite, if one can be found.

        Towards either end, values lost to rounding, overflow or underflow do not count.
        """
        points, accurate = self._points, np.flatnonzero(self._accurate)
        if accurate.size == 0:
            return _plainest(points)
        if (negative := self._high < 0).any():
            return _plainest(points[negative])
        first, last = accurate[0], accurate[-1]
        # Two samples on each side show how accuracy ends; the first may sit right on a zero.
        for index in (first - 1, first - 2, last + 1, last + 2):
            if 0 <= index < points.size and not self._lost_to_arithmetic(index):
                return float(points[index])
        return self._search(points[first : last + 1])

    def is_constant(self) -> bool:
        """Whether the formula surely has one value throughout."""
        return bool(self._low.max() <= self._high.min()) and self._is_resolved()

    def is_concave(self) -> bool:
        """Whether the formula's slope surely never rises."""
        steps = np.diff(self._points)
        with np.errstate(all="ignore"):
            least = (self._low[1:] - self._high[:-1]) / steps
            most = (self._high[1:] - self._low[:-1]) / steps
        return bool(np.all(least <= np.minimum.accumulate(most))) and self._is_resolved()

    def _search(self, points: np.ndarray) -> float | None:
        """Look for a zero or a pole by cutting up the cells whose bounds allow one."""
        grid = points[np.newaxis]
        for _ in range(_CUTS):
            failed = ~(_is_positive(self._bounds_around(grid)) & (self._evaluate(grid) > 0))
            if failed.any():
                return _plainest(grid[failed])
            left, right = grid[:, :-1].ravel(), grid[:, 1:].ravel()
            doubtful = ~_is_positive(self._bounds(left, right))
            if not doubtful.any():
                break
            left, right = left[doubtful], right[doubtful]
            lowest = np.argsort(self._evaluate((left + right) / 2))[:_MOST_CELLS]
            grid = np.linspace(left[lowest], right[lowest], _PARTS + 1, axis=1)
        return None

    def _lost_to_arithmetic(self, index: int) -> bool:
        if np.isfinite(self._values[index]) and self._high[index] > 0:
            return True
        try:
            with np.errstate(all="ignore", over="raise", under="raise"):
                evaluate(self._formula.tree, {self._variable: self._points[index]})
        except FloatingPointError:
            return True
        return False

    def _is_resolved(self) -> bool:
        """Whether no spike hides between accurate samples.

        Bounds on a cell overshoot the values at its ends. On smaller cells they overshoot less,
        unless the formula really goes there.
        """
        points = self._points[self._accurate]
        coarse, fine = (
            self._overshoot(np.linspace(points[:-1], points[1:], parts + 1)) for parts in (1, 4)
        )
        allowed = coarse / 2 + _ACCURACY * self._evaluate(points[1:])
        return bool(np.isfinite(self._values).all() and np.all(fine < allowed))

    def _overshoot(self, grid: np.ndarray) -> np.ndarray:
        values = self._evaluate(grid)
        low, high = self._bounds(grid[:-1], grid[1:])
        with np.errstate(all="ignore"):
            return (high - low - np.abs(np.diff(values, axis=0))).max(axis=0)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return self._formula.evaluate({self._variable: points})

    def _bounds(self, left: np.ndarray, right: np.ndarray) -> Interval:
        return self._formula.bounds({self._variable: (left, right)})

    def _bounds_around(self, points: np.ndarray) -> Interval:
        """Bounds that reach the neighbouring floats, since a zero may lie between two."""
        margin = _RESOLUTION * np.abs(points)
        return self._bounds(points - margin, points + margin)


def _sample_points(low: float, high: float) -> np.ndarray:
    """Points that close in geometrically on zero, on both ends and on infinity."""
    groups = [-_MAGNITUDES, np.zeros(1), _MAGNITUDES]
    for end, inward in ((low, 1), (high, -1)):
        if np.isfinite(end):
            groups.append(end + inward * _MAGNITUDES[1e-12 * abs(end) < _MAGNITUDES])
    if np.isfinite(high - low):
        groups.append(np.linspace(low, high, 1025))
    points = np.unique(np.concatenate(groups))
    distinct = np.diff(points, append=np.inf) > _RESOLUTION * np.abs(points)
    return points[distinct & (low < points) & (points < high)]


def _is_positive(bounds: Interval) -> np.ndarray:
    return (bounds[0] > 0) & (bounds[1] < np.inf)


def _plainest(points: np.ndarray) -> float:
    """The point that reads best in a message: the nearest to 1 in magnitude."""
    return float(points[np.argmin(np.abs(np.log(np.abs(points) + _MAGNITUDES[0])))])
