"""From a file's pairs of periodic nodes to the facets and maps that a mesh keeps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.domain.building import regrouped
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.periodic import CANNOT
from ldf_fem.mesh.simplices import PERIODIC, WHOLE_BOUNDARY, SimplexMesh


class Twins(NamedTuple):
    """One periodic side: [node, axis] positions, and gmsh's 4 × 4 map if the file has one."""

    masters: np.ndarray
    copies: np.ndarray
    affine: np.ndarray


def glued(mesh: SimplexMesh, sides: Sequence[Twins]) -> SimplexMesh:
    """The mesh with those of these sides that lie on its boundary.

    They are found by their nodes, since a file has no facets that are in no physical group.
    """
    rim, facets, maps = mesh.facet_vertices(*np.nonzero(mesh.boundary(WHOLE_BOUNDARY))), [], []
    vertices, corners = np.unique(rim, return_inverse=True)
    for masters, copies, affine in sides:
        is_known = np.isfinite(masters + copies).all(axis=1)
        own = []
        for side in (masters, copies):
            distances = KDTree(np.nan_to_num(side, nan=1e100)).query(mesh.vertices[vertices])[0]
            own.append(
                rim[(distances <= 1e-12 * mesh.extent)[corners.reshape(rim.shape)].all(axis=1)]
            )
        if sum(map(len, own)):
            facets += own
            maps += [_isometry(masters[is_known], copies[is_known])] if is_known.any() else []
            maps += _stated(affine, mesh.dimension)
    if not facets:
        return mesh
    return replace(regrouped(mesh, {PERIODIC: facets}), periods=np.array(maps) if maps else None)


def _stated(affine: np.ndarray, dimension: int) -> list[np.ndarray]:
    """The file's own map, if it is an isometry: few nodes may not tell a turn from a reflection."""
    if len(affine) != 16:
        return []
    rows = affine.reshape(4, 4)[:dimension, [*range(dimension), 3]].T
    return [rows] * np.allclose(rows[:-1] @ rows[:-1].T, np.eye(dimension))


def _isometry(masters: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """[row, axis] the map that takes points [point, axis] to their copies, as `periods` has it."""
    x, y = masters - masters.mean(axis=0), copies - copies.mean(axis=0)
    # The small term settles in favour of a plain shift whatever the points leave open.
    left, _, right = np.linalg.svd(x.T @ y + (1e-12 * np.vdot(x, x) + 1e-300) * np.eye(x.shape[1]))
    turn = np.eye(x.shape[1]) if np.allclose(x, y, 0, 1e-7 * np.ptp(x)) else left @ right
    if np.abs(x @ turn - y).max() > 1e-6 * np.ptp(x):
        where = describe_point(copies.mean(axis=0))
        raise InputError(
            f"{CANNOT}the side at {where} is not of the same shape and size as its twin"
        )
    return np.vstack([turn, copies.mean(axis=0) - masters.mean(axis=0) @ turn])
