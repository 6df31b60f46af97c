"""High-order rules on triangles and tetrahedra that a jump of the profile cuts in two.

The corners below the jump span one face and those above it another, and the jump's surface is a
product of simplices of the same two shapes. Bisection finds points of it. Each side is then a
prism from its face to the surface through those points, with a Gauss rule of its own. This is
exact for a flat jump at any angle. Everything here is in a piece's barycentric coordinates.
"""

import functools
import itertools
import math
from typing import NamedTuple

import basix
import numpy as np
from scipy.linalg import block_diag

from ldf_fem.mesh.reference import CELL_TYPES, basis, basis_gradients, gauss_rule
from ldf_fem.quadrature.piece_rules import (
    SAFETY,
    PieceRules,
    finite_part,
    mapped_rules,
    probe_degree,
    stencil,
)
from ldf_fem.quadrature.pieces import Integrand, Pieces

_HIGHEST_PROBE_DEGREE = {2: 8, 3: 5}
_SCAN_DIVISIONS = {2: 64, 3: 16}


class Jumps(NamedTuple):
    """What the samples of each piece say about a jump of the profile.

    Attributes:
        seen: [piece] whether the values fall in two clusters.
        levels: [piece] a value between the clusters.
        above: [piece, corner] whether the corner's value is in the upper cluster.
        simple: [piece] whether the jump parts the corners, and leaves whole the faces they span.
    """

    seen: np.ndarray
    levels: np.ndarray
    above: np.ndarray
    simple: np.ndarray


class _Chart(NamedTuple):
    """Points of the jump's surface, in terms of the two faces and of the surface's nodes.

    Attributes:
        feet: [point, corner] the matching point of the first face plus that of the second.
        foot_slopes: [direction, corner] the derivatives of `feet`.
        shapes: [point, node] the surface's Lagrange basis.
        shape_slopes: [direction, point, node] the derivatives of `shapes`.
    """

    feet: np.ndarray
    foot_slopes: np.ndarray
    shapes: np.ndarray
    shape_slopes: np.ndarray


class _Layout(NamedTuple):
    """The surface's Gauss points and weights, nodes, checkpoints and weights, and a fine scan."""

    gauss: _Chart
    weights: np.ndarray
    nodes: _Chart
    checks: _Chart
    check_weights: np.ndarray
    scan: _Chart


def find_jumps(rules: PieceRules, dimension: int, degree: int) -> Jumps:
    """Look for a jump of component 0 in the samples of plain rules."""
    probed = finite_part(rules.probed[0])
    ranked = np.sort(np.hstack([finite_part(rules.values[0]), probed]), axis=1)
    gaps = np.diff(ranked, axis=1)
    widest = np.arange(len(gaps)), gaps.argmax(axis=1)
    seen = gaps[widest] > (ranked[:, -1] - ranked[:, 0]) / 2
    levels = ranked[widest] + gaps[widest] / 2
    high = probed > levels[:, None]
    above = high[:, : dimension + 1]
    share = above @ stencil(dimension, degree, probe_degree(degree)).probes.T
    strays = np.where(high, share < 1e-9, share > 1 - 1e-9)
    return Jumps(seen, levels, above, seen & ~strays.any(axis=1))


def cut_rules(
    pieces: Pieces,
    integrand: Integrand,
    profile: Integrand,
    levels: np.ndarray,
    first: np.ndarray,
    degree: int,
    accuracy: float,
) -> PieceRules:
    """Rules that follow a simple jump.

    Args:
        pieces: Triangles or tetrahedra.
        integrand: What to integrate.
        profile: Its component 0 alone.
        levels: [piece] a value that component 0 jumps across.
        first: [piece, corner] the corners on one side of the jump; equally many in each piece.
        degree: The degree of the Gauss rules.
        accuracy: How closely to locate the jump, as a fraction of a piece.
    """
    d, count = pieces.mesh.dimension, int(first[0].sum())
    order = np.argsort(~first, axis=1, kind="stable")[..., None]
    corners = np.take_along_axis(pieces.corners, order, axis=1)
    pieces = Pieces(pieces.mesh, pieces.cells, corners, pieces.sizes, pieces.blurs)
    probes = min(probe_degree(degree), _HIGHEST_PROBE_DEGREE[d])
    exactness = degree - probe_degree(degree) + probes
    layout = _layout(d, count, exactness, probes)
    line = stencil(1, exactness, probes)
    sides = np.arange(d + 1) < count, np.arange(d + 1) >= count

    feet = np.vstack([layout.nodes.feet, layout.checks.feet])
    brackets = _surface(pieces, profile, levels, feet, count, accuracy)
    nodes, checks = np.split(brackets, [len(layout.nodes.feet)], axis=2)
    surface = nodes.mean(axis=0)

    # The probes end on their own side of the jump, which the surface may miss by `accuracy`.
    prisms = [_prism(layout.gauss, side, surface, surface, line.gauss) for side in sides] + [
        _prism(layout.nodes, side, surface, tops, line.probes)
        for side, tops in zip(sides, nodes, strict=True)
    ]
    places, jacobians = (np.concatenate(parts, axis=1) for parts in zip(*prisms, strict=True))
    weights = np.tile(np.kron(layout.weights, line.weights), 2)
    interpolation = block_diag(*2 * [np.kron(layout.gauss.shapes, line.interpolation)])
    places = np.maximum(places, 0)
    places /= places.sum(axis=2, keepdims=True)
    rules = mapped_rules(pieces, integrand, places, jacobians, weights, interpolation)

    values = finite_part(rules.values)
    folds = np.maximum(-rules.weights, 0)
    rules.weights += folds
    misplaced = _misplaced_fraction(layout, surface, checks.mean(axis=0)) + accuracy
    rules.errors += SAFETY[d] * np.abs(values).max(axis=2) * folds.sum(axis=1)
    rules.errors += SAFETY[d] * np.ptp(values, axis=2) * misplaced * pieces.volumes
    return rules


def _surface(
    pieces: Pieces,
    integrand: Integrand,
    levels: np.ndarray,
    feet: np.ndarray,
    count: int,
    accuracy: float,
) -> np.ndarray:
    """[side, piece, point, corner] brackets of the jump, at the points with these feet."""
    corners = np.eye(feet.shape[1])

    def is_high(places: np.ndarray) -> np.ndarray:
        return pieces.sample(integrand, *pieces.locate(places))[0] > levels[:, None]

    def bisect(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        step = end - start
        for _ in range(math.ceil(-math.log2(accuracy))):
            step = step / 2
            start = start + step * (is_high(start + step) == starts_high)[..., None]
        return np.stack([start, start + step])

    starts_high = is_high(corners[:1])
    i, j = np.array(list(itertools.product(range(count), range(count, len(corners))))).T
    crossings = bisect(corners[i], corners[j]).mean(axis=0)
    flat = (feet[:, i] * feet[:, j]) @ crossings
    # The line through a point that joins the two faces stays within any side that the point is on.
    start = flat * corners[:count].sum(axis=0)
    end = flat - start
    return bisect(start / start.sum(axis=2, keepdims=True), end / end.sum(axis=2, keepdims=True))


def _prism(
    chart: _Chart, side: np.ndarray, surface: np.ndarray, tops: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[piece, sample, corner] points between one face and the surface, and their Jacobians."""
    low, high = heights[:, :1], heights[:, 1:]
    feet = (chart.feet * side)[:, None]
    places = low * feet + high * (chart.shapes @ tops)[:, :, None]
    tangents = [
        low * foot_slope * side + high * (shape_slope @ surface)[:, :, None]
        for foot_slope, shape_slope in zip(chart.foot_slopes, chart.shape_slopes, strict=True)
    ]
    jacobians = _determinant([*tangents, (chart.shapes @ surface)[:, :, None] - feet])
    jacobians = jacobians.reshape(len(surface), -1)
    handedness = np.sign(jacobians.sum(axis=1, keepdims=True))
    return places.reshape(len(surface), -1, len(side)), handedness * jacobians


def _misplaced_fraction(layout: _Layout, surface: np.ndarray, found: np.ndarray) -> np.ndarray:
    """[piece] the share of the volume between the surface and the jump, or outside the piece."""
    checks = layout.checks
    tangents = [slope @ surface for slope in checks.shape_slopes]
    between = np.abs(_determinant([*tangents, found - checks.shapes @ surface]))
    outside = np.maximum(-(layout.scan.shapes @ surface).min(axis=2), 0).mean(axis=1)
    d = len(tangents) + 1
    return math.factorial(d) * between @ layout.check_weights + d * outside


def _determinant(columns: list[np.ndarray]) -> np.ndarray:
    """The determinant of two or three [..., corner] barycentric displacements."""
    if len(columns) == 2:
        a, b = columns
        return a[..., 1] * b[..., 2] - a[..., 2] * b[..., 1]
    a, b, c = (column[..., 1:] for column in columns)
    return (np.cross(a, b) * c).sum(axis=-1)


@functools.cache
def _layout(dimension: int, count: int, degree: int, probes: int) -> _Layout:
    """The sampling of a surface that parts the first `count` corners from the others."""
    faces = [n for n in (count - 1, dimension - count) if n > 0]
    corners = np.eye(dimension + 1)
    foot_slopes = np.vstack([face[1:] - face[0] for face in np.split(corners, [count])])

    def chart(points: list[np.ndarray]) -> _Chart:
        grid = np.array([np.concatenate(pair) for pair in itertools.product(*points)])
        shapes = [basis(probes, on_face) for on_face in points]
        slopes = [
            functools.reduce(np.kron, [*shapes[:i], slope, *shapes[i + 1 :]])
            for i, on_face in enumerate(points)
            for slope in basis_gradients(probes, on_face)
        ]
        feet = corners[0] + corners[count] + grid @ foot_slopes
        return _Chart(feet, foot_slopes, functools.reduce(np.kron, shapes), np.array(slopes))

    def gauss(exactness: int) -> tuple[_Chart, np.ndarray]:
        points, weights = zip(*(gauss_rule(n, exactness) for n in faces), strict=True)
        return chart(list(points)), functools.reduce(np.kron, weights)

    nodes = chart([stencil(n, degree, probes).probes[:, 1:] for n in faces])
    divisions, even = _SCAN_DIVISIONS[dimension], basix.LatticeType.equispaced
    scan = chart([basix.create_lattice(CELL_TYPES[n], divisions, even, True) for n in faces])
    return _Layout(*gauss(degree), nodes, *gauss(2 * probes - 1), scan)
