"""From blocks of cells and groups of facets to a checked `SimplexMesh`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import basix
import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.domain.labels import Groups, label_facets, zoned
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import (
    CELL_TYPES,
    barycentric,
    basis,
    basis_gradients,
    determinant,
    lagrange,
)
from ldf_fem.mesh.simplices import BORDERS, WHOLE_BOUNDARY, SimplexMesh

type Place = Callable[[int], np.ndarray]

NO_CELLS = (
    ". If it only bounds the domain, note that once there are physical groups gmsh saves nothing "
    "else: add a Physical Surface in 2d, or a Physical Volume in 3d"
)
DOUBLE_PRECISION = float(np.finfo(float).eps)


def assemble(
    blocks: Sequence[Block],
    groups: Groups,
    precision: float = DOUBLE_PRECISION,
    *,
    order: int | None = None,
    place: Place | None = None,
    regions: Groups | None = None,
) -> SimplexMesh:
    """Split the blocks into simplices, in order, keeping each cell's map exactly.

    Args:
        blocks: The cells.
        groups: The named facets.
        precision: The relative rounding error of the coordinates.
        order: The order to interpolate the maps at, instead of keeping them exactly.
        place: Gives a vertex's position, for messages.
        regions: The named cells.
    """
    dimension = blocks[0].dimension
    order = order or max(block.simplex_degree(block.element.degree) for block in blocks)
    if not all(np.isfinite(block.nodes).all() for block in blocks):
        raise InputError("the mesh has coordinates that are not finite")
    cells = np.concatenate([block.simplices for block in blocks])
    nodes = np.concatenate([block.sample(block.element, block.nodes, order) for block in blocks])
    labels, boundaries, strays = label_facets(cells, groups)
    compact = np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
    mesh = SimplexMesh(compact, nodes[..., :dimension].copy(), order, labels, boundaries)
    _require_flat(mesh, nodes, precision)
    objections = {
        name: _off_the_mesh(name in boundaries, vertex, place) for name, vertex in strays.items()
    }
    if WHOLE_BOUNDARY in boundaries:
        if not np.array_equal(
            np.isin(labels, boundaries[WHOLE_BOUNDARY]), mesh.boundary(WHOLE_BOUNDARY)
        ):
            objections[WHOLE_BOUNDARY] = (
                "it means the whole boundary, but a group of the mesh has that name too. "
                "Rename the group, or use its number"
            )
        del boundaries[WHOLE_BOUNDARY]
    zones, by_name = zoned(blocks, regions or {})
    return replace(mesh, objections=objections, zones=zones, regions=by_name)


def bordered(mesh: SimplexMesh, facets: np.ndarray) -> SimplexMesh:
    """The mesh with these [cell, corner] facets as borders, which remeshing keeps."""
    if not facets.any():
        return mesh
    return regrouped(mesh, {BORDERS: [mesh.facet_vertices(*np.nonzero(facets))]})


def _off_the_mesh(is_partial: bool, vertices: np.ndarray, place: Place | None) -> str:
    where = (
        f", as at {describe_point(np.mean([place(v) for v in vertices], axis=0))}" if place else ""
    )
    return (
        f"the group lies {'partly' if is_partial else 'wholly'} off the mesh{where}. Its curves or "
        "surfaces must be the very ones that bound the domain, or be embedded in it"
    )


def simplified(mesh: SimplexMesh, precision: float = DOUBLE_PRECISION) -> SimplexMesh:
    """The same cell maps, at the lowest order that holds them."""
    points = lagrange(mesh.dimension, mesh.order).points
    for order in range(1, mesh.order):
        lower = _at_order(mesh, order)
        change = np.abs(basis(order, points) @ lower.nodes - mesh.nodes).max(axis=(1, 2))
        if np.all(change <= noise(mesh, precision)):
            return lower
    return mesh


def finished(mesh: SimplexMesh, precision: float = DOUBLE_PRECISION) -> SimplexMesh:
    """The mesh, straightened if that moves no boundary. Unusable cells are refused."""
    straight = _at_order(mesh, 1)
    if _has_flat_sides(mesh, precision) and not _faults(straight).any():
        return straight
    if (faults := _faults(mesh)).any():
        raise InputError(
            f"the mesh has {faults.sum()} degenerate, inverted or overlapping cell(s); "
            f"one is near {describe_point(mesh.corners[faults.argmax()].mean(axis=0))}"
        )
    return mesh


def determinants(mesh: SimplexMesh) -> np.ndarray:
    """[cell, point] the Jacobian determinant on a lattice fine enough to show a change of sign."""
    if mesh.order == 1:
        return determinant(mesh.chords.T)[:, None]
    cell_type = CELL_TYPES[mesh.dimension]
    points = basix.create_lattice(cell_type, 2 * mesh.order, basix.LatticeType.equispaced, True)
    offsets = (mesh.nodes - mesh.nodes[:, :1]).transpose(0, 2, 1)
    gradients = basis_gradients(mesh.order, points).transpose(1, 2, 0)
    return determinant(np.einsum("can,pnd->adcp", offsets, gradients, optimize=True))


def _faults(mesh: SimplexMesh) -> np.ndarray:
    """Whether each cell has no volume, is inside out somewhere, or covers a neighbour."""
    jacobians = determinants(mesh)
    signs = np.sign(jacobians.sum(axis=1, keepdims=True))
    collapsed = (signs * jacobians).min(axis=1) <= 1e-12 * mesh.diameters**mesh.dimension
    sides = signs * (-1) ** np.arange(mesh.dimension + 1)
    facets = mesh.facets.ravel()
    crowded = (np.abs(np.bincount(facets, sides.ravel())) > 1) | (np.bincount(facets) > 2)
    return collapsed | crowded[mesh.facets].any(axis=1)


def _at_order(mesh: SimplexMesh, order: int) -> SimplexMesh:
    if order == mesh.order:
        return mesh
    nodes = basis(mesh.order, lagrange(mesh.dimension, order).points) @ mesh.nodes
    nodes[:, : mesh.dimension + 1] = mesh.corners
    return replace(mesh, nodes=nodes, order=order)


def noise(mesh: SimplexMesh, precision: float) -> np.ndarray:
    """The distance in each cell below which a node counts as not displaced."""
    return 1e-9 * mesh.diameters + 8 * precision * np.abs(mesh.corners).max()


def _has_flat_sides(mesh: SimplexMesh, precision: float) -> bool:
    """Whether the boundary and the other features would stay put if the cells were straightened."""
    if mesh.order == 1 or mesh.dimension == 1:
        return True
    cells, opposite = np.nonzero(mesh.features)
    weights = barycentric(lagrange(mesh.dimension, mesh.order).points)
    on_facet = np.array([np.flatnonzero(np.abs(weight) < 1e-12) for weight in weights.T])
    nodes = mesh.nodes[cells[:, None], on_facet[opposite]]
    offsets = nodes - nodes[:, :1]
    normals = np.linalg.svd(offsets[:, 1 : mesh.dimension])[2][:, -1]
    heights = np.abs(np.einsum("fna,fa->fn", offsets, normals)).max(axis=1)
    return bool(np.all(heights <= noise(mesh, precision)[cells]))


def _require_flat(mesh: SimplexMesh, nodes: np.ndarray, precision: float) -> None:
    """Refuse a mesh that loses anything when its last coordinates are dropped."""
    spans = np.ptp(nodes, axis=(0, 1))
    if np.all(spans[mesh.dimension :] <= 1e-9 * spans.max() + 8 * precision * np.abs(nodes).max()):
        return
    kind = "curve" if mesh.dimension == 1 else "surface"
    if not mesh.boundary(WHOLE_BOUNDARY).any():
        raise InputError(
            f"the mesh is a closed {kind}, so it has no boundary for a reservoir{NO_CELLS}"
        )
    place = "along the x axis" if mesh.dimension == 1 else "flat, in a plane of constant z"
    raise InputError(
        f"the mesh is a {kind} in space; a {mesh.dimension}d domain must lie {place}{NO_CELLS}"
    )


def regrouped(mesh: SimplexMesh, more: Groups) -> SimplexMesh:
    """The mesh with more groups, and each facet in those that either of its cells has it in."""
    groups = {n: [mesh.facet_vertices(*np.nonzero(mesh.boundary(n)))] for n in mesh.boundaries}
    labels, boundaries, _ = label_facets(mesh.cells, {**groups, **more})
    return replace(mesh, labels=labels, boundaries=boundaries)


def unfolded(mesh: SimplexMesh) -> SimplexMesh:
    """The mesh with every cell that its curved sides fold made straight, as at a cone's tip."""
    numbers, signs = mesh.numbering(mesh.order), np.sign(determinant(mesh.chords.T))[:, None]
    straight = barycentric(lagrange(mesh.dimension, mesh.order).points) @ mesh.corners
    for _ in range(10):
        jacobians = signs * determinants(mesh)
        if not (is_folded := jacobians.min(axis=1) < 0.02 * jacobians.max(axis=1)).any():
            break
        is_moved = np.isin(numbers, numbers[is_folded])[..., None]
        mesh = replace(mesh, nodes=np.where(is_moved, straight, mesh.nodes))
    return mesh
