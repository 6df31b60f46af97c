"""XDMF meshes with their tags, as DOLFINx and meshio write them.

DOLFINx's reader knows no mixed topology, and meshio's no second grid, so the XML is read here.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import basix
import dolfinx
import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.domain.building import assemble, finished, simplified
from ldf_fem.domain.readers.content import reading
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh

# XDMF's name, its code in a mixed topology, the cell type, and the number of nodes.
_KINDS = [
    ("polyvertex", 1, "point", 1),
    ("polyline", 2, "interval", 2),
    ("triangle", 4, "triangle", 3),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("hexahedron", 9, "hexahedron", 8),
    ("edge_3", 34, "interval", 3),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("triangle_6", 36, "triangle", 6),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("hexahedron_27", 50, "hexahedron", 27),
]
_NOT_TAGS = ("gmsh:geometrical",)
_MOST_TAGS = 1000  # more are a numbering, or data

type _Cells = tuple[
    basix.CellType, np.ndarray, np.ndarray
]  # the type, the nodes, and the rows' places


def read_xdmf(file: Path) -> tuple[SimplexMesh, float]:
    """The mesh, and the relative rounding error of its coordinates."""
    with reading(file) as (content, _):
        try:
            return _read(ElementTree.fromstring(content), file.parent)
        except (ElementTree.ParseError, OSError, LookupError, ValueError, StopIteration) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"it cannot be read as an XDMF mesh ({error!r})") from None


def _read(root: ElementTree.Element, folder: Path) -> tuple[SimplexMesh, float]:
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes, and must hold one")
    x = _data(next(meshes[0].iter("Geometry")), folder)
    precision = float(np.finfo(x.dtype if x.dtype.kind == "f" else float).eps)
    x = np.pad(x.astype(float), [(0, 0), (0, 3 - x.shape[1])])
    cells = list(_topology(meshes[0], folder))
    dimension = max(len(basix.topology(kind)) - 1 for kind, _, _ in cells)
    blocks = [
        _block(kind, nodes, x) for kind, nodes, _ in cells if len(basix.topology(kind)) > dimension
    ]

    facets, objections = _groups(grids, dimension - 1, folder)
    regions = _groups(grids, dimension, folder)[0]
    mesh = assemble(blocks, facets, precision, place=lambda v: x[v, :dimension], regions=regions)
    mesh = finished(simplified(mesh, precision), precision)
    return replace(mesh, objections={**objections, **mesh.objections}), precision


def _groups(
    grids: list[ElementTree.Element], dimension: int, folder: Path
) -> tuple[dict[str, list[np.ndarray]], dict[str, str]]:
    """The corners of the tagged entities of this dimension, by name; and objections to names."""
    tags: dict[str, dict[str, list[np.ndarray]]] = {}
    for grid in grids:
        parts = [p for p in _topology(grid, folder) if len(basix.topology(p[0])) == dimension + 1]
        for attribute in grid.findall("Attribute") if parts else ():
            if attribute.get("Center") != "Cell" or attribute.get("Name") in _NOT_TAGS:
                continue
            values = _data(attribute, folder).ravel()
            if np.all(values == values.round()) and len(np.unique(values)) <= _MOST_TAGS:
                groups = tags.setdefault(attribute.get("Name", ""), {})
                for kind, nodes, places in parts:
                    for tag in np.unique(values[places]):
                        corners = nodes[values[places] == tag, : len(basix.topology(kind)[0])]
                        groups.setdefault(str(int(tag)), []).append(corners)
    # With several sets of tags a bare number would be ambiguous, so each is named as "set:number".
    named = {f"{name}:{tag}": held for name, groups in tags.items() for tag, held in groups.items()}
    numbers = Counter(tag for groups in tags.values() for tag in groups)
    bare = {
        tag: held for groups in tags.values() for tag, held in groups.items() if numbers[tag] == 1
    }
    objections = {
        tag: "several sets of tags have that number. Choose from: "
        + ", ".join(n for n in named if n.endswith(f":{tag}"))
        for tag in set(numbers) - set(bare)
    }
    return bare | (named if len(tags) > 1 else {}), objections


def _data(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = next(parent.iter("DataItem"))
    shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
    is_real = item.get("DataType", item.get("NumberType", "Float")) == "Float"
    kind = np.dtype(("f" if is_real else "i") + item.get("Precision", "4"))
    match item.get("Format", "XML"):
        case "HDF":
            import h5py

            name, _, key = text.rpartition(":")
            with h5py.File(folder / name, "r") as store:
                return np.reshape(store[key][()], shape)
        case "Binary":
            return np.fromfile(folder / text, kind).reshape(shape)
    return np.array(text.split(), dtype=float).reshape(shape)


def _topology(grid: ElementTree.Element, folder: Path) -> Iterator[_Cells]:
    topology = next(grid.iter("Topology"))
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = _data(topology, folder).astype(np.int64)
    if name != "mixed":
        kinds = {name: (kind, count) for name, _, kind, count in _KINDS}
        if name not in kinds:
            raise InputError(f"cells of the type {name!r} are not supported")
        nodes = numbers.reshape(-1, kinds[name][1])
        yield basix.CellType[kinds[name][0]], nodes, np.arange(len(nodes))
        return
    by_code, flat = (
        {code: (kind, count) for _, code, kind, count in _KINDS},
        numbers.ravel().tolist(),
    )
    rows: dict[int, list[list[int]]] = {}
    start = place = 0
    while start < len(flat):
        code = flat[start]
        start += 2 if code <= 2 else 1  # a point or a line gives its number of nodes too
        rows.setdefault(code, []).append([place, *flat[start : start + by_code[code][1]]])
        start, place = start + by_code[code][1], place + 1
    for code, table in rows.items():
        yield basix.CellType[by_code[code][0]], np.array(table)[:, 1:], np.array(table)[:, 0]


def _block(kind: basix.CellType, nodes: np.ndarray, x: np.ndarray) -> Block:
    corners = len(basix.topology(kind)[0])
    degree = 1 if nodes.shape[1] == corners else 2
    element = basix.create_element(
        basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced
    )
    order = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[kind.name], nodes.shape[1])
    nodes = nodes[:, order]
    return Block(element, nodes[:, :corners], x[nodes])
