"""Mesh files of every kind that users bring, and measurements of the meshes read from them.

Each of `MESH_KINDS` writes a .msh file at the path it is given and returns its area or volume.
"""

import itertools
import math
from contextlib import contextmanager
from functools import partial

import basix
import gmsh
import numpy as np

from ldf_fem.mesh.reference import CELL_TYPES, barycentric, basis_gradients, gauss_rule


def volume(mesh):
    points, weights = gauss_rule(mesh.dimension, mesh.dimension * mesh.order)
    jacobians = np.einsum("dpn,cna->cpad", basis_gradients(mesh.order, points), mesh.nodes)
    return (np.abs(np.linalg.det(jacobians)) @ weights).sum()


def measure(mesh, name):
    """The length or area of a boundary; an inner one counts from both sides."""
    points, weights = gauss_rule(mesh.dimension - 1, 14)
    total = 0
    for opposite, cells in enumerate(mesh.boundary(name).T):
        corners = np.delete(basix.geometry(CELL_TYPES[mesh.dimension]), opposite, axis=0)
        gradients = basis_gradients(mesh.order, barycentric(points) @ corners)
        sides = np.einsum(
            "td,dpn,cna->cpta", corners[1:] - corners[0], gradients, mesh.nodes[cells]
        )
        total += (np.sqrt(np.linalg.det(sides @ sides.swapaxes(-1, -2))) @ weights).sum()
    return total


def assert_conforming(mesh):
    """Neighbours agree on the nodes that they share, and the vertex numbers have no gaps."""
    assert np.all(np.diff(mesh.cells, axis=1) > 0)
    assert len(np.unique(mesh.cells)) == mesh.cells.max() + 1
    numbers = mesh.numbering(mesh.order)
    positions = np.empty((numbers.max() + 1, mesh.dimension))
    positions[numbers] = mesh.nodes
    assert np.abs(positions[numbers] - mesh.nodes).max() <= 1e-11 * mesh.extent


@contextmanager
def gmsh_writing(path, **options):
    """Mesh and save the model that the block builds, with these Mesh options."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in ({"MeshSizeMax": 0.4} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        if "NbPartitions" in options:
            gmsh.model.mesh.partition(options["NbPartitions"])
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def _entities_at(dimension, x):
    found = gmsh.model.getEntitiesInBoundingBox(x - 0.01, -9, -9, x + 0.01, 9, 9, dimension)
    return [tag for _, tag in found]


def plate(path, *, z=0, groups=("left", "right"), mixed=False, extra=None, **options):
    """[0, 2] × [0, 1] in two halves; the sides x = 0 and x = 2 have the tags 1 and 2."""
    with gmsh_writing(path, **options):
        occ = gmsh.model.occ
        occ.fragment([(2, occ.addRectangle(0, 0, z, 1, 1))], [(2, occ.addRectangle(1, 0, z, 1, 1))])
        occ.addPoint(5, 5, 5)
        occ.synchronize()
        if mixed:
            gmsh.model.mesh.setRecombine(2, 1)
        if groups:
            gmsh.model.addPhysicalGroup(1, _entities_at(1, 0), 1, groups[0])
            gmsh.model.addPhysicalGroup(1, _entities_at(1, 2), 2, groups[1])
            gmsh.model.addPhysicalGroup(2, [1, 2], 1, "plate")
        if extra:
            extra()
    return 2.0


def _overlap():
    gmsh.model.addPhysicalGroup(1, _entities_at(1, 0) + _entities_at(1, 2), 3, "ends")
    gmsh.model.addPhysicalGroup(2, [1], 2, "half")


def _inner_curve():
    gmsh.model.addPhysicalGroup(1, _entities_at(1, 1), 3, "middle")


def round_plate(path, **options):
    """The unit disk, with parabolas through 2 × 16 even points for its boundary `rim`."""
    with gmsh_writing(path, ElementOrder=2, **options):
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setTransfiniteCurve(1, 17)
        gmsh.model.addPhysicalGroup(1, [1], 1, "rim")
        gmsh.model.addPhysicalGroup(2, [1], 1)
    sine, cosine = math.sin(math.pi / 16), math.cos(math.pi / 16)
    return 16 * (sine * cosine + 4 / 3 * sine * (1 - cosine))  # Archimedes' parabolic segments


def bar(path, *, layers=None, quadrilaterals=False, **options):
    """[0, 2] × [0, 1]², with the faces `left` and `right`."""
    with gmsh_writing(path, MeshSizeMax=0.7, **options):
        base = gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        if layers is None:
            gmsh.model.occ.extrude([(2, base)], 0, 0, 1)
        else:
            gmsh.model.occ.extrude([(2, base)], 0, 0, 1, list(layers), recombine=True)
        gmsh.model.occ.synchronize()
        if quadrilaterals:
            gmsh.model.mesh.setRecombine(2, base)
        gmsh.model.addPhysicalGroup(2, _entities_at(2, 0), 1, "left")
        gmsh.model.addPhysicalGroup(2, _entities_at(2, 2), 2, "right")
        gmsh.model.addPhysicalGroup(3, [1], 1)
    return 2.0


def msh2(nodes, elements):
    """The text of an MSH 2.2 file: nodes by tag, and elements as (type, physical tag, *nodes)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [" ".join(map(str, [tag, *point, 0][:4])) for tag, point in nodes.items()]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for number, (kind, physical, *tags) in enumerate(elements, 1):
        lines.append(" ".join(map(str, [number, kind, 2, physical, 0, *tags])))
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def _foreign(path, cells):
    """The plate as converters write it: gaps, an orphan node, and one entity for every group."""
    nodes = {70: (0, 0), 3: (2, 0), 500: (2, 1), 12: (0, 1), 8: (9, 9)}
    path.write_text(msh2(nodes, [(1, 1, 70, 12), (1, 2, 3, 500), *cells]))
    return 2.0


def _pyramids(path):
    """The bar as six pyramids about its centre, since gmsh's own tend to overlap its tetrahedra."""
    points = [*itertools.product((0, 2), (0, 1), (0, 1)), (1, 0.5, 0.5)]
    faces = [(1, 2, 4, 3), (5, 7, 8, 6), (1, 5, 6, 2), (3, 4, 8, 7), (1, 3, 7, 5), (2, 6, 8, 4)]
    elements = [(3, 1, *faces[0]), (3, 2, *faces[1]), *((7, 1, *face, 9) for face in faces)]
    path.write_text(msh2(dict(enumerate(points, 1)), elements))
    return 2.0


PLATES = {
    "msh41": plate,
    "msh41_binary": partial(plate, Binary=1),
    "msh22": partial(plate, MshFileVersion=2.2),
    "msh22_binary": partial(plate, MshFileVersion=2.2, Binary=1),
    "quadrilaterals": partial(plate, RecombineAll=1),
    "mixed": partial(plate, mixed=True),
    "straight_second_order": partial(plate, mixed=True, ElementOrder=2),
    "unnamed_groups": partial(plate, groups=("", "")),
    "overlapping_groups": partial(plate, extra=_overlap),
    "overlapping_groups_msh22": partial(plate, extra=_overlap, MshFileVersion=2.2),
    "inner_curve": partial(plate, extra=_inner_curve),
    "group_called_all": partial(plate, groups=("all", "right")),
    "orphan_nodes": partial(plate, SaveAll=1),
    "partitioned": partial(plate, NbPartitions=3),
    "partitioned_msh22": partial(plate, NbPartitions=3, MshFileVersion=2.2),
    "raised": partial(plate, z=3),
    "two_cells": partial(_foreign, cells=[(2, 7, 70, 3, 500), (2, 7, 70, 12, 500)]),
    "one_cell": partial(_foreign, cells=[(3, 7, 70, 3, 500, 12)]),
}
ROUND_PLATES = {
    "curved_triangles": round_plate,
    "curved_quadrilaterals_9": partial(round_plate, RecombineAll=1),
    "curved_quadrilaterals_8": partial(round_plate, RecombineAll=1, SecondOrderIncomplete=1),
}
BARS = {
    "tetrahedra": bar,
    "pyramids": _pyramids,
    "prisms": partial(bar, layers=[2]),
    "hexahedra": partial(bar, layers=[2], quadrilaterals=True),
    "hexahedra_20": partial(
        bar, layers=[2], quadrilaterals=True, ElementOrder=2, SecondOrderIncomplete=1
    ),
}
MESH_KINDS = PLATES | {"no_groups": partial(plate, groups=())} | ROUND_PLATES | BARS
