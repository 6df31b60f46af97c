"""Gauss rules on pieces of cells, each with an estimate of its error.

The integrand is interpolated from probes that reach the piece's corners and sides. The error is
the integral of the interpolant's absolute misfit at the Gauss points, in which nothing cancels.
The Gauss rule is exact for the interpolant times a basis function, so it bounds moments too.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldf_fem.mesh.reference import barycentric, basis, gauss_rule, lagrange
from ldf_fem.quadrature.pieces import Integrand, Pieces

# Over all placements of a jump, a kink or a logarithm, the error stays below this many misfits.
SAFETY = {1: 6.0, 2: 2.0, 3: 2.0}
# A misfit far below the integrand's variation marks it as smooth, and then Gauss's rule, of twice
# the degree, errs much less. The discount is limited, for a small jump can hide on a steep slope.
_ROUGH, _SMOOTHEST = 3e-3, 0.03


class Stencil(NamedTuple):
    """Where to sample a simplex, in barycentric coordinates.

    Attributes:
        gauss: [point, corner] the Gauss points.
        weights: [point] their weights.
        probes: [probe, corner] Lagrange nodes, the corners first.
        interpolation: [point, probe] from the probes to the Gauss points.
    """

    gauss: np.ndarray
    weights: np.ndarray
    probes: np.ndarray
    interpolation: np.ndarray


@dataclass
class PieceRules:
    """Rules with equally many points, one for each of some pieces.

    Attributes:
        points: [piece, point, direction] reference coordinates in the cell.
        x: [piece, point, axis] positions.
        weights: [piece, point] physical volumes.
        values: [component, piece, point] the integrand, finite or not.
        probed: [component, piece, probe] the integrand at the probes.
        errors: [component, piece] the error, taking values that are not finite as 0.
    """

    points: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    probed: np.ndarray
    errors: np.ndarray


def probe_degree(degree: int) -> int:
    """What a rule of degree 2p + 4 has left for the integrand beside a basis of degree p."""
    return degree // 2 + 2


@functools.cache
def stencil(dimension: int, degree: int, probes: int) -> Stencil:
    """The Gauss rule of one degree with the Lagrange nodes of another."""
    points, weights = gauss_rule(dimension, degree)
    nodes = lagrange(dimension, probes).points
    return Stencil(barycentric(points), weights, barycentric(nodes), basis(probes, points))


def finite_part(values: np.ndarray) -> np.ndarray:
    """The values, with 0 for those that are not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def plain_rules(pieces: Pieces, integrand: Integrand, degree: int) -> PieceRules:
    """The Gauss rule of this degree on each piece."""
    gauss, weights, probes, interpolation = stencil(
        pieces.mesh.dimension, degree, probe_degree(degree)
    )
    return mapped_rules(pieces, integrand, np.vstack([gauss, probes]), 1.0, weights, interpolation)


def mapped_rules(
    pieces: Pieces,
    integrand: Integrand,
    places: np.ndarray,
    jacobians: np.ndarray | float,
    weights: np.ndarray,
    interpolation: np.ndarray,
) -> PieceRules:
    """Carry a rule and its probes onto each piece.

    Args:
        pieces: Where to integrate.
        integrand: What to integrate.
        places: [(piece,) sample, corner] the images of the Gauss points, then of the probes.
        jacobians: [piece, sample] the map's determinant there.
        weights: [point] the Gauss weights before the map.
        interpolation: [point, probe] from the probes to the Gauss points.
    """
    count = len(weights)
    points, x = pieces.locate(places)
    values = pieces.sample(integrand, points, x)
    stretches = pieces.stretches(points) * jacobians
    densities = finite_part(values) * stretches
    misfits = densities[..., :count] - densities[..., count:] @ interpolation.T
    errors = np.abs(misfits) @ weights
    if pieces.mesh.dimension > 1:  # in 1d, splitting is cheap enough to do without this
        stakes = np.ptp(densities, axis=2) * weights.sum()
        errors *= np.clip(np.sqrt(errors / (_ROUGH * stakes + 1e-300)), _SMOOTHEST, 1)
    return PieceRules(
        points[:, :count],
        x[:, :count],
        stretches[:, :count] * weights,
        values[..., :count],
        values[..., count:],
        SAFETY[pieces.mesh.dimension] * errors,
    )
