"""Structured meshes of intervals, rectangles and boxes."""

from dataclasses import replace

import numpy as np

from ldf_fem.domain.building import assemble
from ldf_fem.domain.gmsh.model import read_blocks, read_groups
from ldf_fem.domain.gmsh.session import Gmsh, gmsh_session
from ldf_fem.mesh.simplices import PERIODIC, SimplexMesh, number_rows

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
_COARSE_DIVISIONS = {1: 8, 2: 4, 3: 3}


def divisions(lengths: np.ndarray, size: float | None) -> np.ndarray:
    """The number of cells along each axis, as floats."""
    if size is None:
        return np.maximum(2, divisions(lengths, lengths.max() / _COARSE_DIVISIONS[len(lengths)]))
    return np.maximum(1, np.ceil(lengths / size * (1 - 1e-9)))


def grid_mesh(bounds: np.ndarray, size: float | None, periodic: list[int]) -> SimplexMesh:
    """A mesh between [axis, 2] bounds: equal rectangles or bricks, each split into simplices.

    Args:
        periodic: The axes along which it repeats.
    """
    dimension = len(bounds)
    low, high = bounds.T
    counts = divisions(high - low, size).astype(int)
    counts[periodic] = np.maximum(counts[periodic], 2)
    with gmsh_session() as gmsh:
        _mesh_unit_cube(gmsh, counts)
        sides = {}
        for _, tag in gmsh.model.getEntities(dimension - 1):
            start, span = _bounding_box(gmsh, dimension - 1, tag)
            axis = span.argmin()
            sides[_SIDES[axis][start[axis]]] = [tag]
        ordered = {name: sides[name] for pair in _SIDES[:dimension] for name in pair}
        ordered |= (
            {PERIODIC: [sides[n][0] for axis in periodic for n in _SIDES[axis]]} if periodic else {}
        )
        blocks, groups = read_blocks(gmsh, dimension), read_groups(gmsh, dimension - 1, ordered)
    if periodic:  # numbered by position, opposite faces are split alike
        (block,), numbers = blocks, np.zeros(blocks[0].vertices.max() + 1, dtype=np.int64)
        corners = block.nodes[:, : block.vertices.shape[1], :dimension]
        numbers[block.vertices] = number_rows(np.round(corners * counts).astype(np.int64))
        blocks = [replace(block, vertices=numbers[block.vertices])]
        groups = {name: [numbers[facets] for facets in arrays] for name, arrays in groups.items()}
    mesh = assemble(blocks, groups, order=1)
    fractions = np.round(mesh.nodes * counts) / counts  # gmsh spaces nodes to 12 digits only
    nodes = np.where(fractions == 1, high, low + fractions * (high - low))
    periods = [np.vstack([np.eye(dimension), np.diag(high - low)[axis]]) for axis in periodic]
    return replace(mesh, nodes=nodes, periods=np.array(periods) if periodic else None)


def _mesh_unit_cube(gmsh: Gmsh, counts: np.ndarray) -> None:
    dimension = len(counts)
    entity = (0, gmsh.model.geo.addPoint(0, 0, 0))
    for direction in np.eye(3)[:dimension]:
        entity = gmsh.model.geo.extrude([entity], *direction)[1]
    gmsh.model.geo.synchronize()
    mesh = gmsh.model.mesh
    for _, curve in gmsh.model.getEntities(1):
        mesh.setTransfiniteCurve(curve, counts[_bounding_box(gmsh, 1, curve)[1].argmax()] + 1)
    for _, surface in gmsh.model.getEntities(2):
        mesh.setTransfiniteSurface(surface, "AlternateLeft")
        if dimension == 3:
            mesh.setRecombine(2, surface)
    if dimension == 3:
        mesh.setTransfiniteVolume(entity[1])
    mesh.generate(dimension)


def _bounding_box(gmsh: Gmsh, dimension: int, tag: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest corner and the sides of an entity of the unit cube, as whole numbers."""
    low, high = np.round(gmsh.model.getBoundingBox(dimension, tag)).astype(int).reshape(2, 3)
    return low, high - low
