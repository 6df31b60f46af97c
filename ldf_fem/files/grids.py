"""Values on a grid: each fills its cell, or they are linear between its points."""

import itertools
from dataclasses import dataclass

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.quadrature.overlay import DataCells

_EVEN = 0.02  # of the spacing: how far rounding may have moved a printed coordinate


@dataclass(frozen=True, eq=False)
class Grid:
    """A function of positions [point, axis], which is NaN beyond the grid.

    Attributes:
        lines: For each axis, the ascending coordinates of the cells' sides.
        values: [x, y, z] for each cell, or else for each corner.
    """

    lines: tuple[np.ndarray, ...]
    values: np.ndarray

    @property
    def fills_cells(self) -> bool:
        return len(self.values) < len(self.lines[0])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        first, parts, strides = np.zeros(len(x), dtype=np.int64), [], _strides(self.values.shape)
        for lines, axis, stride in zip(self.lines, x.T, strides, strict=True):
            place = np.interp(axis, lines, np.arange(len(lines)), np.nan, np.nan)
            cell = np.fmin(place, len(lines) - 2).astype(np.int64)
            first += stride * cell
            parts.append(place - cell)
        flat = self.values.ravel()
        values = flat[first] + 0 * sum(parts)
        # Within a cell, the simplices of `data_cells` follow the axes in the order of the parts.
        for axis, part in enumerate(() if self.fills_cells else parts):
            ahead = (other > part if i > axis else other >= part for i, other in enumerate(parts))
            end = first + sum(
                stride * is_ahead for stride, is_ahead in zip(strides, ahead, strict=True)
            )
            values += part * (flat[end] - flat[np.maximum(end - strides[axis], 0)])
        return values

    def data_cells(self) -> DataCells:
        shape = tuple(map(len, self.lines))
        vertices = np.stack(np.meshgrid(*self.lines, indexing="ij"), axis=-1).reshape(
            -1, len(shape)
        )
        firsts = (
            np.arange(len(vertices)).reshape(shape)[(slice(-1),) * len(shape)].reshape(-1, 1, 1)
        )
        paths = np.array(
            [np.cumsum([0, *steps]) for steps in itertools.permutations(_strides(shape))]
        )
        return DataCells(
            vertices, (firsts + paths).reshape(-1, len(shape) + 1), 1 - self.fills_cells
        )


def on_grid(points: np.ndarray, values: np.ndarray) -> Grid | None:
    """The grid that the points make up, in any order, if they do."""
    lines, places = zip(*(np.unique(axis, return_inverse=True) for axis in points.T), strict=True)
    shape = tuple(map(len, lines))
    if np.prod(shape, dtype=float) != len(points) or min(shape) < 2:
        return None
    array = np.full(shape, np.nan)
    array[places] = values
    return None if np.isnan(array).any() else Grid(lines, array)


def around(centres: Grid | None, box: np.ndarray | None) -> Grid:
    """The cells with these centres. Sides that miss the domain's `box` by rounding move to it."""
    if centres is None or not all(map(_is_even, centres.lines)):
        raise InputError('with sampling = "cells" the points must be the centres of a regular grid')
    lines = []
    for axis, middle in enumerate(centres.lines):
        half = np.ptp(middle) / (len(middle) - 1) / 2
        ends = middle[[0, -1]] + [-half, half]
        if box is not None:
            ends = np.where(abs(ends - box[:, axis]) < _EVEN * half, box[:, axis], ends)
        lines.append(np.linspace(ends[0], ends[1], len(middle) + 1))
    return Grid(tuple(lines), centres.values)


def _is_even(lines: np.ndarray) -> bool:
    even, spacing = np.linspace(lines[0], lines[-1], len(lines), retstep=True)
    return bool(np.abs(lines - even).max() < _EVEN * spacing)


def _strides(shape: tuple[int, ...]) -> list[int]:
    return [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
