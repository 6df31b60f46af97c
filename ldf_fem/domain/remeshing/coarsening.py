"""Coarse cells of our own in place of a fine mesh's, whenever that can be done and pays."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.domain.building import DOUBLE_PRECISION
from ldf_fem.domain.gmsh.cad import Geometry, mesh_geometry
from ldf_fem.domain.gmsh.session import Gmsh, GmshTimeoutError, gmsh_session
from ldf_fem.domain.remeshing.chains import IntractableError
from ldf_fem.domain.remeshing.plane import draw_outline
from ldf_fem.domain.remeshing.solid import draw_faces
from ldf_fem.errors import InputError
from ldf_fem.mesh import periodic
from ldf_fem.mesh.field import locate
from ldf_fem.mesh.reference import basis_gradients, determinant, gauss_rule
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import BORDERS, PERIODIC, WHOLE_BOUNDARY, SimplexMesh

_FEW_CELLS = {1: 32, 2: 200, 3: 600}  # are kept as they are
_USUAL_ACCURACY = 2e-6
_CROWDED = 0.15  # with so many of its facets on borders, a mesh has none to spare


def coarsened(
    mesh: SimplexMesh, accuracy: float, precision: float = DOUBLE_PRECISION, is_exact: bool = False
) -> SimplexMesh:
    """A mesh of the same domain and groups, with a `geometry_error` within the accuracy.

    Args:
        is_exact: Fit no curves to its edges.
    """
    is_crowded = BORDERS in mesh.boundaries and mesh.boundary(BORDERS).mean() > _CROWDED
    if len(mesh.cells) <= _FEW_CELLS[mesh.dimension] or is_crowded:
        return mesh
    if mesh.dimension == 1:
        return _line(mesh)
    for aim in (min(accuracy, _USUAL_ACCURACY), 0.0)[is_exact or mesh.dimension == 3 :]:
        try:
            coarse = _remeshed(mesh, aim, precision)
        except (IntractableError, InputError, GmshTimeoutError):
            continue
        if coarse.geometry_error - mesh.geometry_error <= accuracy:
            return coarse if len(coarse.cells) < 0.7 * len(mesh.cells) else mesh
    return mesh


def _remeshed(mesh: SimplexMesh, accuracy: float, precision: float) -> SimplexMesh:
    scale, centre = mesh.extent, mesh.corners.min(axis=(0, 1))
    noise = 1e-10 + 8 * precision * np.abs(mesh.corners).max() / scale
    unit = mesh.moved(1 / scale, -centre / scale)
    vars(unit).update(facets=mesh.facets, pieces=mesh.pieces)  # cached, and dear on a large mesh
    rim = np.unique(mesh.facet_vertices(*np.nonzero(mesh.boundary(WHOLE_BOUNDARY))))
    if KDTree(unit.vertices[rim]).query_pairs(1e-7):
        raise IntractableError("gmsh cannot tell the two sides of a slit apart")
    with gmsh_session(isolated=True) as gmsh:
        if mesh.dimension == 2:
            geometry, gaps = draw_outline(gmsh, unit, accuracy, noise)
        else:
            geometry, gaps = draw_faces(gmsh, unit, noise), np.zeros((0, 4))
        if unit.periods is not None:
            _repeat(gmsh, geometry, unit.periods)
        coarse = mesh_geometry(gmsh, geometry, None, max(accuracy, 1e-11))
    periodic.masters(coarse, 1)
    for more in (gaps, unit.gaps):
        coarse = coarse if more is None else coarse.with_gaps(more[:, :-1], more[:, -1])
    # Whatever may have gone wrong, it would hardly keep the volume and the groups.
    change = abs(_volume(coarse) / _volume(unit) - 1)
    if change > 2 * coarse.geometry_error + 1000 * noise or set(coarse.boundaries) != set(
        mesh.boundaries
    ):
        raise IntractableError("the new mesh covers another domain")
    zones = None
    if mesh.zones is not None:
        middles = np.full((len(coarse.cells), mesh.dimension), 1 / (mesh.dimension + 1))
        zones = mesh.zones[locate(unit, coarse.positions(np.arange(len(middles)), middles))[0]]
    return replace(
        coarse.moved(scale, centre), objections=mesh.objections, zones=zones, regions=mesh.regions
    )


def _repeat(gmsh: Gmsh, geometry: Geometry, periods: np.ndarray) -> None:
    """Have gmsh mesh the periodic sides alike."""
    d, sides = geometry.dimension, list(geometry.boundaries.get(PERIODIC, ()))
    corners = (gmsh.model.getBoundary([(d - 1, side)], False, False, True) for side in sides)
    centres = np.array(
        [
            np.mean([gmsh.model.getValue(0, tag, []) for _, tag in points], axis=0)[:d]
            for points in corners
        ]
    )
    copies: set[int | np.integer] = set()
    for period in periods:
        affine = np.eye(4)
        affine[:d, [*range(d), 3]] = period.T
        distances, twins = KDTree(centres).query(centres @ period[:-1] + period[-1])
        for master, twin in zip(
            np.flatnonzero(distances < 1e-7), twins[distances < 1e-7], strict=True
        ):
            if not {master, twin} & copies:
                gmsh.model.mesh.setPeriodic(d - 1, [sides[twin]], [sides[master]], affine.ravel())
                copies |= {master, twin}


def _volume(mesh: SimplexMesh) -> float:
    if mesh.order == 1:
        return float(mesh.volumes.sum())
    points, weights = gauss_rule(mesh.dimension, mesh.dimension * mesh.order)
    gradients = basis_gradients(mesh.order, points)
    jacobians = np.einsum("dpn,cna->adcp", gradients, mesh.nodes, optimize=True)
    return float((np.abs(determinant(jacobians)) @ weights).sum())


def _line(mesh: SimplexMesh) -> SimplexMesh:
    """One cell between each two ends or named points, halved until none is long."""
    is_stop, x = mesh.boundary(WHOLE_BOUNDARY) | (mesh.labels > 0), mesh.corners[..., 0]
    ends = np.argsort(x, axis=1)
    order = np.lexsort((x.min(axis=1), mesh.pieces))
    stops = np.take_along_axis(is_stop[:, ::-1], ends, axis=1)[order]
    cells = np.column_stack([order[stops[:, side]] for side in (0, 1)])
    corners = ends[cells, [0, 1]]
    ascending = np.argsort(mesh.cells[cells, corners], axis=1)
    cells, corners = (np.take_along_axis(a, ascending, axis=1) for a in (cells, corners))
    numbers = np.unique(mesh.cells[cells, corners], return_inverse=True)[1].reshape(-1, 2)
    labels = mesh.labels[cells, 1 - corners][:, ::-1]
    zones = None if mesh.zones is None else mesh.zones[cells[:, 0]]
    coarse = replace(
        mesh, zones=zones, cells=numbers, nodes=x[cells, corners][..., None], order=1, labels=labels
    )
    for _ in range(3):
        coarse = refine(coarse, coarse.diameters > mesh.extent / 7)
    return coarse
