"""A run of edges in the plane as a few lines and Bézier curves. Points are complex numbers.

A finely divided curve is best replaced by one that cuts off as much area as it adds, edge by edge.
What is left of the difference is of second order: ripples of height e and length h move the
boundary, as harmonic functions see it, by 2π e²/h.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb

_DEGREE = 6
_FEWEST_EDGES = 6  # to be worth a curve
_RIPPLE = 4  # edges: what cancels within so few is of second order
_MOST_TURNING = 1.7  # radians along one curve


class Run(NamedTuple):
    """Edges in a row.

    Attributes:
        vertices: [edge + 1] where curves may begin and end.
        samples, weights: [edge, point] a Gauss rule along each edge's true course.
    """

    vertices: np.ndarray
    samples: np.ndarray
    weights: np.ndarray

    def part(self, first: int, last: int) -> "Run":
        return Run(
            self.vertices[first : last + 1], self.samples[first:last], self.weights[first:last]
        )


class Curve(NamedTuple):
    """It stands for so many `edges`, from which it lies a `gap` apart, in area."""

    edges: int
    controls: np.ndarray
    gap: float


def fitted(run: Run, allowed: float, noise: float, is_curved: bool) -> Iterator[Curve]:
    """Curves along the run, halving it as Douglas and Peucker do.

    Args:
        allowed: The gap for each unit of length; with 0, only straight edges are merged.
        noise: The rounding error of positions.
        is_curved: Whether single edges may be curved.
    """
    count, (start, end) = len(run.samples), run.vertices[[0, -1]]
    direction = (end - start) / (abs(end - start) or np.inf)
    heights = (
        abs(((run.vertices - start) * direction.conjugate()).imag)
        if direction
        else abs(run.vertices - start)
    )
    if direction and abs(((run.samples - start) / direction).imag).max() <= noise:
        yield Curve(count, run.vertices[[0, -1]], 0.0)
        return
    steps = np.diff(run.vertices)
    is_gentle = abs(np.angle(steps[1:] / steps[:-1])).sum() < _MOST_TURNING
    if count == 1 or (allowed and is_gentle and (is_curved or count >= _FEWEST_EDGES)):
        controls, smooth, ripples = _bezier(
            run, _DEGREE if is_curved else min(_DEGREE, max(count // 2, 1))
        )
        if count == 1 or smooth <= max(allowed * run.weights.sum(), 2 * ripples):
            yield Curve(count, controls, smooth + ripples)
            return
    middle = int(np.clip(heights.argmax(), 1, count - 1)) if heights.max() > noise else count // 2
    for part in (run.part(0, middle), run.part(middle, count)):
        yield from fitted(part, allowed, noise, is_curved)


def _bezier(run: Run, degree: int) -> tuple[np.ndarray, float, float]:
    """The nearest curve with the run's ends: its control points, and both parts of its gap."""
    (start, end), points, weights = run.vertices[[0, -1]], run.samples.ravel(), run.weights.ravel()
    lengths = np.cumsum(abs(np.diff([start, *points, end])))
    t, roots = lengths[:-1] / lengths[-1], np.sqrt(weights)
    for _ in range(4):
        shapes = _bernstein(degree, t)
        rest = points - shapes[:, 0] * start - shapes[:, -1] * end
        inner = np.linalg.lstsq(roots[:, None] * shapes[:, 1:-1], roots * rest)[0]
        controls = np.array([start, *inner, end])
        tangents = _bernstein(degree - 1, t) @ (degree * np.diff(controls))
        misses = (points - shapes @ controls) / tangents
        t = t + misses.real
    heights = (misses.imag * abs(tangents)).reshape(run.weights.shape)
    ripples = 2 * np.pi * np.average(heights**2, axis=1, weights=run.weights).sum()
    areas = np.add.reduceat(
        (heights * run.weights).sum(axis=1), np.arange(0, len(heights), _RIPPLE)
    )
    return controls, abs(areas).sum(), ripples


def _bernstein(degree: int, t: np.ndarray) -> np.ndarray:
    powers = np.arange(degree + 1)
    return comb(degree, powers) * t[:, None] ** powers * (1 - t[:, None]) ** (degree - powers)


def evened(vertices: np.ndarray, is_closed: bool) -> np.ndarray:
    """A polyline's vertices, moved onto the curve of equal area wherever it bends steadily."""
    ring = (
        np.r_[vertices[-3:-1], vertices, vertices[1:3]]
        if is_closed
        else np.pad(vertices, 2, "reflect", reflect_type="odd")
    )
    steps = np.diff(ring)
    lengths = (abs(steps[1:]) + abs(steps[:-1])) / 2
    bends = np.angle(steps[1:] / steps[:-1]) / lengths
    neighbours = np.array([bends[:-2], bends[2:]]) * bends[1:-1]
    is_steady = np.all(
        (neighbours > bends[1:-1] ** 2 / 3) & (neighbours < 3 * bends[1:-1] ** 2), axis=0
    )
    tangents = (ring[3:-1] - ring[1:-3]) / abs(ring[3:-1] - ring[1:-3])
    return vertices + is_steady * 1j * tangents * bends[1:-1] * lengths[1:-1] ** 2 / 12
