"""Quadrature on the cells of a user's data, which may be very many and each unlike the next.

So the rules are short, and their error is measured on a sample of each kind of piece.
"""

import copy
import math

import numpy as np

from ldf_fem.mesh.reference import barycentric, determinant, gauss_rule
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.quadrature.adaptive import NOISE_GAIN, Rule
from ldf_fem.quadrature.overlay import DataCells, Overlay, overlay
from ldf_fem.quadrature.pieces import Integrand

_MOST_DEGREE = {1: 200, 2: 30, 3: 15}
_MOST_POINTS = 3_000_000
_POINTS_AT_ONCE = 100_000
_LEEWAY = 2  # points are dear here, and the error is counted whatever it is
_LEAST_SAMPLE, _SAMPLED = 100, 0.05


def data_rule(
    mesh: SimplexMesh,
    cells: np.ndarray,
    data: DataCells,
    integrand: Integrand,
    degree: int,
    tolerance: float,
    floors: np.ndarray,
) -> Rule:
    """A rule for those of the cells that the data cover, as `adapted_rule` gives. Not collective.

    Args:
        degree: That of the basis against which the rule is to take moments.
        floors: [component] the absolute rounding noise in the integrand's values.
    """
    pieces = overlay(mesh, cells, data)
    edges = pieces.corners[:, 1:] - pieces.corners[:, :1]
    waves = np.clip(degree * np.sqrt(np.einsum("ped,ped->p", edges, edges)) / 8, 1e-9, 0.9)
    # The smaller a piece, the less of a basis function's degree shows in it.
    shown = np.minimum(np.ceil(np.log(tolerance) / np.log(waves)) - 1, 2 * degree)
    degrees = np.maximum(2 * np.ceil((shown + data.degree - 1) / 2), 2).astype(int)
    kinds = [
        kind
        for its in np.unique(degrees).tolist()
        for kind in _Kind(mesh, pieces, integrand, np.flatnonzero(degrees == its), its).sorted()
    ]
    if not kinds:
        nowhere = np.empty((0, mesh.dimension))
        values = integrand(cells[:0], nowhere, nowhere)
        return Rule(cells[:0], nowhere, nowhere, np.empty(0), values, np.zeros(len(values)))

    is_void = ~np.all([np.isfinite(kind.values).all(axis=(1, 2)) for kind in kinds], axis=0)
    errors = np.zeros((len(kinds), len(is_void)))
    if not is_void.any():
        errors = np.array([kind.error() for kind in kinds])
        masses = sum(np.einsum("cpq,pq->c", np.abs(kind.values), kind.weights) for kind in kinds)
        noise = NOISE_GAIN * floors * mesh.volumes[cells].sum()
        allowed = _LEEWAY * tolerance * masses + noise + 1e-300
        while (errors.sum(axis=0) > allowed).any():
            spare = _MOST_POINTS - sum(kind.weights.size for kind in kinds)
            excess = (errors / allowed).max(axis=1) * [kind.may_rise(spare) for kind in kinds]
            if excess.max() < 1 / len(kinds):
                break
            worst = int(excess.argmax())
            kinds[worst] = kinds[worst].raised()
            errors[worst] = kinds[worst].error()
    total = np.where(is_void, np.inf, errors.sum(axis=0) + sum(kind.slivers() for kind in kinds))
    return Rule.joined([kind.rule(total / len(kinds)) for kind in kinds])


class _Kind:
    """Some pieces with one Gauss rule; its `points`, `x` and `weights` are [piece, point]."""

    def __init__(
        self,
        mesh: SimplexMesh,
        pieces: Overlay,
        integrand: Integrand,
        members: np.ndarray,
        degree: int,
    ) -> None:
        self._problem, self._members, self._degree = (mesh, pieces, integrand), members, degree
        places, weights = gauss_rule(d := mesh.dimension, degree)
        self.points = barycentric(places) @ pieces.corners[members]
        self.weights = np.outer(pieces.fractions[members], weights)
        self.x, values = np.empty_like(self.points), []
        for part in np.array_split(
            np.arange(len(members)), 1 + self.weights.size // _POINTS_AT_ONCE
        ):
            cells = pieces.cells[members[part]].repeat(len(weights))
            points = self.points[part].reshape(-1, d)
            x, stretches = mesh.positions(cells, points), math.factorial(d) * mesh.volumes[cells]
            if (curved := mesh.is_curved[cells]).any():
                stretches[curved] = abs(
                    determinant(mesh.jacobians(cells[curved], points[curved]).T)
                )
            self.x[part] = x.reshape(-1, len(weights), d)
            self.weights[part] *= stretches.reshape(-1, len(weights))
            values.append(integrand(cells, points, x))
        self.values = np.hstack(values).reshape(-1, *self.weights.shape)

    def sorted(self) -> list["_Kind"]:
        """The pieces by how much the data vary in them, so that a rare steep one is not missed."""
        profile = np.ascontiguousarray(self.values[0].T)
        spreads = profile.max(axis=0) - profile.min(axis=0)
        steepness = np.round(np.log(np.maximum(spreads, 1e-3 * spreads.max()) + 1e-300) / 2)
        return [self._only(steepness == its) for its in np.unique(steepness)]

    def error(self) -> np.ndarray:
        """[component] twice what a higher degree changes, at the worst that the sample allows."""
        count = len(self._members)
        size = min(count, max(_LEAST_SAMPLE, int(_SAMPLED * count)))
        sample = self._only(np.random.default_rng(count).choice(count, size, replace=False))
        changes = sample.raised()._integrals() - sample._integrals()
        doubt = changes.std(axis=1) * math.sqrt(1 / size - 1 / count + 1 / (4 * count))
        return 2 * count * (np.abs(changes.mean(axis=1)) + doubt)

    def slivers(self) -> np.ndarray:
        """[component] the error from counting slivers beyond the data with the pieces beside."""
        pieces = self._problem[1]
        parts = pieces.stretched[self._members] / pieces.fractions[self._members]
        return np.abs(np.nan_to_num(self._integrals(), posinf=0.0)) @ parts / 10

    def may_rise(self, spare_points: int) -> bool:
        is_low = self._degree < _MOST_DEGREE[self._problem[0].dimension]
        return is_low and 1.5 * self.weights.size < spare_points

    def raised(self) -> "_Kind":
        return _Kind(*self._problem, self._members, self._degree + 2 + self._degree // 6 * 2)

    def rule(self, errors: np.ndarray) -> Rule:
        cells = self._problem[1].cells[self._members].repeat(self.weights.shape[1])
        points, x = (array.reshape(len(cells), -1) for array in (self.points, self.x))
        return Rule(
            cells, points, x, self.weights.ravel(), self.values.reshape(-1, len(cells)), errors
        )

    def _integrals(self) -> np.ndarray:
        return np.einsum("cpq,pq->cp", self.values, self.weights)

    def _only(self, chosen: np.ndarray) -> "_Kind":
        part = copy.copy(self)
        part._members, part.values = self._members[chosen], self.values[:, chosen]
        part.points, part.x, part.weights = (a[chosen] for a in (self.points, self.x, self.weights))
        return part
