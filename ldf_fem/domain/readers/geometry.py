"""Geometries that gmsh meshes for us: its own scripts, and STEP and BREP files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ldf_fem.domain.building import bordered
from ldf_fem.domain.gmsh.cad import Geometry, mesh_geometry
from ldf_fem.domain.gmsh.model import named_groups, named_regions, physical_entities, physical_names
from ldf_fem.domain.gmsh.session import (
    Gmsh,
    GmshTimeoutError,
    gmsh_session,
    reset_options,
    set_options,
)
from ldf_fem.domain.readers.content import reading, without_mark
from ldf_fem.domain.readers.msh import given_mesh
from ldf_fem.domain.remeshing.coarsening import coarsened
from ldf_fem.domain.seams import overlap_at
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.progress import LOGGER

_SECONDS = 20.0, 120.0  # for one call of gmsh: with the usual settings, and with the simplest
_USUAL_ACCURACY = 5e-6  # what the default tolerance asks of a first mesh
_CONSTRAINTS = b"Transfinite", b"Layers"
# gmsh has no call that undoes these, and cannot curve the prisms that they make.
_STRUCTURE = re.compile(rb"\b(Layers\s*\{[^;]*\}|Recombine)\s*;")
# Those that are defined in terms of another come first.
_UNITS = {
    b"'INCH'": "INCH",
    b"'FOOT'": "FT",
    b"(.MILLI.,": "MM",
    b"(.MICRO.,": "UM",
    b"(.CENTI.,": "CM",
    b"(.KILO.,": "KM",
    b"($,.METRE.": "M",
}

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


def merged_mesh(file: Path) -> SimplexMesh | None:
    """The mesh of a script that merges a mesh or an STL surface, and so has no smooth geometry."""
    with reading(file) as (content, copy):
        if file.suffix.lower() != ".geo" or not (b"Merge" in content or b"Include" in content):
            return None
        with _opened(file, content, copy, _SECONDS[1]) as (gmsh, scale):
            kinds = [gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()]
            if not any(kind.startswith("Discrete") for kind in kinds):
                return None
            geometry, _ = _geometry(gmsh)
            if not all(
                len(gmsh.model.mesh.getElementTypes(geometry.dimension, r))
                for r in geometry.regions
            ):
                gmsh.model.mesh.generate(geometry.dimension)
            return given_mesh(gmsh, regions=tuple(geometry.regions)).moved(scale)


def mesh_file(file: Path, size: float | None, accuracy: float, is_joined: bool) -> SimplexMesh:
    """A geometry's mesh, by the simplest settings if the usual ones fail or take too long.

    Even if any accuracy will do, a plane one gets the usual, which spares meshing it twice.
    """
    with reading(file) as (content, copy):

        def attempt(is_plain: bool) -> SimplexMesh:
            seconds = _SECONDS[is_plain] * (1 if size is None else 30)
            script = content if is_plain else _STRUCTURE.sub(b"", without_mark(content))
            with _opened(file, script, copy, seconds) as (gmsh, scale):
                opened.append(True)
                _forget_mesh_settings(gmsh)
                geometry, objections = _geometry(gmsh)
                geometry = _fragmented(gmsh, geometry) if is_joined else geometry
                is_usual = accuracy == np.inf and geometry.dimension == 2
                aim = _USUAL_ACCURACY if is_usual else accuracy
                mesh = mesh_geometry(gmsh, geometry, size and size / abs(scale), aim, is_plain)
            return replace(mesh.moved(scale), objections={**objections, **mesh.objections})

        opened: list[bool] = []
        try:
            mesh = attempt(is_plain=False)
        except (GmshTimeoutError, InputError) as error:
            if isinstance(error, InputError) and not (opened or _STRUCTURE.search(content)):
                raise
            LOGGER.info("meshing again, with simpler settings")
            mesh = attempt(is_plain=True)
    # gmsh's own kernel keeps the cells that a script prescribes, however many they are.
    is_prescribed = size is None and any(word in content for word in _CONSTRAINTS)
    return coarsened(bordered(mesh, mesh.zone_borders), accuracy) if is_prescribed else mesh


@contextmanager
def _opened(file: Path, content: bytes, copy: Path, seconds: float) -> Iterator[tuple[Gmsh, float]]:
    """gmsh with the file's geometry, and the scale that it would apply on saving."""
    with gmsh_session(isolated=True, seconds=seconds) as gmsh:
        if file.suffix.lower() == ".geo":
            gmsh.parser.parse(str(_runnable(file, content, copy)))
        else:
            copy = copy.with_suffix(".brep" if file.suffix.lower() == ".brep" else ".step")
            copy.write_bytes(content)
            gmsh.option.setString("Geometry.OCCTargetUnit", _own_unit(content))
            gmsh.model.occ.importShapes(str(copy))
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
        reset_options(gmsh)
        yield gmsh, gmsh.option.getNumber("Mesh.ScalingFactor")


def _own_unit(step: bytes) -> str:
    """A STEP file's unit of length. Unless told, OpenCASCADE converts it to millimetres."""
    declared = [
        unit for unit in re.sub(rb"\s", b"", step).upper().split(b";") if b"LENGTH_UNIT()" in unit
    ]
    found = (name for mark, name in _UNITS.items() if any(mark in unit for unit in declared))
    return next(found, "MM")


def _runnable(file: Path, content: bytes, copy: Path) -> Path:
    """The script, or a cleaned copy beside links to the files that it may include."""
    plain = without_mark(content).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # gmsh silently skips most of a last line that has no line break.
    if plain.endswith(b"\n") and plain == file.read_bytes().replace(b"\r\n", b"\n"):
        return file
    copy.write_bytes(plain + b"\n")
    for neighbour in file.parent.iterdir():
        if neighbour.name != copy.name:
            copy.with_name(neighbour.name).symlink_to(neighbour)
    return copy


def _forget_mesh_settings(gmsh: Gmsh) -> None:
    set_options(gmsh, "Mesh", **_MESH_DEFAULTS)
    gmsh.model.mesh.removeConstraints()  # only OpenCASCADE's entities let go of theirs
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.field.setAsBackgroundMesh(0)


def _geometry(gmsh: Gmsh) -> tuple[Geometry, dict[str, str]]:
    """What gmsh would save, and the objections to its names.

    That is the physical groups of the highest dimension, or else everything.
    """
    dimension = gmsh.model.getDimension()
    if dimension < 1:
        raise InputError("it defines no curve, surface or volume")
    regions = sorted(set().union(*physical_entities(gmsh, dimension).values()))
    regions = regions or [tag for _, tag in gmsh.model.getEntities(dimension)]
    boxes = np.array([gmsh.model.getBoundingBox(dimension, tag) for tag in regions])
    extent = float(np.ptp(boxes.reshape(-1, 3), axis=0).max())
    tagged = physical_entities(gmsh, dimension - 1)
    names, objections = named_groups(gmsh, dimension, tagged, physical_names(gmsh))
    zones = named_regions(dimension, physical_entities(gmsh, dimension), physical_names(gmsh))
    return Geometry(dimension, regions, names, extent, zones=zones), objections


def _fragmented(gmsh: Gmsh, geometry: Geometry) -> Geometry:
    """The geometry with OpenCASCADE's pieces sharing their sides; others are joined as meshes."""
    d, occ = geometry.dimension, gmsh.model.occ
    sides = sorted({tag for tags in geometry.boundaries.values() for tag in tags})
    entities = [(d, tag) for tag in geometry.regions] + [(d - 1, tag) for tag in sides]
    if len(geometry.regions) < 2 or not set(entities) <= set(occ.getEntities()):
        return geometry
    parts = dict(zip(entities, occ.fragment(entities, [])[1], strict=True))
    occ.synchronize()
    regions = [tag for region in geometry.regions for _, tag in parts[d, region]]
    if len(set(regions)) < len(regions):
        x = np.array(occ.getCenterOfMass(d, max(regions, key=regions.count)))
        raise InputError(overlap_at(x[:d]))
    names = {
        name: [part for tag in tags for _, part in parts[d - 1, tag]]
        for name, tags in geometry.boundaries.items()
    }
    zones = {
        name: [part for tag in tags for _, part in parts[d, tag]]
        for name, tags in geometry.zones.items()
    }
    return replace(geometry, regions=regions, boundaries=names, zones=zones)
