"""Adaptive quadrature of rough integrands on meshes that are not aligned with them."""

import math
from dataclasses import dataclass

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.quadrature.narrow_features import Enclosure, Findings, find_narrow_features
from ldf_fem.quadrature.pieces import EPSILON, LARGEST_INSET, Integrand, Pieces
from ldf_fem.quadrature.tiling import Tiling

_LOWEST_DEGREE = 6
# The estimated error of pure noise, in units of that noise, stays below this.
NOISE_GAIN = 16
_BLIND_SAMPLES = {1: 20_000, 2: 100_000, 3: 100_000}
# Rounding leaves a band about 1e-8 wide where a profile touches a bound; a void is wider than this.
_THINNEST_VOID = 1e-6


@dataclass(frozen=True)
class Rule:
    """A quadrature rule, with the integrand that it was adapted to.

    Attributes:
        cells: [point] the mesh cell, ascending.
        points: [point, direction] reference coordinates in that cell.
        x: [point, axis] positions.
        weights: [point] positive physical volumes.
        values: [component, point] the integrand; finite wherever `errors` is.
        errors: [component] an estimate of the absolute error of each integral.
    """

    cells: np.ndarray
    points: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def batches(self, size: int = 8192) -> list[slice]:
        return [slice(start, start + size) for start in range(0, len(self.weights), size)]

    @staticmethod
    def joined(rules: list["Rule"]) -> "Rule":
        """The rules of separate regions, as one."""
        if len(rules := [rule for rule in rules if len(rule.cells)] or rules[:1]) == 1:
            return rules[0]
        order = np.argsort(np.concatenate([rule.cells for rule in rules]), kind="stable")
        cells, points, x, weights = (
            np.concatenate([getattr(rule, name) for rule in rules]).take(order, axis=0)
            for name in ("cells", "points", "x", "weights")
        )
        values = np.hstack([rule.values for rule in rules]).take(order, axis=1)
        return Rule(cells, points, x, weights, values, np.sum([r.errors for r in rules], axis=0))


def adapted_rule(
    mesh: SimplexMesh,
    cells: np.ndarray,
    integrand: Integrand,
    *,
    degree: int,
    tolerance: float,
    profile: Integrand | None = None,
    enclosure: Enclosure | None = None,
    floors: np.ndarray | float = 0.0,
    max_points: int = 3_000_000,
) -> Rule:
    """Subdivide cells until every component of the integrand meets the tolerance. Not collective.

    Args:
        mesh: The mesh.
        cells: The cells to cover. With none, the integrand is called once, on no points.
        integrand: Maps cells, reference points and positions to [component, point] values.
            Component 0 is a profile; the others may jump only where it does.
        degree: The degree of the Gauss rules. With 2p + 4, the moments of component 0 against
            polynomials of degree p are as accurate as its integral.
        tolerance: The error allowed, relative to the integral of each component's magnitude.
        profile: Component 0 alone, if that is cheaper; the searches for jumps need no more.
        enclosure: Maps cells and the low and high corners of boxes to lower and upper bounds of
            component 0, or to None. It finds features that fall between samples. Without it
            the cells are sampled densely instead.
        floors: [component] the absolute rounding noise in the integrand's values.
        max_points: How many points the rule may have beyond one Gauss rule a cell.

    Returns:
        The rule. Its errors exceed the tolerance if rounding or `max_points` ended the work.
        A component that is infinite over a region ends it at once, with an infinite error.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"the quadrature's tolerance must lie between 0 and 1, not {tolerance}")
    cells, d = np.asarray(cells, dtype=np.int64), mesh.dimension
    if len(cells) == 0:
        nowhere = np.empty((0, d))
        values = np.asarray(integrand(cells, nowhere, nowhere))
        return Rule(cells, nowhere, nowhere, np.empty(0), values, np.zeros(len(values)))

    roots = Pieces.whole(mesh, cells)
    profile = profile or integrand
    tiling = Tiling(roots, integrand, profile, max(degree, _LOWEST_DEGREE), tolerance)
    max_points += tiling.points_per_piece * len(cells)
    noise = NOISE_GAIN * float(np.ravel(floors)[0])
    findings = find_narrow_features(roots, profile, enclosure, noise) if enclosure else None
    if findings is None:
        _sample_densely(tiling, floors, max_points)
        findings = Findings(roots[:0], 0.0, 0.0)

    while True:
        errors, reducible = _errors(tiling, floors)
        infinite = _infinite(tiling)
        coarse = _too_coarse(tiling, findings.features)
        urgency = np.where(coarse, np.inf, _excess(errors, reducible, tolerance * tiling.masses))
        chosen = _affordable(tiling, urgency, max_points)
        if len(chosen) == 0 or infinite.any():
            break
        tiling.split(chosen)

    total = errors.sum(axis=0) + _unseen(tiling, findings, coarse)
    return _flatten(tiling, np.where(infinite, np.inf, total))


def _sample_densely(tiling: Tiling, floors: np.ndarray | float, max_points: int) -> None:
    """Replace whole cells by many small pieces, wherever those show anything new."""
    roots, whole = tiling.pieces, tiling.records
    d = roots.mesh.dimension
    wanted = min(_BLIND_SAMPLES[d], max_points / 2**d) / tiling.samples_per_piece
    tiles = roots
    while len(tiles) * math.sqrt(2**d) < wanted:
        tiles = tiles.split()
    if tiles is roots:
        return
    records = tiling.assess(tiles)
    families = records.reshape(len(roots), -1)
    change = np.abs(families["integral"].sum(axis=1) - whole["integral"])
    doubts = change + families["error"].sum(axis=1) + whole["error"]
    allowed = tiling.tolerance * tiling.masses / roots.volumes.sum() + NOISE_GAIN * floors
    rough = (doubts > roots.volumes[:, None] * allowed).any(axis=1)
    rough |= families["lost"].any(axis=1)
    kept = rough.repeat(families.shape[1])
    tiling.replace(np.flatnonzero(rough), tiles[kept], records[kept])


def _errors(tiling: Tiling, floors: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """[piece, component] the errors, and whether splitting the piece would reduce them."""
    pieces, records = tiling.pieces, tiling.records
    volumes, insets = pieces.volumes[:, None], pieces.insets[:, None]
    rounding = 16 * EPSILON * records["mass"] + insets * volumes * records["spread"]
    errors = records["error"] + 2 * records["lost"][:, None] * records["peak"].max(axis=0)
    divisible = (insets < LARGEST_INSET) & ~records["void"].any(axis=1, keepdims=True)
    return errors + rounding, divisible & (errors > 4 * rounding + NOISE_GAIN * volumes * floors)


def _infinite(tiling: Tiling) -> np.ndarray:
    """[component] whether it is infinite throughout a piece too large to blame on rounding."""
    mesh = tiling.pieces.mesh
    large = tiling.pieces.volumes > (_THINNEST_VOID * mesh.extent) ** mesh.dimension
    return tiling.records["void"][large].any(axis=0)


def _excess(errors: np.ndarray, reducible: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """[piece] its error relative to the goal if it must be split to meet that goal, else 0."""
    excess = np.zeros(len(errors))
    for error, open_, tolerance in zip(errors.T, reducible.T, allowed, strict=True):
        stuck = error[~open_].sum()
        goal = 0.9 * tolerance - stuck if stuck < 0.8 * tolerance else stuck
        goal = max(goal, EPSILON * error.sum())
        if error[open_].sum() > goal:
            ranked = np.flatnonzero(open_)[np.argsort(error[open_])]
            worst = ranked[np.cumsum(error[ranked]) > 0.7 * goal]
            excess[worst] = np.maximum(excess[worst], error[worst] / goal)
    return excess


def _too_coarse(tiling: Tiling, features: Pieces) -> np.ndarray:
    """[piece] whether it touches a finer piece with a narrow feature or a jump.

    An arc or a corner of that jump could reach into it between its probes.
    """
    pieces, jumps = tiling.pieces, tiling.records["jump"]
    # Slack among the pieces along a jump keeps one corner from refining its whole length.
    coarse = pieces.borders_finer(pieces[jumps], np.where(jumps, 4, 1))
    coarse |= pieces.borders_finer(features)
    return coarse & (pieces.insets < LARGEST_INSET)


def _affordable(tiling: Tiling, urgency: np.ndarray, max_points: int) -> np.ndarray:
    """The most urgent pieces that half the remaining points can split.

    The other half is kept for the descendants of the worst.
    """
    counts, jumps = tiling.records["count"], tiling.records["jump"]
    wanted = np.flatnonzero(urgency)
    wanted = wanted[np.argsort(-urgency[wanted])]
    costs = 2**tiling.pieces.mesh.dimension * np.where(jumps, counts.max(), counts)[wanted]
    return wanted[np.cumsum(costs) <= (max_points - counts.sum()) / 2]


def _unseen(tiling: Tiling, findings: Findings, coarse: np.ndarray) -> np.ndarray:
    """[component] the error from what no sample shows: unfinished searches, and rounding."""
    pieces, mesh = tiling.pieces, tiling.pieces.mesh
    peaks = tiling.records["peak"].max(axis=0)
    unmet = pieces[coarse].borders_finer(findings.features).any()
    mass = findings.unexplored + unmet * findings.found
    per_profile = peaks / (peaks[0] or 1.0)
    per_profile[0] = 1.0
    between_probes = pieces.volumes[coarse].sum() / 4**mesh.dimension
    remoteness = np.abs(mesh.corners[pieces.cells]).max() / mesh.extent
    rounding = EPSILON * (16 * remoteness + 4 * math.sqrt(tiling.records["count"].sum()))
    return mass * per_profile + between_probes * peaks + rounding * tiling.masses


def _flatten(tiling: Tiling, errors: np.ndarray) -> Rule:
    """The pieces' rules as one, less the points where a finite integral's integrand is not."""
    cells, points, x, weights, values = tiling.samples()
    kept = np.flatnonzero((weights > 0) & np.isfinite(values[np.isfinite(errors)]).all(axis=0))
    kept = kept[np.argsort(cells[kept], kind="stable")]
    return Rule(cells[kept], points[kept], x[kept], weights[kept], values[:, kept], errors)
