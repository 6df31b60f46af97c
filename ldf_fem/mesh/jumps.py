"""Where a function jumps: across facets, which is well, or within cells, which are then cut."""

from collections.abc import Callable

import numpy as np

from ldf_fem.mesh.refinement import Edges, split_edges
from ldf_fem.mesh.simplices import SimplexMesh

type Signal = Callable[[SimplexMesh, np.ndarray, np.ndarray], np.ndarray]  # of cells and points

_LEAST = 1e-7  # the least step that counts, in a signal whose unit is a large change
_NUDGE = 1e-9  # into a cell, so that a jump along its side is not taken for one within
_MARGIN = {1: 1e-8, 2: 1e-4, 3: 1e-3}  # of an edge: a cut nearer to its end would leave a sliver
_SAMPLES, _MOST_SAMPLES = {1: 4000, 2: 48, 3: 16}, 1_000_000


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
    """The mesh with a vertex wherever an edge crosses a jump. A flat one is then on its facets."""
    return split_edges(mesh, *crossings(mesh, signal))


def crossings(
    mesh: SimplexMesh, signal: Signal, margin: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The edges [crossing, end] that cross a jump, and how far along."""
    edges, identity = Edges(mesh), np.eye(mesh.dimension + 1)
    cells, sides = np.divmod(np.unique(edges.of_cell, return_index=True)[1], len(edges.corners))
    starts, ends = (_nudged(identity[corner]) for corner in edges.corners[sides].T)
    crossed, fractions, _ = jumps_along(mesh, signal, cells, starts, ends)
    fractions = fractions + _NUDGE * (0.5 - fractions) * (mesh.dimension == 1)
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

    def at(segments: np.ndarray, t: np.ndarray) -> np.ndarray:
        weights = starts[segments] + t[:, None] * (ends - starts)[segments]
        return signal(mesh, cells[segments], weights[:, 1:])

    t = np.linspace(0, 1, max(min(_SAMPLES[mesh.dimension], _MOST_SAMPLES // len(cells)), 4))
    values = at(np.arange(len(cells)).repeat(len(t)), np.tile(t, len(cells))).reshape(-1, len(t))
    rises = np.diff(values)
    beside = np.pad(rises, [(0, 0), (1, 1)], "reflect")
    # Against the slope on either side, so that a small jump on a large slope shows too.
    oddness = np.minimum(np.abs(rises - beside[:, :-2]), np.abs(rises - beside[:, 2:]))
    is_odd = (oddness > _LEAST + 0.02 * np.abs(rises)) | (
        np.abs(rises) > _LEAST + 3 * np.minimum(np.abs(beside[:, :-2]), np.abs(beside[:, 2:]))
    )
    segments, steps = np.nonzero(is_odd)
    places, heights = t[steps + np.c_[[0, 1]]], values[segments, steps + np.c_[[0, 1]]]
    for _ in range(42):
        kept = np.abs(heights[1] - heights[0]) > _LEAST
        segments, places, heights = segments[kept], places[:, kept], heights[:, kept]
        middle = at(segments, places.mean(axis=0)) if len(segments) else heights[0]
        nearer = np.abs(heights - middle).argmin(axis=0), np.arange(len(segments))
        places[nearer], heights[nearer] = places.mean(axis=0), middle
    return segments, places.mean(axis=0), np.abs(heights[1] - heights[0])


def _nudged(weights: np.ndarray) -> np.ndarray:
    return weights + _NUDGE * (1 / weights.shape[-1] - weights)
