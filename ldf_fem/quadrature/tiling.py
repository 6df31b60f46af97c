"""The state of an adaptive quadrature: pieces that tile some cells, each with its best rule."""

from collections.abc import Iterator

import numpy as np

from ldf_fem.quadrature.cut_pieces import cut_rules, find_jumps
from ldf_fem.quadrature.piece_rules import (
    PieceRules,
    finite_part,
    plain_rules,
    probe_degree,
    stencil,
)
from ldf_fem.quadrature.pieces import Integrand, Pieces

_SAMPLES_PER_CALL = 200_000
_CUTS_PER_CALL = {2: 500, 3: 100}


class Tiling:
    """Pieces, and a record of what the rule on each has found.

    Attributes:
        pieces: The pieces; whole cells at first.
        records: [piece] a structured array. For each component: the rule's `integral`, that of
            its magnitude (`mass`), its `error`, the `spread` and `peak` of the finite samples,
            and `void` if no sample is finite. For the piece: the weight `lost` with points
            that are not finite, whether it holds a `jump` that matters, and its rule's
            `serial` number and `count` of points.
        masses: [component] the integral of each component's magnitude.
    """

    def __init__(
        self, roots: Pieces, integrand: Integrand, profile: Integrand, degree: int, tolerance: float
    ) -> None:
        self.profile = profile
        self.integrand, self.degree, self.tolerance = integrand, degree, tolerance
        plain = stencil(roots.mesh.dimension, degree, probe_degree(degree))
        self.points_per_piece = len(plain.gauss)
        self.samples_per_piece = len(plain.gauss) + len(plain.probes)
        self._stored: list[tuple[np.ndarray, ...]] = []
        self._serials = 0
        self.masses: np.ndarray = np.zeros(1)
        self.pieces = roots
        self.records = self.assess(roots)
        self.masses = self.records["mass"].sum(axis=0)

    def assess(self, pieces: Pieces) -> np.ndarray:
        """Find a rule for each of some new pieces, and return their records."""
        chunks = _chunks(np.arange(len(pieces)), _SAMPLES_PER_CALL // self.samples_per_piece)
        return np.concatenate([self._assess(pieces[chunk]) for chunk in chunks])

    def replace(self, old: np.ndarray, pieces: Pieces, records: np.ndarray) -> None:
        """Put assessed pieces in the place of those with the indices `old`."""
        kept = np.ones(len(self.pieces), dtype=bool)
        kept[old] = False
        self.pieces = self.pieces[kept] + pieces
        self.records = np.concatenate([self.records[kept], records])
        self.masses = self.records["mass"].sum(axis=0)

    def split(self, chosen: np.ndarray) -> None:
        """Replace the pieces with these indices by their children."""
        children, parents = self.pieces[chosen].split(), self.records[chosen]
        families = self.assess(children).reshape(len(chosen), -1)
        # Children that all missed something their parent sampled must look again.
        change = np.abs(families["integral"].sum(axis=1) - parents["integral"])
        missed = (change > 100 * families["error"].sum(axis=1)) & ~families["jump"].any(axis=1)[
            :, None
        ]
        families["error"] += (missed * change)[:, None] / families.shape[1]
        self.replace(chosen, children, families.ravel())

    def samples(self) -> tuple[np.ndarray, ...]:
        """The cells, points, positions, weights and [component, point] values of all the rules."""
        in_use = np.zeros(self._serials, dtype=bool)
        in_use[self.records["serial"]] = True
        parts = [
            [array[in_use[serials]].reshape(-1, *array.shape[2:]) for array in arrays]
            for serials, *arrays in self._stored
        ]
        *geometry, values = map(np.concatenate, zip(*parts, strict=True))
        return *geometry, values.T

    def _assess(self, pieces: Pieces) -> np.ndarray:
        d = pieces.mesh.dimension
        rules = plain_rules(pieces, self.integrand, self.degree)
        records = self._record(pieces, rules)
        if d == 1:  # Halving an interval closes in on a jump as fast as bisection would.
            return records
        allowed = self.tolerance * np.maximum(self.masses, records["mass"].sum(axis=0))
        jumps = find_jumps(rules, d, self.degree)
        stakes = records["spread"] * pieces.volumes[:, None]
        rough = records["error"] > 1e-6 * stakes
        jumping = jumps.seen & (rough & (stakes > 1e-2 * allowed)).any(axis=1)
        first = jumps.above ^ (2 * jumps.above.sum(axis=1, keepdims=True) > d + 1)
        for count in (1, 2):
            cut = np.flatnonzero(jumping & jumps.simple & (first.sum(axis=1) == count))
            for chunk in _chunks(cut, _CUTS_PER_CALL[d]):
                accuracy = max(self.tolerance / 100, 1e-14)
                levels, part = jumps.levels[chunk], pieces[chunk]
                rules = cut_rules(
                    part, self.integrand, self.profile, levels, first[chunk], self.degree, accuracy
                )
                attempts = self._record(part, rules)
                better = attempts["error"][:, 0] < records["error"][chunk, 0] / 2
                records[chunk[better]] = attempts[better]
        records["jump"] = jumping
        return records

    def _record(self, pieces: Pieces, rules: PieceRules) -> np.ndarray:
        """Store the rules and sum them up."""
        sampled = np.concatenate([rules.values, rules.probed], axis=2)
        finite, count = finite_part(sampled), rules.weights.shape[1]
        terms = finite[..., :count] * rules.weights
        low, high = finite.min(axis=2).T, finite.max(axis=2).T
        columns = {
            "integral": terms.sum(axis=2).T,
            "mass": np.abs(terms).sum(axis=2).T,
            "error": rules.errors.T,
            "spread": high - low,
            "peak": np.maximum(high, -low),
            "void": ~np.isfinite(sampled).any(axis=2).T,
            "lost": (rules.weights * ~np.isfinite(rules.values).all(axis=0)).sum(axis=1),
            "jump": np.zeros(len(pieces), dtype=bool),
            "serial": self._serials + np.arange(len(pieces)),
            "count": np.full(len(pieces), count),
        }
        records = np.empty(len(pieces), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()])
        for name, column in columns.items():
            records[name] = column
        cells = np.broadcast_to(pieces.cells[:, None], rules.weights.shape)
        arrays = rules.points, rules.x, rules.weights, rules.values.transpose(1, 2, 0)
        self._stored.append((columns["serial"], cells, *(array.copy() for array in arrays)))
        self._serials += len(pieces)
        return records


def _chunks(indices: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (indices[start : start + size] for start in range(0, len(indices), size))
