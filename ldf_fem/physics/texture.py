"""What a medium asks of the cells: facets along its jumps, and no feature left unresolved."""

import functools

import numpy as np

from ldf_fem.mesh import bending, jumps
from ldf_fem.mesh.field import covered
from ldf_fem.mesh.reference import barycentric, basis
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.physics.medium import Medium, dense_rule
from ldf_fem.quadrature.narrow_features import find_narrow_features
from ldf_fem.quadrature.on_data import data_rule
from ldf_fem.quadrature.pieces import Pieces

_MARKED = 0.05  # by which a speck differs from all the samples in its cell
_NEAR = 1e-3  # so near a facet, a value may belong to the far side of a jump
_FILM = 1e-11  # of a cell: the thinnest that counts
_MOST_SPECKS = 20_000


class Texture:
    """A medium as a `Signal`, which changes by about 1 where k or E does much. Not collective."""

    def __init__(self, medium: Medium) -> None:
        self._medium, self._specks = medium, np.empty((0, 0))
        self.borders = functools.lru_cache(8)(self._borders)
        self.unresolved = functools.lru_cache(8)(self._unresolved)

    def __call__(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = self._medium.at(mesh, cells, points)
        return _combined(values, values, mesh.extent)

    def bounds(
        self, mesh: SimplexMesh, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if (bounds := self._medium.bounds(mesh, cells, low, high)) is None:
            return None
        least, most = np.clip(bounds, -1e150, 1e150)
        return _combined(least, most, mesh.extent), _combined(most, least, mesh.extent)

    def followed(self, mesh: SimplexMesh) -> SimplexMesh:
        """The mesh, with facets along the jumps."""
        return bending.followed(mesh, self) if self._medium.varies else mesh

    def survey(self, mesh: SimplexMesh) -> None:
        """Note, for later meshes, the specks of a formula or a Function that this one misses."""
        if not self._medium.varies:
            return

        def integrand(cells: np.ndarray, points: np.ndarray, _: np.ndarray) -> np.ndarray:
            return 10 + self(mesh, cells, points)[None]

        everywhere, d = np.arange(len(mesh.cells)), mesh.dimension
        # A film may lie right on a facet.
        middles = (1 - np.eye(d + 1)[:, 1:] + _FILM * d) / (d + _FILM * d * (d + 1))
        places = [(everywhere.repeat(d + 1), np.tile(middles, (len(everywhere), 1)))]
        whole, enclosure = Pieces.whole(mesh, everywhere), functools.partial(self.bounds, mesh)
        if findings := find_narrow_features(whole, integrand, enclosure, _MARKED):
            corners = findings.features.locate(np.eye(d + 1))[0]
            places.append((findings.features.cells.repeat(d + 1), corners.reshape(-1, d)))
        for data in (p.data_cells for p in self._medium.profiles if p.data_cells):
            rule = data_rule(mesh, everywhere, data, integrand, 1, 0.5, np.zeros(1))
            places.append((rule.cells, rule.points))
        cells, points = map(np.concatenate, zip(*places, strict=True))
        is_missed = (
            self._beyond(mesh, self._sampled(mesh, 1), cells, points, everywhere < 0) > _MARKED
        )
        x = mesh.positions(cells[is_missed], points[is_missed])
        self._specks = x[:: 1 + len(x) // _MOST_SPECKS]

    def _borders(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] whether the medium jumps across the opposite facet, or changes its law."""
        if not (self._medium.varies or self._medium.has_regions):
            return np.zeros(mesh.cells.shape, dtype=bool)
        owners = self._medium.owners(mesh)
        return jumps.jumps_across(mesh, self) | (owners[mesh.neighbours] != owners[:, None])

    def _unresolved(self, mesh: SimplexMesh, degree: int) -> np.ndarray:
        """[cell] the relative error in its part of any energy, from what no polynomial holds."""
        if not self._medium.varies:
            return np.zeros(len(mesh.cells))
        (points, weights), values = dense_rule(mesh, degree), self._sampled(mesh, degree)
        shapes = basis(degree, points)
        weighted = shapes.T * weights
        misses = values - values @ np.linalg.solve(weighted @ shapes, weighted).T @ shapes.T
        rough = np.sinh(np.minimum(np.abs(misses), 20)) * np.abs(misses) @ weights / weights.sum()
        # Samples tell nothing of how much lies beyond a jump that only grazes a cell.
        grazed = jumps.misplaced(mesh, self)
        rough = np.where(grazed > 0, np.maximum(grazed, np.minimum(rough, 10 * grazed)), rough)
        if len(self._specks):  # a crack may bar a whole cell, however little it fills of it
            _, cells, points = covered(mesh, self._specks)
            marks = self._beyond(mesh, values, cells, points, grazed > 0)
            marks -= np.ptp(values, axis=1)[cells]
            np.maximum.at(rough, cells, np.minimum(marks, 2) * (marks > _MARKED))
        return rough

    def _sampled(self, mesh: SimplexMesh, degree: int) -> np.ndarray:
        """[cell, point] on the dense rule."""
        cells, points = np.arange(len(mesh.cells)), dense_rule(mesh, degree)[0]
        values = self(mesh, cells.repeat(len(points)), np.tile(points, (len(cells), 1)))
        return values.reshape(len(cells), -1)

    def _beyond(
        self,
        mesh: SimplexMesh,
        samples: np.ndarray,
        cells: np.ndarray,
        points: np.ndarray,
        is_grazed: np.ndarray,
    ) -> np.ndarray:
        """How far the value at each point is out of the range of the samples around it."""
        values, is_near = self(mesh, cells, points), barycentric(points) < _NEAR
        others = np.where(is_near | is_grazed[cells, None], mesh.neighbours[cells], cells[:, None])
        around = np.column_stack([cells, others])
        low, high = samples.min(axis=1)[around].min(axis=1), samples.max(axis=1)[around].max(axis=1)
        return np.maximum(low - values, values - high) * (is_near.sum(axis=1) < 2)


def _combined(own: np.ndarray, other: np.ndarray, extent: float) -> np.ndarray:
    """The signal of values [point, row, axis]; or its bound, given that side and the other."""
    d = own.shape[-1]
    diagonal, opposite = (np.maximum(np.einsum("pii->pi", a[:, :-1]), 1e-100) for a in (own, other))
    unlike = np.sqrt(np.arange(2, 2 + d * (d + 1))).reshape(d + 1, d) / 2  # so that none cancel
    skew = np.triu(own[:, :-1], 1)
    skew /= np.where(
        skew > 0, opposite.mean(axis=1)[:, None, None], diagonal.mean(axis=1)[:, None, None]
    )
    logarithms = np.log(diagonal) @ unlike[0] / unlike[0].sum()
    return logarithms + np.tensordot(skew, unlike[:-1]) + own[:, -1] @ unlike[-1] * extent / 10
