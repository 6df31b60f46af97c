"""A region of space that can be meshed at any size."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ldf_fem.checks import positive
from ldf_fem.domain.building import DOUBLE_PRECISION, bordered
from ldf_fem.domain.naming import conditions, named
from ldf_fem.domain.remeshing.coarsening import coarsened
from ldf_fem.errors import concerning
from ldf_fem.mesh.reference import barycentric
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import BORDERS, WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.parallel import on_root, shared_failure

AS_GIVEN = 1e300  # the size at which a user's mesh stays as it is
# How many cells gmsh puts in a cube whose side is the mesh size.
_CELLS_PER_CUBE = {1: 1.0, 2: 2.31, 3: 4.7}


class GivenMesh(NamedTuple):
    """A user's own `mesh`, which is None but on rank 0, and its coordinates' relative rounding."""

    mesh: SimplexMesh
    precision: float


class Domain:
    """Where the particles live. Made by a shape such as `rectangle`, `from_file` or `from_mesh`.

    Attributes:
        dimension: 1, 2 or 3.
        comm: The ranks that share the work on this domain.
        given: The user's mesh, if the domain is one.
    """

    def __init__(
        self,
        description: str,
        dimension: int,
        comm: MPI.Comm,
        *,
        mesher: Callable[[float | None, float], SimplexMesh],
        counter: Callable[[float], float],
        given: "GivenMesh | None" = None,
    ) -> None:
        self.dimension, self.comm, self.given = dimension, comm, given
        self._description, self._mesher, self._counter = description, mesher, counter
        self._meshes: dict[tuple[float | None, float | None], SimplexMesh] = {}

    def __repr__(self) -> str:
        return f"<Domain {self._description}, {self.dimension}d>"

    @concerning("domain")
    def mesh(self, size: float | None = None, accuracy: float = 1.0) -> SimplexMesh:
        """The same mesh on every rank; asking again gives the same object. Collective.

        Args:
            size: The length of the cells. None gives a coarse mesh for elements of high degree.
                With a size, a domain that was given as a mesh is only ever refined.
            accuracy: The `geometry_error` to aim for when `size` is None.
        """
        accuracy = positive("the mesh's accuracy", accuracy)
        size = None if size is None else positive("mesh_size", size)
        key = (size, accuracy if size is None else None)
        if key not in self._meshes:
            self._meshes[key] = on_root(self.comm, lambda: self._mesher(size, accuracy))
        return self._meshes[key]

    def with_boundaries(self, formulas: Mapping[str, str]) -> "Domain":
        """The same domain, with a name for the part of its boundary where each formula holds.

        Collective.
        """
        tests, given = conditions(formulas, self.dimension), self.given
        if given is not None:
            return meshed_domain(
                self._description,
                lambda: named(given.mesh, tests, True),
                self.comm,
                given.precision,
            )

        def mesher(size: float | None, accuracy: float) -> SimplexMesh:
            return named(self._mesher(size, accuracy), tests, False)

        domain = Domain(
            self._description, self.dimension, self.comm, mesher=mesher, counter=self._counter
        )
        domain.mesh()
        return domain

    def following(
        self,
        borders: Callable[[SimplexMesh], np.ndarray],
        cut: Callable[[SimplexMesh], SimplexMesh],
        is_exact: bool,
    ) -> "Domain":
        """The same domain, with cells that follow a medium's jumps. Collective.

        Args:
            borders: Flags the facets [cell, corner] across which it jumps.
            cut: Cuts a mesh where it jumps within cells.
            is_exact: Whether a user's borders must stay as they are, with no curve fitted to them.
        """
        given, mesher = self.given, self._mesher
        if given is not None:
            with shared_failure(self.comm):
                mesh: Any = given.mesh and bordered(given.mesh, borders(given.mesh))
            is_exact = is_exact and bool(mesh) and BORDERS in mesh.boundaries

            def mesher(size: float | None, accuracy: float) -> SimplexMesh:
                if size is not None:
                    return refined_to(mesh, size)
                return coarsened(mesh, accuracy, given.precision, is_exact)

        return Domain(
            self._description,
            self.dimension,
            self.comm,
            mesher=lambda size, accuracy: cut(mesher(size, accuracy)),
            counter=self._counter,
            given=given,
        )

    def bounding_box(self) -> np.ndarray:
        """[end, axis] the least and greatest coordinates. Collective."""
        coarse = None if self.given else self.mesh()

        def measure() -> np.ndarray:
            mesh, d = coarse or self.given.mesh, self.dimension  # type: ignore[union-attr]
            x = mesh.vertices
            if mesh.order > 1 and d > 1:
                steps = 1 + int((4e5 / len(mesh.cells)) ** (1 / (d - 1)))
                lattice = np.indices((steps + 1,) * (d - 1)).reshape(d - 1, -1).T
                cells, opposite = np.nonzero(mesh.boundary(WHOLE_BOUNDARY))
                weights = barycentric(lattice[lattice.sum(axis=1) <= steps] / steps)
                x = mesh.on_facets(cells, opposite, weights).reshape(-1, d)
            return np.array([x.min(axis=0), x.max(axis=0)])

        return on_root(self.comm, measure)

    def cell_estimate(self, size: float) -> float:
        """Roughly how many cells `mesh(size)` would have, without making it. Collective."""
        with np.errstate(over="ignore"):
            return float(self._counter(np.float64(positive("mesh_size", size))))


def meshed_domain(
    description: str,
    make: Callable[[], SimplexMesh],
    comm: MPI.Comm,
    precision: float = DOUBLE_PRECISION,
) -> Domain:
    """The domain that a mesh covers. Only rank 0 calls `make`, and holds that mesh. Collective."""
    with shared_failure(comm):
        mesh: Any = make() if comm.rank == 0 else None

    def mesher(size: float | None, accuracy: float) -> SimplexMesh:
        return coarsened(mesh, accuracy, precision) if size is None else refined_to(mesh, size)

    def count(size: float) -> float:
        # Halving leaves cells between half the size and the size.
        halved = (math.sqrt(2) * mesh.diameters / size) ** mesh.dimension
        return np.where(mesh.diameters > size, halved, 1).sum()

    return Domain(
        description,
        on_root(comm, lambda: mesh.dimension),
        comm,
        mesher=mesher,
        counter=lambda size: on_root(comm, lambda: count(size)),
        given=GivenMesh(mesh, precision),
    )


def refined_to(mesh: SimplexMesh, size: float) -> SimplexMesh:
    """The mesh, refined until no cell is longer than `size`."""
    while (too_long := mesh.diameters > size * (1 + 1e-9)).any():
        mesh = refine(mesh, too_long)
    return mesh


def unstructured_count(dimension: int, volume: float, size: float) -> float:
    """Roughly how many cells of this size gmsh needs to fill a volume."""
    return max(1.0, _CELLS_PER_CUBE[dimension] * (volume ** (1 / dimension) / size) ** dimension)
