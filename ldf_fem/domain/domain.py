"""A region of space that can be meshed at any size."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ldf_fem.checks import positive
from ldf_fem.errors import concerning
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import on_root

# How many cells gmsh puts in a cube whose side is the mesh size.
_CELLS_PER_CUBE = {1: 1.0, 2: 2.31, 3: 4.7}


class Domain:
    """Where the particles live. Made by a shape such as `rectangle`, `from_file` or `from_mesh`.

    Attributes:
        dimension: 1, 2 or 3.
        comm: The ranks that share the work on this domain.
    """

    def __init__(
        self,
        description: str,
        dimension: int,
        comm: MPI.Comm,
        *,
        mesher: Callable[[float | None, float], SimplexMesh],
        counter: Callable[[float], float],
    ) -> None:
        self.dimension = dimension
        self.comm = comm
        self._description = description
        self._mesher = mesher
        self._counter = counter
        self._meshes: dict[tuple[float | None, float | None], SimplexMesh] = {}

    def __repr__(self) -> str:
        return f"<Domain {self._description}, {self.dimension}d>"

    @concerning("domain")
    def mesh(self, size: float | None = None, accuracy: float = 1e-6) -> SimplexMesh:
        """The same mesh on every rank; asking again gives the same object. Collective.

        Args:
            size: The length of the cells. None gives a coarse mesh for elements of high degree.
                A domain that was given as a mesh is only ever refined.
            accuracy: The `geometry_error` to aim for when `size` is None.
        """
        accuracy = positive("the mesh's accuracy", accuracy)
        size = None if size is None else positive("mesh_size", size)
        key = (size, accuracy if size is None else None)
        if key not in self._meshes:
            self._meshes[key] = on_root(self.comm, lambda: self._mesher(size, accuracy))
        return self._meshes[key]

    def cell_estimate(self, size: float) -> float:
        """Roughly how many cells `mesh(size)` would have, without making it."""
        with np.errstate(over="ignore"):
            return float(self._counter(np.float64(positive("mesh_size", size))))


def meshed_domain(description: str, mesh: SimplexMesh, comm: MPI.Comm) -> Domain:
    """The domain that a mesh covers."""

    def mesher(size: float | None, _accuracy: float) -> SimplexMesh:
        return mesh if size is None else refined_to(mesh, size)

    def counter(size: float) -> float:
        # Halving leaves cells between half the size and the size.
        halved = (math.sqrt(2) * mesh.diameters / size) ** mesh.dimension
        return np.where(mesh.diameters > size, halved, 1).sum()

    return Domain(description, mesh.dimension, comm, mesher=mesher, counter=counter)


def refined_to(mesh: SimplexMesh, size: float) -> SimplexMesh:
    """The mesh, refined until no cell is longer than `size`."""
    while (too_long := mesh.diameters > size * (1 + 1e-9)).any():
        mesh = refine(mesh, too_long)
    return mesh


def unstructured_count(dimension: int, volume: float, size: float) -> float:
    """Roughly how many cells of this size gmsh needs to fill a volume."""
    return max(1.0, _CELLS_PER_CUBE[dimension] * (volume ** (1 / dimension) / size) ** dimension)
