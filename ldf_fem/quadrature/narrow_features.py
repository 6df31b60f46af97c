"""Finds features of a profile that fall between samples, from interval bounds over boxes.

On a smooth profile the bounds close in as a box shrinks. Where they stay apart the search follows
them, until the samples at the corners of a piece show why.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.mesh.reference import barycentric, lagrange
from ldf_fem.quadrature.piece_rules import finite_part
from ldf_fem.quadrature.pieces import LARGEST_INSET, Integrand, Pieces

Enclosure = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

_FIRST_TILES = {1: 128, 2: 512, 3: 384}
_MAX_BOXES = 200_000
_NOISE = 1e-12
_NEIGHBORS = {1: 3, 2: 13, 3: 40}


class Findings(NamedTuple):
    """The outcome of a search.

    Attributes:
        features: The small pieces whose corners met a feature.
        found: A bound on what those features add to the integral.
        unexplored: A bound on what the search had to leave.
    """

    features: Pieces
    found: float
    unexplored: float


def find_narrow_features(
    pieces: Pieces, integrand: Integrand, enclosure: Enclosure, noise: float = 0.0
) -> Findings | None:
    """Search for what sampling would miss in component 0; None if the enclosure has no bounds.

    Args:
        noise: The width that rounding alone can give the bounds, however faint the profile.
    """
    d = pieces.mesh.dimension
    features, found, unexplored = pieces[:0], 0.0, 0.0
    boxes_left, tiles = _MAX_BOXES + 2 * len(pieces), len(pieces)
    parent_widths = parent_spreads = older_widths = np.full(len(pieces), np.nan)
    scale = 0.0
    while len(pieces):
        bounds = enclosure(pieces.cells, *_boxes(pieces))
        if bounds is None:
            return None
        with np.errstate(invalid="ignore"):
            widths = np.nan_to_num(bounds[1] - bounds[0], nan=np.inf, posinf=np.inf)
        values = finite_part(pieces.sample(integrand, *pieces.locate(np.eye(d + 1)))[0])
        spreads = np.ptp(values, axis=1)
        scale = max(scale, np.abs(values).max())

        stakes = finite_part(widths) * pieces.volumes

        met = (spreads > 0.2 * np.minimum(widths, scale)) & (spreads > _NOISE * scale)
        # On a smooth profile both shrink, though its bounds may be several times too wide.
        met &= widths > 0.8 * np.minimum(parent_widths, 10 * scale)
        met &= spreads > 0.75 * parent_spreads
        features += pieces[met]
        found += 2**d * stakes[met].sum()

        follow = (widths > max(_NOISE * scale, noise)) & (pieces.insets < LARGEST_INSET)
        # A tetrahedron's box may need two splits to halve.
        is_closing = widths <= np.fmax(0.65 * parent_widths, 0.6 * older_widths * (d == 3))
        if tiles >= _FIRST_TILES[d]:
            follow &= ~is_closing | (widths > (10 if d == 3 else 1) * scale)
            follow[follow] = _shown(pieces, values, follow) < 0.7 * widths[follow]
        ranked = np.flatnonzero(follow)[np.argsort(-stakes[follow])]
        chosen, dropped = np.split(ranked, [boxes_left // 2 ** (d + 1)])
        unexplored += stakes[dropped[~is_closing[dropped]]].sum()

        pieces = pieces[chosen].split()
        older_widths, parent_widths, parent_spreads = (
            a[chosen].repeat(2**d) for a in (parent_widths, widths, spreads)
        )
        boxes_left -= len(pieces)
        tiles *= 2**d
    return Findings(features, found, unexplored)


def _boxes(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """[piece, axis] the low and the high corner of a box round each piece."""
    d = pieces.mesh.dimension
    nodes = barycentric(lagrange(d, pieces.mesh.order).points)
    _, x = pieces.locate(nodes)
    corners = x[:, : d + 1]
    bulges = 2 * np.abs(x - nodes @ corners).max(axis=1)
    return corners.min(axis=1) - bulges, corners.max(axis=1) + bulges


def _shown(pieces: Pieces, values: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """The largest step that the [piece, corner] values show in or beside each piece asked about.

    A box reaches beyond its piece, so a jump next door widens its bounds too.
    """
    if not asked.any():
        return np.empty(0)
    centers, radii = pieces.balls()
    count = min(_NEIGHBORS[pieces.mesh.dimension], len(pieces))
    distances, near = KDTree(centers).query(centers[asked], k=range(1, count + 1))
    low, high = values.min(axis=1), values.max(axis=1)
    gaps = np.maximum(low[near] - high[asked, None], low[asked, None] - high[near])
    steps = np.maximum(gaps, (high - low)[near])
    return np.where(distances <= 1.01 * (radii[asked, None] + radii[near]), steps, 0).max(axis=1)
