"""Meshes of a gmsh geometry: coarse, well shaped, and curved to a measured accuracy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldf_fem.domain.building import assemble, determinants, finished, unfolded
from ldf_fem.domain.curving import blended, boundary_gaps
from ldf_fem.domain.gmsh.model import place, read_blocks, read_groups, read_twins
from ldf_fem.domain.gmsh.session import Gmsh, set_options
from ldf_fem.domain.labels import label_facets
from ldf_fem.domain.twins import glued
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh

_CURVED_ORDER = {2: 6, 3: 4}
_CELLS_ACROSS = 3.8  # just under 4, which gmsh would round either way
_CELLS_PER_TURN = 11
_GRADING = 0.6  # the growth of the cell size per unit of distance
_LEAST_JACOBIAN_RATIO = 0.2
_WORST_EDGE_RATIO = 4
_CHANNEL_CELLS = 200
_ATTEMPTS = {1: 1, 2: 8, 3: 3}
_SHAPE_ATTEMPTS = 3  # a sharp corner never stops asking
_ENOUGH_CELLS = {1: 0, 2: 4000, 3: 1500}  # beyond these, accuracy is not worth another attempt


@dataclass(frozen=True)
class Geometry:
    """The part of gmsh's current model that is the domain.

    Attributes:
        dimension: That of the domain.
        regions: Its entities.
        boundaries: The entities, one dimension lower, of each boundary name.
        extent: The longest side of its bounding box.
        has_gentle_curves: Whether none turns by much more than a right angle.
        zones: The entities of each region's name.
    """

    dimension: int
    regions: Sequence[int]
    boundaries: Mapping[str, Sequence[int]]
    extent: float
    has_gentle_curves: bool = False
    zones: Mapping[str, Sequence[int]] = field(default_factory=dict)


def mesh_geometry(
    gmsh: Gmsh, geometry: Geometry, size: float | None, accuracy: float, is_plain: bool = False
) -> SimplexMesh:
    """Mesh, and mesh again finer wherever cells are invalid, ill shaped or off the boundary.

    Args:
        is_plain: Use the simplest settings, for a geometry on which the usual ones have failed.
    """
    dimension = geometry.dimension
    largest = size or geometry.extent / (8 - 1e-6 if dimension == 1 else _CELLS_ACROSS)
    set_options(
        gmsh,
        "Mesh",
        MeshSizeMax=largest,
        MeshSizeMin=min(largest, _smallest_entity(gmsh, geometry)) / 8 if dimension == 3 else 0,
        Algorithm=1 if is_plain else 6,
        MeshSizeFromPoints=0,
        MeshSizeFromCurvature=0 if is_plain or geometry.has_gentle_curves else _CELLS_PER_TURN,
        MinimumCurveNodes=4 if geometry.has_gentle_curves else 3,
        MinimumCircleNodes=_CELLS_PER_TURN + 1 if is_plain else 7,
        LcIntegrationPrecision=1e-5 if dimension == 1 else 1e-3,
        HighOrderSkipQualityCheck=1,
        MaxRetries=1,  # curves that cross would keep gmsh busy for hours
    )
    earlier = np.empty(0)
    for attempt in range(1, _ATTEMPTS[dimension] + 1):
        mesh, plane = _generate(gmsh, geometry)
        is_last = attempt == (2 if is_plain else _ATTEMPTS[dimension]) or np.array_equal(
            mesh.corners, earlier
        )
        is_small, earlier = len(mesh.cells) < _ENOUGH_CELLS[dimension], mesh.corners
        wanted = np.full(mesh.cells.shape, np.inf)
        if is_small and attempt <= _SHAPE_ATTEMPTS and dimension == 2 and not is_last:
            wanted = _sizes_for_shape(mesh)
        if np.isinf(wanted).all():  # curving is dear, so it waits for well shaped cells
            mesh, gaps = _curve(
                gmsh, geometry, mesh, 2 if is_plain else _CURVED_ORDER.get(dimension, 1), is_last
            )
            if dimension == 1 or is_last:
                break
            wanted = _sizes_for_validity(mesh)
            if is_small and size is None and mesh.geometry_error > accuracy:
                wanted = np.minimum(wanted, _sizes_for_accuracy(mesh, gaps, accuracy))
            if np.isinf(wanted).all():
                break
        _limit_sizes(gmsh, mesh, plane, np.minimum(wanted, largest))
    return finished(mesh)


def _smallest_entity(gmsh: Gmsh, geometry: Geometry) -> float:
    """The size of the smallest curve or surface. Only a cone's tip asks for far less."""
    entities = gmsh.model.getEntities(1) + gmsh.model.getEntities(2)
    boxes = np.array([gmsh.model.getBoundingBox(*entity) for entity in entities])
    sizes = (boxes[:, 3:] - boxes[:, :3]).max(axis=1)
    return float(sizes[sizes > 1e-5 * geometry.extent].min(initial=geometry.extent))


def _generate(gmsh: Gmsh, geometry: Geometry) -> tuple[SimplexMesh, np.ndarray]:
    """A mesh of straight cells, and the coordinates that were dropped."""
    dimension = geometry.dimension
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(dimension)
    for region in geometry.regions:
        if not len(gmsh.model.mesh.getElementTypes(dimension, region)):
            kind = {1: "curve", 2: "surface", 3: "volume"}[dimension]
            raise InputError(f"gmsh cannot mesh {kind} {region}; its boundary may cross itself")
    blocks = read_blocks(gmsh, dimension, geometry.regions)
    plane = blocks[0].nodes[0, 0, dimension:]
    groups = read_groups(gmsh, dimension - 1, geometry.boundaries)
    regions = read_groups(gmsh, dimension, geometry.zones)
    mesh = assemble(blocks, groups, order=1, place=place(gmsh, dimension), regions=regions)
    return glued(mesh, read_twins(gmsh, dimension)), plane


def _curve(
    gmsh: Gmsh, geometry: Geometry, mesh: SimplexMesh, order: int, is_last: bool
) -> tuple[SimplexMesh, np.ndarray]:
    """The mesh with curved cells if it needs any, and each cell's share of its geometry error."""
    dimension = geometry.dimension
    if dimension == 1 or not (_curved(gmsh, 1) or (dimension == 3 and _curved(gmsh, 2))):
        return mesh, np.zeros(len(mesh.cells))

    kept = {
        name: getattr(mesh, name)
        for name in ("labels", "boundaries", "objections", "zones", "regions", "periods")
    }
    mesh, closer = (_raise_order(gmsh, geometry, n) for n in (order, order + 2))
    mesh = replace(unfolded(mesh) if is_last else mesh, **kept)
    gaps = boundary_gaps(mesh, closer) / mesh.volumes.sum()
    return mesh.with_gaps(mesh.corners.mean(axis=1), gaps), gaps


def _curved(gmsh: Gmsh, dimension: int) -> list[int]:
    """The entities that gmsh does not know to be straight."""
    entities = gmsh.model.getEntities(dimension)
    return [
        tag for _, tag in entities if gmsh.model.getType(dimension, tag) not in ("Line", "Plane")
    ]


def _raise_order(gmsh: Gmsh, geometry: Geometry, order: int) -> SimplexMesh:
    dimension = geometry.dimension
    gmsh.model.mesh.setOrder(1)
    gmsh.model.mesh.setOrder(order)
    blocks = read_blocks(gmsh, dimension, geometry.regions)
    mesh = assemble(blocks, read_groups(gmsh, dimension - 1, geometry.boundaries), order=order)
    curved = read_groups(gmsh, dimension - 1, {"curved": _curved(gmsh, dimension - 1)})
    cells = np.concatenate([block.simplices for block in blocks])
    return blended(mesh, label_facets(cells, curved)[0] > 0)


def _sizes_for_validity(mesh: SimplexMesh) -> np.ndarray:
    """[cell, corner] half the size of each cell that its curved side nearly folds."""
    jacobians = determinants(mesh) * np.sign(np.linalg.det(mesh.chords))[:, None]
    folded = jacobians.min(axis=1) < _LEAST_JACOBIAN_RATIO * jacobians.max(axis=1)
    return np.where(folded[:, None], mesh.diameters[:, None] / 2, np.full(mesh.cells.shape, np.inf))


def _sizes_for_shape(mesh: SimplexMesh) -> np.ndarray:
    """[cell, corner] sizes near the height of each thin triangle, except at its sharpest corner."""
    heights = 2 * mesh.volumes / mesh.diameters
    facing = np.linalg.norm(mesh.corners[:, [1, 2, 0]] - mesh.corners[:, [2, 0, 1]], axis=-1)
    is_shortest = np.arange(3) == facing.argmin(axis=1, keepdims=True)
    fills_corner = (mesh.boundary(WHOLE_BOUNDARY) | is_shortest).all(axis=1)
    thin = (mesh.diameters > _WORST_EDGE_RATIO * heights) & ~fills_corner
    wanted = np.where(thin[:, None] & ~is_shortest, 2 * heights[:, None], np.inf)
    # A long thin channel is better served by thin cells than by very many.
    sizes = np.full(mesh.cells.max() + 1, np.inf)
    np.minimum.at(sizes, mesh.cells, wanted)
    cost = (mesh.diameters / sizes[mesh.cells].max(axis=1)).sum()
    return wanted if cost < _CHANNEL_CELLS else np.full_like(wanted, np.inf)


def _sizes_for_accuracy(mesh: SimplexMesh, gaps: np.ndarray, accuracy: float) -> np.ndarray:
    """[cell, corner] smaller sizes on the facets that hold more than their share of the error."""
    on_boundary = mesh.features
    excess = gaps / max(accuracy / on_boundary.sum(), gaps.max() / 100)
    factors = np.clip(np.maximum(excess, 1) ** (-1 / mesh.order), 0.4, 0.7)
    sizes = np.full(mesh.cells.shape, np.inf)
    for opposite, cells in enumerate((on_boundary & (excess > 1)[:, None]).T):
        corners = np.delete(np.arange(mesh.dimension + 1), opposite)
        points = mesh.corners[cells][:, corners]
        lengths = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=-1).mean(axis=1)
        np.minimum.at(sizes, np.ix_(cells, corners), (factors[cells] * lengths)[:, None])
    return sizes


def _limit_sizes(gmsh: Gmsh, mesh: SimplexMesh, plane: np.ndarray, wanted: np.ndarray) -> None:
    """Bound the sizes of all later meshes by these [cell, corner] ones, graded."""
    sizes = np.full(mesh.cells.max() + 1, np.inf)
    lengths = np.linalg.norm(mesh.corners[:, :, None] - mesh.corners[:, None], axis=-1)
    while np.any(wanted < sizes[mesh.cells]):
        np.minimum.at(sizes, mesh.cells, wanted)
        wanted = (sizes[mesh.cells][:, None] + _GRADING * lengths).min(axis=-1)

    dropped = np.broadcast_to(plane[:, None], (len(mesh.cells), len(plane), mesh.dimension + 1))
    table = np.hstack([mesh.corners.transpose(0, 2, 1), dropped, sizes[mesh.cells][:, None]])
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST" if mesh.dimension == 2 else "SS", len(table), table.ravel())
    fields = gmsh.model.mesh.field
    earlier = list(fields.list())
    latest, least = fields.add("PostView"), fields.add("Min")
    fields.setNumber(latest, "ViewTag", view)
    fields.setNumbers(least, "FieldsList", [*earlier[-1:], latest])
    fields.setAsBackgroundMesh(least)
