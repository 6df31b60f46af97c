"""A formula on some of a mesh's facets: a rule that misses none of it, and where it steps."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldf_fem.mesh.reference import barycentric, gauss_rule
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.quadrature.adaptive import adapted_rule

type Bounds = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

_MARGIN = 1e-5  # of a facet: what lies so near its rim is taken for rounding, as in "x < 1e-9"
_APART = 3  # the distance at which the facets are laid out in their own dimension
_SAMPLES = 125  # along an edge
_DEGREE, _MOST_POINTS = {1: 20, 2: 10}, 100_000


class FacetRule(NamedTuple):
    """[point] its facet's number, its reference point in that facet's cell, and its share of it."""

    facets: np.ndarray
    points: np.ndarray
    shares: np.ndarray


def gauss_on_facets(dimension: int, opposite: np.ndarray, degree: int) -> FacetRule:
    """One Gauss rule on each of the facets opposite these corners."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    if dimension > 1:
        points, weights = gauss_rule(dimension - 1, degree)
    by_corner = [np.insert(barycentric(points), i, 0, axis=1)[:, 1:] for i in range(dimension + 1)]
    return FacetRule(
        np.arange(len(opposite)).repeat(len(weights)),
        np.array(by_corner)[opposite].reshape(-1, dimension),
        np.tile(weights / weights.sum(), len(opposite)),
    )


def facet_rule(
    mesh: SimplexMesh,
    cells: np.ndarray,
    opposite: np.ndarray,
    values: Callable[[np.ndarray], np.ndarray],
    bounds: Bounds,
    tolerance: float,
) -> FacetRule:
    """A rule that misses no feature, on the facets opposite these corners. Not collective.

    Args:
        values, bounds: At positions [point, axis], and in boxes from their low and high corners.
    """
    d, count = mesh.dimension - 1, len(cells)
    origins = _APART * np.outer(np.arange(count), np.eye(d)[0])
    numbers = np.arange(count * (d + 1)).reshape(count, d + 1)
    laid_out = SimplexMesh(numbers, origins[:, None] + np.eye(d + 1)[:, 1:], 1, 0 * numbers, {})
    corners = np.array([np.delete(np.eye(d + 2)[:, 1:], i, axis=0) for i in range(d + 2)])
    corners += 2 * _MARGIN * (corners.mean(axis=1, keepdims=True) - corners)  # within the facet

    def in_cells(facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.einsum("pc,pcd->pd", barycentric(points), corners[opposite[facets]])

    def integrand(facets: np.ndarray, points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return values(mesh.positions(cells[facets], in_cells(facets, points)))[None]

    def enclosure(
        facets: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        places = [*itertools.product((0, 1), repeat=d), (0.5,) * d]
        points = (low + place * (high - low) - origins[facets] for place in places)
        x = np.array([mesh.positions(cells[facets], in_cells(facets, p)) for p in points])
        bulges = 2 * np.abs(x[-1] - x[:-1].mean(axis=0))
        return bounds(x.min(axis=0) - bulges, x.max(axis=0) + bulges)

    rule = adapted_rule(
        laid_out,
        np.arange(count),
        integrand,
        degree=_DEGREE[d],
        tolerance=tolerance,
        enclosure=enclosure,
        max_points=_MOST_POINTS,
    )
    return FacetRule(
        rule.cells, in_cells(rule.cells, rule.points), rule.weights / laid_out.volumes[0]
    )


def steps_on_edges(
    mesh: SimplexMesh,
    cells: np.ndarray,
    opposite: np.ndarray,
    values: Callable[[np.ndarray], np.ndarray],
    rule: FacetRule,
) -> tuple[np.ndarray, np.ndarray]:
    """Those facets' edges [step, end] along which the values jump, and how far along.

    Args:
        rule: The facets' own, whose points show the narrow features if they are edges themselves.
    """
    pairs = np.array([*itertools.combinations(range(mesh.dimension), 2)])
    corners = np.array([np.delete(np.arange(mesh.dimension + 1), i) for i in opposite])[:, pairs]
    owners, corners = cells.repeat(len(pairs)), corners.reshape(-1, 2)
    starts, ends = np.eye(mesh.dimension + 1)[corners.T, 1:]

    def at(edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        return values(
            mesh.positions(owners[edges], starts[edges] + t[:, None] * (ends - starts)[edges])
        )

    edges = np.arange(len(owners)).repeat(_SAMPLES)
    t = np.tile(np.linspace(_MARGIN, 1 - _MARGIN, _SAMPLES), len(owners))
    if mesh.dimension == 2:
        along = barycentric(rule.points)[np.arange(len(rule.facets)), corners[rule.facets, 1]]
        edges, t = np.append(edges, rule.facets), np.append(t, along)
    order = np.lexsort((t, edges))
    edges, t = edges[order], t[order]
    sampled = at(edges, t)
    steps = np.flatnonzero(
        (np.diff(edges) == 0) & (np.abs(np.diff(sampled)) > 1e-6 * np.abs(sampled).max())
    )
    edges, places, heights = edges[steps], t[steps + np.c_[[0, 1]]], sampled[steps + np.c_[[0, 1]]]
    while len(edges) and np.ptp(places, axis=0).max() > 1e-14:
        middle, rise = at(edges, places.mean(axis=0)), np.ptp(heights, axis=0)
        nearer = np.abs(heights - middle).argmin(axis=0), np.arange(len(edges))
        places[nearer], heights[nearer] = places.mean(axis=0), middle
        kept = np.ptp(heights, axis=0) > 0.9 * rise  # what is smooth halves
        edges, places, heights = edges[kept], places[:, kept], heights[:, kept]
    return mesh.cells[owners[edges, None], corners[edges]], places[0]
