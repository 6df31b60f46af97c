"""Density profiles given as data: tables of points, matrices and arrays."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from ldf_fem.errors import InputError
from ldf_fem.files.columns import read_columns
from ldf_fem.files.grids import Grid, around, on_grid
from ldf_fem.files.matrices import read_matrix, read_npy
from ldf_fem.files.text import read_text
from ldf_fem.quadrature.overlay import DataCells

# Printed coordinates are rounded, so a point just outside the table is moved inside, by the least
# of these fractions of its distance from the centre. The last allows for six significant digits.
_NUDGES = (1e-12, 1e-9, 1e-7, 1e-6, 1e-5)
_SAME_VALUE = 1e-9  # of the largest value
_LARGE_GRID = 20_000  # points, beyond which Qhull would take longer than the solve
_MOST_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Table:
    """A profile from data. Picklable; nothing here is collective.

    Attributes:
        path: The file it came from.
        points: The coordinates, of shape (n, dimension). In 1d they ascend, and repeat at a jump.
        values: The densities.
        data_cells: The simplices within which it is linear.
    """

    path: str
    points: np.ndarray
    values: np.ndarray
    data_cells: DataCells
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
            if not (outside := np.isnan(values)).any():
                break
            moved = queries[outside] + nudge * (self._centre - queries[outside])
            values[outside] = self._interpolate(moved).ravel()
        if np.isnan(values).any():
            point = ", ".join(f"{c:.7g}" for c in queries[np.isnan(values)][0])
            span = " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in self.points.T)
            raise InputError(
                f"{self.path} does not cover the point ({point}) of the domain. Its points, within "
                f"{span}, must surround the whole domain, in the same unit of length. If "
                'they are the centres of cells, give sampling = "cells"'
            )
        return values


def read_table(
    path: str | os.PathLike[str],
    dimension: int,
    sampling: str | None = None,
    box: np.ndarray | None = None,
) -> Table:
    """Read the columns x[, y[, z]], rho, or a matrix, from a text or .npy file. Not collective.

    Args:
        sampling: "cells" or "points". Columns are points unless it says otherwise.
        box: [end, axis] the domain's bounding box, over which a matrix lies.

    Raises:
        InputError: If the file is unreadable, malformed or ambiguous.
    """
    text = None if Path(path).suffix.lower() == ".npy" else read_text(path)
    try:
        array = read_npy(path) if text is None else read_matrix(text, dimension, box)
        if array is not None and box is not None:
            return array_table(str(path), array, sampling, box)
        return _from_rows(str(path), *read_columns(text or "", dimension), sampling, box)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def checked_sampling(sampling: object) -> None:
    if sampling not in (None, "cells", "points"):
        raise InputError(f'sampling must be "cells" or "points", not {sampling!r}')


def array_table(name: str, array: np.ndarray, sampling: str | None, box: np.ndarray) -> Table:
    """The profile of an array [z, y, x] over a box, or of one whose columns are x, …, rho."""
    d = box.shape[1]
    if array.dtype.kind not in "fiub" or not array.size or np.ma.is_masked(array):
        raise InputError(f"the array must be full of real numbers, not of {array.dtype} or masked")
    array = np.asarray(array, dtype=float)
    for place in np.argwhere(~np.isfinite(array))[:1].tolist():
        raise InputError(f"the value at {place} is {array[*place]}; give a density everywhere")
    array = array if array.ndim == d else array.squeeze()
    is_long = (
        array.ndim == 2 and array.shape[1] <= _MOST_COLUMNS and len(array) > 10 * array.shape[1]
    )
    if array.ndim == 2 and array.shape[1] == d + 1 and (d != 2 or is_long):
        return _from_rows(name, array, np.arange(len(array)) + 1, sampling, box)
    if array.ndim != d:
        axes = ", ".join("xyz"[:d][::-1])
        raise InputError(f"a {d}d domain needs an array [{axes}], not one of shape {array.shape}")
    if sampling is None:
        raise InputError(
            f'it is a matrix of shape {array.shape}, so give sampling: "cells" if each value fills '
            'its cell of a regular grid, or "points" if the first and last lie on the sides'
        )
    if sampling == "points" and min(array.shape) < 2:
        raise InputError('sampling = "points" needs two values or more along each axis')
    counts = np.array(array.shape[::-1]) + (sampling == "cells")
    lines = tuple(np.linspace(low, high, n) for low, high, n in zip(*box, counts, strict=True))
    grid = Grid(lines, np.ascontiguousarray(array.T))
    if sampling == "cells" or array.size > _LARGE_GRID:
        table = _gridded(name, grid)
    else:
        rows = np.column_stack([grid.data_cells().vertices, grid.values.ravel()])
        table = _from_rows(name, rows, np.arange(len(rows)), sampling, box)
    # It covers the domain by definition, though another mesh of that may reach a little further.
    return replace(table, _interpolate=partial(_within, box, table._interpolate))


def _within(box: np.ndarray, interpolate: Callable, x: np.ndarray) -> np.ndarray:
    return interpolate(np.clip(x, box[0], box[1]))


def _from_rows(
    name: str, rows: np.ndarray, lines: np.ndarray, sampling: str | None, box: np.ndarray | None
) -> Table:
    points, values = rows[:, :-1], rows[:, -1]
    if points.shape[1] == 1 and points.min() == points.max():
        raise InputError(
            "a profile needs at least two different values of x; "
            "a single column of values needs decimal points, not commas"
        )
    if sampling == "cells":
        return _gridded(name, around(on_grid(points, values), box))
    if points.shape[1] == 1:
        return _along_line(name, points, values, lines)
    grid = on_grid(points, values) if len(rows) > _LARGE_GRID else None
    return _gridded(name, grid) if grid else _scattered(name, points, values, lines)


def _gridded(name: str, grid: Grid) -> Table:
    cells = grid.data_cells()
    return Table(name, cells.vertices, grid.values, cells, cells.vertices.mean(axis=0), grid)


def _along_line(path: str, points: np.ndarray, values: np.ndarray, lines: np.ndarray) -> Table:
    x = points[:, 0]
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
    cells = DataCells(x[:, None], np.arange(len(x) - 1)[:, None] + [0, 1], 1)
    return Table(path, x[:, np.newaxis], values, cells, (x[:1] + x[-1:]) / 2, interpolate)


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
    return Table(path, points, values, DataCells(points, mesh.simplices, 1), centre, interpolate)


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
