"""Density profiles given as tables of points, linear in between."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from ldf_fem.errors import InputError
from ldf_fem.files.columns import read_columns
from ldf_fem.files.text import read_text

# Printed coordinates are rounded, so a point just outside the table is moved inside, by the least
# of these fractions of its distance from the centre. The last allows for six significant digits.
_NUDGES = (1e-12, 1e-9, 1e-7, 1e-6, 1e-5)
_SAME_VALUE = 1e-9  # of the largest value


@dataclass(frozen=True, eq=False)
class Table:
    """A profile that is linear between its points. Picklable; nothing here is collective.

    Attributes:
        path: The file it came from.
        points: The coordinates, of shape (n, dimension). In 1d they ascend, and repeat at a jump.
        values: The density at each point.
    """

    path: str
    points: np.ndarray
    values: np.ndarray
    _centre: np.ndarray
    _interpolate: Callable[[np.ndarray], np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The density at points of shape (3, n).

        Raises:
            InputError: If a point lies outside the convex hull of the table's points.
        """
        queries = np.asarray(x, dtype=float)[: self.points.shape[1]].T
        values = self._interpolate(queries).ravel()
        for nudge in _NUDGES:
            outside = np.isnan(values)
            moved = queries[outside] + nudge * (self._centre - queries[outside])
            values[outside] = self._interpolate(moved).ravel()
        if np.isnan(values).any():
            point = ", ".join(f"{c:.7g}" for c in queries[np.isnan(values)][0])
            span = " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in self.points.T)
            raise InputError(
                f"{self.path} does not cover the point ({point}) of the domain. Its points, within "
                f"{span}, must surround the whole domain, in the same unit of length"
            )
        return values


def read_table(path: str | os.PathLike[str], dimension: int) -> Table:
    """Read the columns x[, y[, z]], rho from a text file. Not collective.

    Raises:
        InputError: If the file is unreadable, malformed or ambiguous.
    """
    text = read_text(path)
    try:
        rows, lines = read_columns(text, dimension)
        build = _along_line if dimension == 1 else _scattered
        return build(str(path), rows[:, :-1], rows[:, -1], lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _along_line(path: str, points: np.ndarray, values: np.ndarray, lines: np.ndarray) -> Table:
    x = points[:, 0]
    if x.min() == x.max():
        raise InputError("a profile needs at least two different values of x")
    is_sorted = np.all(np.diff(x) >= 0) or np.all(np.diff(x) <= 0)
    # Reading a descending file backwards keeps the two sides of each jump in place.
    order = np.arange(x.size)[:: 1 if x[0] <= x[-1] else -1]
    order = order[np.argsort(x[order], kind="stable")]
    repeated = (np.diff(x[order]) == 0) & ~_differ(values, order[:-1], order[1:])
    order = order[np.append(True, ~repeated)]

    gap = 2 if is_sorted else 1
    for i in np.flatnonzero(x[order[gap:]] == x[order[:-gap]]):
        raise InputError(
            _conflict(lines[order[i]], lines[order[i + gap]])
            + "; a jump is two rows with the same x, in a file sorted by x"
        )
    x, values = x[order], values[order]
    interpolate: Callable = partial(np.interp, xp=x, fp=values, left=np.nan, right=np.nan)
    return Table(path, x[:, np.newaxis], values, (x[:1] + x[-1:]) / 2, interpolate)


def _scattered(path: str, points: np.ndarray, values: np.ndarray, lines: np.ndarray) -> Table:
    # A grid has many Delaunay triangulations. Sorting makes the choice independent of row order,
    # and rounding makes it independent of the unit of length.
    order = np.lexsort(points.T)
    points, values, lines = points[order], values[order], lines[order]
    origin, size = points.min(axis=0), np.ptp(points, axis=0).max() or 1.0
    try:
        mesh = Delaunay(((points - origin) / size).round(13))
    except QhullError:
        flat = "on one line" if points.shape[1] == 2 else "in one plane"
        raise InputError(f"the points all lie {flat}, so they cannot cover the domain") from None

    dropped, _, kept = mesh.coplanar.T
    for i in np.flatnonzero(_differ(values, dropped, kept)):
        raise InputError(_conflict(lines[dropped[i]], lines[kept[i]]))

    corners = mesh.points[mesh.simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    centre = origin + size * np.average(corners.mean(axis=1), axis=0, weights=volumes)
    interpolate = partial(_interpolate_scattered, LinearNDInterpolator(mesh, values), origin, size)
    return Table(path, points, values, centre, interpolate)


def _interpolate_scattered(
    interpolator: LinearNDInterpolator, origin: np.ndarray, size: float, queries: np.ndarray
) -> np.ndarray:
    scaled = (queries - origin) / size
    # SciPy walks from each point's simplex to the next one's, so neighbours should follow on.
    count, dimension = interpolator.points.shape
    order = np.lexsort(np.floor(scaled * count ** (1 / dimension)).T)
    values = np.empty(len(queries))
    values[order] = interpolator(scaled[order])
    return values


def _differ(values: np.ndarray, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.abs(values[these] - values[those]) > _SAME_VALUE * np.abs(values).max()


def _conflict(*lines: int) -> str:
    return f"lines {min(lines)} and {max(lines)} give different densities at the same point"
