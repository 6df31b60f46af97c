"""Where a function jumps: across facets, which is well, or within cells, which are then cut."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ldf_fem.mesh.refinement import Edges, split_edges
from ldf_fem.mesh.simplices import SimplexMesh

_LEAST = 1e-7  # the least step that counts
_NUDGE = 1e-9  # into a cell, so that a jump along its side is not taken for one within
_MARGIN = {1: 1e-8, 2: 1e-4, 3: 1e-3}  # of an edge: a cut nearer to its end would leave a sliver
_SAMPLES, _MOST_SAMPLES = {1: 4000, 2: 48, 3: 16}, 1_000_000
_FLAT = 3e-8  # of a cell's diameter: how far a jump may be from a facet, and count as on it
_MOST_CUTS, _MOST_GROWTH = 6, 6
_MOST_SUSPECTS = 16  # on a segment; with more, it runs along a jump


class Signal(Protocol):
    """A function of cells and reference points, whose unit is a large change."""

    def __call__(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray: ...

    def bounds(
        self, mesh: SimplexMesh, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """On its values in boxes [box, axis], if there are any."""


class Plain:
    """A function of position as a signal, which is only sampled."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def __call__(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._function(mesh.positions(cells, points))

    def bounds(
        self, mesh: SimplexMesh, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        return None


def jumps_across(mesh: SimplexMesh, signal: Signal) -> np.ndarray:
    """[cell, corner] whether it jumps across the opposite facet, in that facet's middle."""
    corners = mesh.dimension + 1
    middles = _nudged((1 - np.eye(corners)) / mesh.dimension)[:, 1:]
    cells = np.arange(len(mesh.cells)).repeat(corners)
    values, facets = (
        signal(mesh, cells, np.tile(middles, (len(mesh.cells), 1))),
        mesh.facets.ravel(),
    )
    means = np.bincount(facets, values) / np.bincount(facets)
    return (np.abs(values - means[facets]) > 100 * _LEAST).reshape(-1, corners)


def cut_at_jumps(mesh: SimplexMesh, signal: Signal) -> SimplexMesh:
    """The mesh with a vertex wherever an edge crosses a jump. Flat ones are then on its facets."""
    once = split_edges(mesh, *crossings(mesh, signal))
    return flat_cut(once, signal, crossings) or once


def flat_cut(
    mesh: SimplexMesh, signal: Signal, find: Callable[..., tuple[np.ndarray, np.ndarray]]
) -> SimplexMesh | None:
    """A mesh that was cut once, cut until all jumps are on facets; None if they are curved.

    In a cell that held several, the edges that one cut adds may cross another.
    """
    most = _MOST_GROWTH * len(mesh.cells)
    for _ in range(_MOST_CUTS):
        depths = misplaced(mesh, signal) * mesh.volumes / mesh.diameters**mesh.dimension
        if depths.max() < _FLAT:
            return mesh
        ends, fractions = find(mesh, signal, _FLAT)
        if not len(ends) or len((mesh := split_edges(mesh, ends, fractions)).cells) > most:
            break
    return None


def crossings(
    mesh: SimplexMesh, signal: Signal, margin: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The edges [crossing, end] that cross a jump, and how far along."""
    edges, identity = Edges(mesh), np.eye(mesh.dimension + 1)
    cells, sides = np.divmod(np.unique(edges.of_cell, return_index=True)[1], len(edges.corners))
    starts, ends = identity[edges.corners[sides].T]
    crossed, fractions, _ = jumps_along(mesh, signal, cells, _nudged(starts), _nudged(ends))
    # Once more on the edges themselves, since a thin layer would feel the nudge.
    lines = _Segments(mesh, signal, cells[crossed], starts[crossed], ends[crossed])
    again, truer, _ = lines.jumps(
        np.arange(len(crossed)), np.clip(fractions + np.c_[[-20, 20]] * _NUDGE, 0, 1), 24
    )
    fractions[again] = truer
    is_clear = np.abs(fractions - 0.5) < 0.5 - (margin or _MARGIN[mesh.dimension])
    is_clear &= mesh.diameters[cells[crossed]] > 1e-7 * mesh.extent
    return edges.ends[crossed[is_clear]], fractions[is_clear]


def misplaced(mesh: SimplexMesh, signal: Signal) -> np.ndarray:
    """[cell] about the fraction of it that lies beyond a jump, times that jump if it is small."""
    corners, count = mesh.dimension + 1, len(mesh.cells)
    cells = np.arange(count).repeat(corners)
    middles, apexes = (
        np.tile(_nudged(a), (count, 1))
        for a in ((1 - np.eye(corners)) / mesh.dimension, np.eye(corners))
    )
    crossed, t, sizes = jumps_along(mesh, signal, cells, middles, apexes)
    beyond = np.minimum(mesh.dimension * t, (1 - t) ** mesh.dimension)
    parts = np.zeros(count)
    np.maximum.at(parts, cells[crossed], beyond * np.minimum(sizes, 2))
    return parts


def jumps_along(
    mesh: SimplexMesh, signal: Signal, cells: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For segments between barycentric points of cells: each jump's segment, place and size."""

    lines = _Segments(mesh, signal, cells, starts, ends)
    t = np.linspace(0, 1, max(min(_SAMPLES[mesh.dimension], _MOST_SAMPLES // len(cells)), 4))
    values = lines.values(np.arange(len(cells)).repeat(len(t)), np.tile(t, len(cells))).reshape(
        -1, len(t)
    )
    rises = np.diff(values)
    beside = np.pad(rises, [(0, 0), (1, 1)], "reflect")
    # Against the slope on either side, so that a small jump on a large slope shows too.
    oddness = np.minimum(np.abs(rises - beside[:, :-2]), np.abs(rises - beside[:, 2:]))
    is_odd = (oddness > _LEAST + 0.02 * np.abs(rises)) | (
        np.abs(rises) > _LEAST + 3 * np.minimum(np.abs(beside[:, :-2]), np.abs(beside[:, 2:]))
    )
    # Each step that is odd, or hides something, is parted at whatever has been found in it.
    found, where = lines.hidden(t, values)
    is_odd[found, np.searchsorted(t, where) - 1] = True
    segments, steps = np.nonzero(is_odd)
    lows, highs = (np.append(t[steps + side], where) for side in (0, 1))
    segments = np.append(segments, found)
    places = np.array([side[np.lexsort((side, segments))] for side in (lows, highs)])
    return lines.jumps(np.sort(segments), places, 42)


class _Segments:
    """A signal along segments between barycentric points of cells."""

    def __init__(
        self,
        mesh: SimplexMesh,
        signal: Signal,
        cells: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
    ) -> None:
        self._mesh, self._signal, self._cells = mesh, signal, cells
        self._starts, self._steps = starts[:, 1:], (ends - starts)[:, 1:]

    def values(self, segments: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._signal(self._mesh, *self._places(segments, t)) if len(t) else t

    def jumps(
        self, segments: np.ndarray, places: np.ndarray, halvings: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the brackets [side, bracket], those that hold a jump: its segment, place and size."""
        heights = np.array([self.values(segments, side) for side in places])
        for _ in range(halvings):
            kept = np.abs(heights[1] - heights[0]) > _LEAST
            segments, places, heights = segments[kept], places[:, kept], heights[:, kept]
            middle = self.values(segments, places.mean(axis=0))
            nearer = np.abs(heights - middle).argmin(axis=0), np.arange(len(segments))
            places[nearer], heights[nearer] = places.mean(axis=0), middle
        return segments, places.mean(axis=0), np.abs(heights[1] - heights[0])

    def hidden(self, t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The segments and places of what lies beyond the [segment, t] samples on either side.

        On a smooth signal the bounds' excess over the samples halves with the step. Where it stays,
        halving goes on until a sample shows why.
        """
        segments, steps = np.indices((len(values), len(t) - 1)).reshape(2, -1)
        places, heights = t[steps + np.c_[[0, 1]]], values[segments, steps + np.c_[[0, 1]]]
        before, found = np.zeros(len(steps)), [(segments[:0], t[:0])]
        while len(segments) and np.ptp(places[:, 0]) > 1e-11:
            excess = self._excess(segments, places, heights)
            kept = excess > np.maximum(100 * _LEAST, np.minimum(0.7 * before, 1))
            kept &= (np.bincount(segments, kept)[segments] <= _MOST_SUSPECTS) | (before == 0)
            if not kept.any():
                break
            segments, places, heights = segments[kept], places[:, kept], heights[:, kept]
            middle = places.mean(axis=0)
            height = self.values(segments, middle)
            is_new = (height < heights.min(axis=0) - _LEAST) | (
                height > heights.max(axis=0) + _LEAST
            )
            found.append((segments[is_new], middle[is_new]))
            segments, before = np.tile(segments, 2), np.tile(excess[kept], 2)
            places = np.hstack([[places[0], middle], [middle, places[1]]])
            heights = np.hstack([[heights[0], height], [height, heights[1]]])
        return np.concatenate([part[0] for part in found]), np.concatenate(
            [part[1] for part in found]
        )

    def _excess(self, segments: np.ndarray, places: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """How far the bounds between two places reach beyond the heights there."""
        first, last, middle = (
            self._mesh.positions(*self._places(segments, t)) for t in (*places, places.mean(axis=0))
        )
        bulges = np.abs(2 * middle - first - last)
        box = np.minimum(first, last) - bulges, np.maximum(first, last) + bulges
        if (bounds := self._signal.bounds(self._mesh, self._cells[segments], *box)) is None:
            return np.zeros(len(segments))
        return np.maximum(heights.min(axis=0) - bounds[0], bounds[1] - heights.max(axis=0))

    def _places(self, segments: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._cells[segments], self._starts[segments] + t[:, None] * self._steps[segments]


def _nudged(weights: np.ndarray) -> np.ndarray:
    return weights + _NUDGE * (1 / weights.shape[-1] - weights)
