"""The conductivity k(x) and the field E(x) on a domain."""

from typing import Any

import numpy as np

from ldf_fem.errors import InputError, Subject, concerning
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import gauss_rule, just_inside, lagrange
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
            fault += ": give a list with a function for each axis" * callable(field[0])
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
        self.profiles = [*self._field, *(p for row in self._conductivities.values() for p in row)]
        self.varies = not all(profile.is_constant for profile in self.profiles)
        self.has_regions = set(self._conductivities) != {WHOLE_BOUNDARY}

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
        values = self.at(mesh, *places)
        k = values[:, :-1]
        lowest, size = np.linalg.eigvalsh(k)[:, 0], np.abs(k).max(initial=0)
        for is_faulty, fault in (
            (np.abs(k - k.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-9 * size, "symmetric"),
            (lowest <= _LEAST_RATIO * size, "positive definite"),
        ):
            if is_faulty.any():
                worst = np.flatnonzero(is_faulty)[lowest[is_faulty].argmin()]
                matrix = np.vectorize(lambda entry: float(f"{entry:.6g}"))(k[worst])
                is_scalar = np.array_equal(matrix, matrix[0, 0] * np.eye(d))
                raise InputError(
                    f"the conductivity must be {fault}, but it is "
                    f"{matrix[0, 0] if is_scalar else matrix.tolist()} at "
                    f"{describe_point(mesh.positions(*(a[[worst]] for a in places))[0])}"
                    + f", and less than {_LEAST_RATIO:g} of its greatest counts as 0"
                    * bool(fault != "symmetric" and lowest[worst] > 0),
                    subject="conductivity",
                )
        return values.reshape(len(cells), len(points), d + 1, d)

    def check(self, mesh: SimplexMesh) -> None:
        """Refuse a conductivity that is missing or unfit anywhere that many samples show."""
        if not self.is_plain:
            corners = just_inside(lagrange(self._dimension, 2).points)
            points = np.vstack([corners, dense_rule(mesh, 1)[0]])
            self.sampled(mesh, np.arange(len(mesh.cells)), points)

    def bounds(
        self, mesh: SimplexMesh, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray | None:
        """[side, box, row, axis] bounds on `at` in boxes [box, axis]; None but for formulas."""
        if any(profile.text is None for profile in self.profiles):
            return None
        d, owners = self._dimension, self.owners(mesh)[cells]
        bounds = np.empty((2, len(cells), d + 1, d))

        def of(profiles: list[Profile], boxes: np.ndarray | slice) -> np.ndarray:
            return np.stack(
                [np.array(p.bounds(low[boxes], high[boxes])) for p in profiles], axis=-1
            )

        bounds[:, :, -1] = of(self._field, slice(None))
        for number, profiles in enumerate(self._conductivities.values()):
            bounds[:, owners == number, :-1] = _matrices(of(profiles, owners == number), d)
        return bounds

    def at(self, mesh: SimplexMesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[point, row, axis] the rows of k, and then E, at each point in its own cell."""
        x, d = mesh.positions(cells, points), self._dimension
        values, owners = np.empty((len(x), d + 1, d)), self.owners(mesh)[cells]
        values[:, -1] = self.field_at(x)
        with concerning("conductivity"):
            for number, profiles in enumerate(self._conductivities.values()):
                entries = np.column_stack([p.values(x[owners == number]) for p in profiles])
                values[owners == number, :-1] = _matrices(entries, d)
        return values

    @concerning("conductivity")
    def owners(self, mesh: SimplexMesh) -> np.ndarray:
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


def dense_rule(mesh: SimplexMesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """As fine a Gauss rule as can be afforded in every cell; no less than this degree needs."""
    affordable = 2 * (_MOST_SAMPLES / len(mesh.cells)) ** (1 / mesh.dimension) - 1
    return gauss_rule(
        mesh.dimension, int(max(min(_DENSE_DEGREE[mesh.dimension], affordable), 2 * degree + 3))
    )


def _matrices(entries: np.ndarray, d: int) -> np.ndarray:
    """[..., row, axis] from [..., entry]: a scalar, or all of them."""
    if entries.shape[-1] == 1:
        return np.where(np.eye(d, dtype=bool), entries[..., None], 0.0)
    return entries.reshape(*entries.shape[:-1], d, d)
