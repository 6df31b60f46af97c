"""Domains from gmsh's files: meshes (.msh) and geometry scripts (.geo)."""

import codecs
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ldf_fem.domain.building import assemble, finished, simplified
from ldf_fem.domain.domain import Domain, meshed_domain, refined_to, unstructured_count
from ldf_fem.domain.gmsh.cad import Geometry, mesh_geometry
from ldf_fem.domain.gmsh.model import (
    by_name_and_number,
    physical_entities,
    read_blocks,
    read_groups,
)
from ldf_fem.domain.gmsh.session import Gmsh, gmsh_session, reset_options, set_options
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import on_root

_MSH_HEADER = re.compile(
    rb"\s*(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat)\s+(\d)[\d.]*\s+([01])\s", re.DOTALL
)

# gmsh's defaults for what a .geo may have set. Its own `restoreDefaults` is no substitute,
# because that deletes the user's configuration files.
_MESH_DEFAULTS = {
    "Algorithm": 6,
    "Algorithm3D": 1,
    "ElementOrder": 1,
    "HighOrderOptimize": 0,
    "MeshOnlyVisible": 0,
    "MeshSizeExtendFromBoundary": 1,
    "MeshSizeFactor": 1,
    "MeshSizeFromParametricPoints": 0,
    "MeshSizeMin": 0,
    "MinimumCircleNodes": 7,
    "MinimumCurveNodes": 3,
    "MinimumLineNodes": 2,
    "NbPartitions": 0,
    "Recombine3DAll": 0,
    "RecombineAll": 0,
    "SecondOrderIncomplete": 0,
    "SecondOrderLinear": 0,
    "SubdivisionAlgorithm": 0,
}


def from_file(path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The domain in a gmsh .msh or .geo file, which only rank 0 reads. Collective.

    Its boundaries are its physical groups of facets, by name and by tag number. A .geo gives the
    geometry only: its mesh sizes are ignored. It is a script, and can run any command.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the mesh file must be given as a path, not {path!r}")
    file = Path(path).absolute()
    description = f"from_file({os.fspath(path)!r})"
    if file.suffix.lower() == ".msh":
        return meshed_domain(description, on_root(comm, lambda: _read_msh(file)), comm)
    if file.suffix.lower() != ".geo":
        raise InputError(f"{file}: a domain's file must be a gmsh .msh or .geo file")

    coarse = on_root(comm, lambda: _mesh_geo(file, None, math.inf))

    def mesher(size: float | None, accuracy: float) -> SimplexMesh:
        if size is None and coarse.geometry_error <= accuracy:
            return coarse
        mesh = _mesh_geo(file, size, accuracy)
        # gmsh overshoots a size by about 2 at most, except where the script fixes the cells.
        return mesh if size is None else refined_to(mesh, 2.5 * size)

    def counter(size: float) -> float:
        filling = unstructured_count(coarse.dimension, coarse.volumes.sum(), size)
        return max(len(coarse.cells), filling)

    return Domain(description, coarse.dimension, comm, mesher=mesher, counter=counter)


def _read_msh(file: Path) -> SimplexMesh:
    with _reading(file) as (content, copy):
        content, version = _checked_msh(content)
        copy.write_bytes(content)  # away from any .opt script, which gmsh would run
        with gmsh_session(isolated=True) as gmsh:
            # MSH 2 tags each element, but gmsh keeps tags by entity and would mix them up.
            set_options(gmsh, "Mesh", SwitchElementTags=version == 2, IgnorePeriodicity=1)
            gmsh.merge(str(copy))
            if gmsh.model.getNumberOfPartitions():
                gmsh.model.mesh.unpartition()
            dimension = max(
                (d for d in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(d))), default=0
            )
            if dimension == 0:
                raise InputError("it holds no cells")
            if version == 2:
                tagged = {tag: [tag] for _, tag in gmsh.model.getEntities(dimension - 1) if tag}
            else:
                tagged = physical_entities(gmsh, dimension - 1)
            names = by_name_and_number(gmsh, dimension - 1, tagged)
            blocks, groups = read_blocks(gmsh, dimension), read_groups(gmsh, dimension - 1, names)
        return finished(simplified(assemble(blocks, groups)))


def _checked_msh(content: bytes) -> tuple[bytes, int]:
    """The content from its header on, and its version. gmsh runs anything else as a script."""
    content = _without_mark(content)
    if not (header := _MSH_HEADER.match(content)):
        raise InputError("it is not a gmsh mesh, which would begin with $MeshFormat")
    content = content[header.start(1) :]
    if b"$EndElements" not in content:
        raise InputError("it is cut short or holds no cells: $EndElements is missing")
    if header[3] == b"0":
        content = re.sub(rb"\s*[\r\n]\s*", b"\n", content + b"\n")
    return content, int(header[2])


def _mesh_geo(file: Path, size: float | None, accuracy: float) -> SimplexMesh:
    with _reading(file) as (content, copy), gmsh_session(isolated=True) as gmsh:
        gmsh.parser.parse(str(_runnable(file, content, copy)))
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")  # gmsh applies it when it saves
        _forget_mesh_settings(gmsh)
        mesh = mesh_geometry(gmsh, _geometry(gmsh), size and size / abs(scale), accuracy)
        return replace(mesh, nodes=scale * mesh.nodes)


def _runnable(file: Path, content: bytes, copy: Path) -> Path:
    """The script, or a cleaned copy beside links to the files that it may include."""
    plain = _without_mark(content).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # gmsh silently skips most of a last line that has no line break.
    if plain.endswith(b"\n") and plain == content.replace(b"\r\n", b"\n"):
        return file
    copy.write_bytes(plain + b"\n")
    for neighbour in file.parent.iterdir():
        if neighbour.name != copy.name:
            copy.with_name(neighbour.name).symlink_to(neighbour)
    return copy


def _forget_mesh_settings(gmsh: Gmsh) -> None:
    reset_options(gmsh)
    set_options(gmsh, "Mesh", **_MESH_DEFAULTS)
    gmsh.model.mesh.removeConstraints()  # only OpenCASCADE's entities let go of theirs
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.field.setAsBackgroundMesh(0)


def _geometry(gmsh: Gmsh) -> Geometry:
    """What gmsh would save: the physical groups of the highest dimension, or else everything."""
    dimension = gmsh.model.getDimension()
    if dimension < 1:
        raise InputError("it defines no curve, surface or volume")
    regions = sorted(set().union(*physical_entities(gmsh, dimension).values()))
    regions = regions or [tag for _, tag in gmsh.model.getEntities(dimension)]
    boxes = np.array([gmsh.model.getBoundingBox(dimension, tag) for tag in regions])
    extent = float(np.ptp(boxes.reshape(-1, 3), axis=0).max())
    names = by_name_and_number(gmsh, dimension - 1, physical_entities(gmsh, dimension - 1))
    return Geometry(dimension, regions, names, extent)


@contextmanager
def _reading(file: Path) -> Iterator[tuple[bytes, Path]]:
    """The file's content and a place for a cleaned copy. Errors in the block name the file."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}") from None
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)
        try:
            yield content, copy
        except InputError as error:
            raise InputError(f"{file}: {str(error).replace(folder, str(file.parent))}") from None


def _without_mark(content: bytes) -> bytes:
    """Text that an editor saved with a byte-order mark, as plain UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)
