"""Domains from files: meshes, which give their boundary and groups, and geometries."""

import math
import os
from pathlib import Path

from mpi4py import MPI

from ldf_fem.domain.building import DOUBLE_PRECISION
from ldf_fem.domain.domain import Domain, meshed_domain, refined_to, unstructured_count
from ldf_fem.domain.readers.geometry import merged_mesh, mesh_file
from ldf_fem.domain.readers.msh import read_msh
from ldf_fem.domain.readers.stl import read_stl
from ldf_fem.domain.readers.xdmf import read_xdmf
from ldf_fem.domain.seams import checked_seams, inspected
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import on_root, shared_failure
from ldf_fem.progress import status

_SUFFIXES = ".msh", ".xdmf", ".stl", ".geo", ".step", ".stp", ".brep"


def from_file(
    path: str | os.PathLike[str], *, seams: str | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """The domain in a .msh, .xdmf, .stl, .geo, .step or .brep file, which only rank 0 reads.

    Its boundaries are its groups of facets, by name and by tag number. The file gives the geometry
    only: the solver chooses its own cells. A .geo is a script, and can run any command. Collective.

    Args:
        seams: "join" or "wall", where pieces touch but share no nodes.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the mesh file must be given as a path, not {path!r}")
    file, seams = Path(path).absolute(), checked_seams(seams)
    if file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{file}: a domain's file must end in one of {', '.join(_SUFFIXES)}")

    def inspect(mesh: SimplexMesh) -> SimplexMesh:
        try:
            return inspected(mesh, seams, precision)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    status(comm, phase="reading and meshing the domain")
    description = f"from_file({os.fspath(path)!r})"
    with shared_failure(comm):
        given, precision = _given(file) if comm.rank == 0 else (None, 0.0)
    is_given, precision = comm.bcast((given is not None, precision))
    if is_given:
        return meshed_domain(description, lambda: inspect(given), comm, precision)  # type: ignore[arg-type]

    coarse = on_root(comm, lambda: inspect(mesh_file(file, None, math.inf, seams == "join")))

    def mesher(size: float | None, accuracy: float) -> SimplexMesh:
        if size is None and coarse.geometry_error <= accuracy:
            return coarse
        mesh = inspect(mesh_file(file, size, accuracy, seams == "join"))
        # gmsh overshoots a size by about 2 at most, except where the script fixes the cells.
        return mesh if size is None else refined_to(mesh, 2.5 * size)

    def counter(size: float) -> float:
        filling = unstructured_count(coarse.dimension, coarse.volumes.sum(), size)
        return max(len(coarse.cells), filling)

    return Domain(description, coarse.dimension, comm, mesher=mesher, counter=counter)


def _given(file: Path) -> tuple[SimplexMesh | None, float]:
    """The file's mesh, if it has one, and the relative rounding error of its coordinates."""
    match file.suffix.lower():
        case ".xdmf":
            return read_xdmf(file)
        case ".stl":
            return read_stl(file), 2.0**-23
        case ".msh":
            return read_msh(file), DOUBLE_PRECISION
    return merged_mesh(file), DOUBLE_PRECISION
