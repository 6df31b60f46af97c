"""gmsh's meshes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ldf_fem.domain.building import NO_CELLS, assemble, finished, simplified
from ldf_fem.domain.gmsh.model import (
    named_groups,
    named_regions,
    physical_entities,
    physical_names,
    place,
    positions,
    read_blocks,
    read_groups,
    read_twins,
)
from ldf_fem.domain.gmsh.session import Gmsh, gmsh_session, set_options
from ldf_fem.domain.readers.content import reading, without_mark
from ldf_fem.domain.twins import Twins, glued
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh

_MSH_HEADER = re.compile(
    rb"\s*(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat)\s+(\d)[\d.]*\s+([01])\s", re.DOTALL
)

_DATA = re.compile(
    rb"\$((?:Node|Element|ElementNode)Data|InterpolationScheme)\s.*?\$End\1\s*", re.DOTALL
)
_NAME = re.compile(rb'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.MULTILINE)
_LINK = re.compile(rb"^(\d) \d+ \d+\n(Affine.*\n)?\d+\n((?:\d+ \d+\n)*)", re.MULTILINE)
_SECONDS = 600.0
_SPARE_TAGS = 2**30  # negative tags, which gmsh takes for "all", are moved up here


def read_msh(file: Path) -> SimplexMesh:
    with reading(file) as (content, copy):
        content, version = _checked_msh(content)
        copy.write_bytes(content)  # away from any .opt script, which gmsh would run
        with gmsh_session(isolated=True, seconds=_SECONDS) as gmsh:
            # MSH 2 tags each element, but gmsh keeps tags by entity and would mix them up.
            is_periodic = b"$Periodic" in content
            set_options(
                gmsh, "Mesh", SwitchElementTags=version == 2, IgnorePeriodicity=version == 2
            )
            gmsh.merge(str(copy))
            if gmsh.model.getNumberOfPartitions():
                gmsh.model.mesh.unpartition()
            if version != 2:
                if gmsh.model.getDimension() > _dimension(gmsh):
                    raise InputError(f"it holds no cells of its geometry's own dimension{NO_CELLS}")
                return given_mesh(gmsh)
            dimension = _dimension(gmsh)
            tagged = {
                tag: [_positive(gmsh, dimension - 1, tag)]
                for _, tag in gmsh.model.getEntities(dimension - 1)
                if tag
            }
            names = {
                entity: ""
                for entity in gmsh.model.getEntities()
                if 0 < entity[1] < _SPARE_TAGS // 2
            }
            zones = {tag: [tag] for _, tag in gmsh.model.getEntities(dimension) if tag > 0}
            mesh = given_mesh(gmsh, tagged, names | _listed_names(content), zones=zones)
        return glued(mesh, _listed_twins(copy, mesh.dimension)) if is_periodic else mesh


def given_mesh(
    gmsh: Gmsh,
    tagged: dict[int, list[int]] | None = None,
    names: dict[tuple[int, int], str] | None = None,
    regions: tuple[int, ...] = (-1,),
    zones: dict[int, list[int]] | None = None,
) -> SimplexMesh:
    """The mesh that gmsh holds, by default with its physical groups."""
    dimension = _dimension(gmsh)
    tagged = physical_entities(gmsh, dimension - 1) if tagged is None else tagged
    zones = physical_entities(gmsh, dimension) if zones is None else zones
    names = names or physical_names(gmsh)
    entities, objections = named_groups(gmsh, dimension, tagged, names)
    blocks, groups = (
        read_blocks(gmsh, dimension, regions),
        read_groups(gmsh, dimension - 1, entities),
    )
    named = named_regions(dimension, zones, names)
    is_one = (
        len({tuple(members) for members in named.values()})
        == len(gmsh.model.getEntities(dimension))
        == 1
    )
    cells = (
        {name: [b.vertices for b in blocks] for name in named}
        if is_one
        else read_groups(gmsh, dimension, named)
    )
    mesh = finished(
        simplified(assemble(blocks, groups, place=place(gmsh, dimension), regions=cells))
    )
    mesh = replace(mesh, objections={**objections, **mesh.objections})
    return glued(mesh, read_twins(gmsh, dimension))


def _dimension(gmsh: Gmsh) -> int:
    dimension = max((d for d in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    if dimension == 0:
        raise InputError("it holds no cells")
    return dimension


def _positive(gmsh: Gmsh, dimension: int, tag: int) -> int:
    if tag < 0:
        gmsh.model.setTag(dimension, tag, tag := tag + _SPARE_TAGS)
    return tag


def _listed_names(content: bytes) -> dict[tuple[int, int], str]:
    """Those of $PhysicalNames, since gmsh forgets the ones that no element has."""
    section = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    names = {}
    for dimension, tag, name in _NAME.findall(section):
        try:
            names[int(dimension), int(tag)] = name.decode()
        except UnicodeDecodeError:
            names[int(dimension), int(tag)] = name.decode("cp1252", errors="replace")
    return names


def _listed_twins(file: Path, dimension: int) -> list[Twins]:
    """Those of an MSH 2 file, which gmsh drops unless the file has elements on them."""
    section = file.read_bytes().rpartition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    found = []
    with gmsh_session(isolated=True, seconds=_SECONDS) as gmsh:
        set_options(gmsh, "Mesh", IgnorePeriodicity=1)
        gmsh.merge(str(file))
        for its, affine, listed in _LINK.findall(section):
            if int(its) == dimension - 1 and listed:
                nodes = np.array(listed.split(), dtype=np.uint64).reshape(-1, 2).T
                copies, masters = positions(gmsh, nodes)[..., :dimension]
                found.append(Twins(masters, copies, np.array(affine.split()[1:], dtype=float)))
    return found


def _checked_msh(content: bytes) -> tuple[bytes, int]:
    """The content from its header on, and its version. gmsh runs anything else as a script."""
    content = without_mark(content)
    if not (header := _MSH_HEADER.match(content)):
        raise InputError("it is not a gmsh mesh, which would begin with $MeshFormat")
    content = content[header.start(1) :]
    if b"$EndElements" not in content:
        raise InputError("it is cut short or holds no cells: $EndElements is missing")
    content = _DATA.sub(b"", content) if b"Data" in content else content  # fields, which we ignore
    if header[3] == b"0":
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
    return content, int(header[2])
