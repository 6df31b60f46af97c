"""The conductivity k(x) and the field E(x) on a domain, and cells that follow their jumps."""

import functools
from typing import Any

import numpy as np

from ldf_fem.errors import InputError, Subject, concerning
from ldf_fem.mesh import bending, jumps
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import basis, gauss_rule, just_inside, lagrange
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.physics.models import Model
from ldf_fem.physics.profiles import Profile

_LEAST_RATIO = 1e-10  # a conductivity so far below the greatest counts as zero
_DENSE_DEGREE, _MOST_SAMPLES = {1: 400, 2: 30, 3: 12}, 500_000


class Medium:
    """Making one from a Function is collective on that Function's mesh; nothing else is.

    Attributes:
        varies: Whether anything depends on position, other than by region.
    """

    def __init__(self, model: Model, dimension: int) -> None:
        self._dimension, self.is_plain = dimension, not model.has_medium
        field = model.field or (0.0,) * dimension
        if len(field) != dimension:
            fault = f"the field has {len(field)} component(s), but the domain is {dimension}d"
            raise InputError(fault, subject="field")
        self._field = self._profiles(field, "field")
        self._conductivities = {}
        for region, tensor in model.conductivities or [(WHOLE_BOUNDARY, 1.0)]:
            if isinstance(tensor, tuple) and len(tensor) != dimension:
                fault = (
                    f"the matrix is {len(tensor)} × {len(tensor)}, but the domain is {dimension}d"
                )
                raise InputError(fault, subject="conductivity")
            entries = [e for row in tensor for e in row] if isinstance(tensor, tuple) else [tensor]
            self._conductivities[region] = self._profiles(entries, "conductivity")
        profiles = [*self._field, *(p for row in self._conductivities.values() for p in row)]
        self.varies = not all(profile.is_constant for profile in profiles)
        self.has_regions = set(self._conductivities) != {WHOLE_BOUNDARY}
        self.borders = functools.lru_cache(8)(self._borders)
        self.unresolved = functools.lru_cache(8)(self._unresolved)

    @concerning("field")
    def field_at(self, x: np.ndarray) -> np.ndarray:
        """[point, axis] E at these positions."""
        return np.column_stack([profile.values(x) for profile in self._field])

    def sampled(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[cell, point, row, axis] the rows of k, and then E, at the same points of each cell.

        Raises:
            InputError: If k is not symmetric and positive definite there.
        """
        d, places = self._dimension, (cells.repeat(len(points)), np.tile(points, (len(cells), 1)))
        values = self._at(mesh, *places)
        k = values[:, :-1]
        lowest, size = np.linalg.eigvalsh(k)[:, 0], np.abs(k).max(initial=0)
        for is_faulty, fault in (
            (np.abs(k - k.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-9 * size, "symmetric"),
            (lowest <= _LEAST_RATIO * size, "positive definite"),
        ):
            if is_faulty.any():
                worst = np.flatnonzero(is_faulty)[lowest[is_faulty].argmin()]
                matrix = np.vectorize(lambda entry: float(f"{entry:.6g}"))(
                    k[worst] * (np.abs(k[worst]) > _LEAST_RATIO * size)
                )
                is_scalar = np.array_equal(matrix, matrix[0, 0] * np.eye(d))
                raise InputError(
                    f"the conductivity must be {fault}, but it is "
                    f"{matrix[0, 0] if is_scalar else matrix.tolist()} at "
                    f"{describe_point(mesh.positions(*(a[[worst]] for a in places))[0])}",
                    subject="conductivity",
                )
        return values.reshape(len(cells), len(points), d + 1, d)

    def check(self, mesh: SimplexMesh) -> None:
        """Refuse a conductivity that is missing or unfit anywhere that many samples show."""
        if not self.is_plain:
            corners = just_inside(lagrange(self._dimension, 2).points)
            points = np.vstack([corners, self._dense_rule(mesh, 1)[0]])
            self.sampled(mesh, np.arange(len(mesh.cells)), points)

    def followed(self, mesh: SimplexMesh) -> SimplexMesh:
        """The mesh, with facets along the jumps."""
        return bending.followed(mesh, self._signal) if self.varies else mesh

    def _borders(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] whether the medium jumps across the opposite facet."""
        if not (self.varies or self.has_regions):
            return np.zeros(mesh.cells.shape, dtype=bool)
        return jumps.jumps_across(mesh, self._signal)

    def _unresolved(self, mesh: SimplexMesh, degree: int) -> np.ndarray:
        """[cell] the relative error in its part of any energy, from what no polynomial holds."""
        if not self.varies:
            return np.zeros(len(mesh.cells))
        points, weights = self._dense_rule(mesh, degree)
        cells, shapes = np.arange(len(mesh.cells)), basis(degree, points)
        values = self._signal(mesh, cells.repeat(len(points)), np.tile(points, (len(cells), 1)))
        values, weighted = values.reshape(len(cells), -1), shapes.T * weights
        misses = values - values @ np.linalg.solve(weighted @ shapes, weighted).T @ shapes.T
        rough = np.sinh(np.minimum(np.abs(misses), 20)) * np.abs(misses) @ weights / weights.sum()
        # Samples tell nothing of how much lies beyond a jump that only grazes a cell.
        beyond = jumps.misplaced(mesh, self._signal)
        return np.where(beyond > 0, np.maximum(beyond, np.minimum(rough, 10 * beyond)), rough)

    def _dense_rule(self, mesh: SimplexMesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
        affordable = 2 * (_MOST_SAMPLES / len(mesh.cells)) ** (1 / self._dimension) - 1
        return gauss_rule(
            self._dimension,
            int(max(min(_DENSE_DEGREE[self._dimension], affordable), 2 * degree + 3)),
        )

    def _signal(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """One number that changes by about 1 where k or E changes much."""
        values, d = self._at(mesh, cells, points), self._dimension
        diagonal = np.abs(np.einsum("pii->pi", values[:, :-1])) + 1e-300
        unlike = np.sqrt(np.arange(2, 2 + d * (d + 1))).reshape(d + 1, d) / 2  # so that none cancel
        skew = np.triu(values[:, :-1], 1) / diagonal.mean(axis=1)[:, None, None]
        logarithms = np.log(diagonal) @ unlike[0] / unlike[0].sum()
        return (
            logarithms
            + np.tensordot(skew, unlike[:-1])
            + values[:, -1] @ unlike[-1] * mesh.extent / 10
        )

    def _at(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        x, d = mesh.positions(cells, points), self._dimension
        values, owners = np.empty((len(x), d + 1, d)), self._owners(mesh)[cells]
        values[:, -1] = self.field_at(x)
        with concerning("conductivity"):
            for number, profiles in enumerate(self._conductivities.values()):
                entries = np.column_stack([p.values(x[owners == number]) for p in profiles])
                is_scalar = len(profiles) == 1
                values[owners == number, :-1] = (
                    entries[..., None] * np.eye(d) if is_scalar else entries.reshape(-1, d, d)
                )
        return values

    @concerning("conductivity")
    def _owners(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell] the number of its conductivity."""
        owners = np.full(len(mesh.cells), -1)
        for number, name in enumerate(self._conductivities):
            if name not in (WHOLE_BOUNDARY, *mesh.regions):
                known = (
                    f"the regions are: {', '.join(mesh.regions)}"
                    if mesh.regions
                    else "it has no regions"
                )
                kind = "a boundary, and no" if name in mesh.boundaries else "no"
                raise InputError(f"{name!r} is {kind} region of the domain; {known}")
            is_whole = name == WHOLE_BOUNDARY or mesh.zones is None
            owners[... if is_whole else np.isin(mesh.zones, mesh.regions[name])] = number  # type: ignore[arg-type]
        if np.any(owners < 0):
            where = describe_point(mesh.corners[owners.argmin()].mean(axis=0))
            raise InputError(
                f"no conductivity is given for the region around {where}. Name each of "
                f"{', '.join(mesh.regions)}; or give `all` for the rest"
            )
        return owners

    def _profiles(self, entries: Any, subject: Subject) -> list[Profile]:
        with concerning(subject):
            return [Profile(entry, f"the {subject}", self._dimension) for entry in entries]
