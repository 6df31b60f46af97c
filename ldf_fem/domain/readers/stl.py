"""Closed surfaces in STL."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ldf_fem.domain.gmsh.model import positions
from ldf_fem.domain.gmsh.session import gmsh_session
from ldf_fem.domain.readers.content import reading
from ldf_fem.domain.readers.msh import given_mesh
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.simplices import SimplexMesh

_TRIANGLE = 2  # gmsh's number for that element
_RAY = np.sqrt([2.0, 3.0, 7.0])  # a direction that meets no edge


def read_stl(file: Path) -> SimplexMesh:
    """The volume that the surface bounds; a shell within another bounds a cavity."""
    with reading(file) as (content, copy), gmsh_session(isolated=True) as gmsh:
        (copy := copy.with_suffix(".stl")).write_bytes(content)
        gmsh.merge(str(copy))
        if not gmsh.model.getEntities(2):
            raise InputError("it holds no triangles")
        nodes, triangles = np.unique(
            gmsh.model.mesh.getElementsByType(_TRIANGLE)[1], return_inverse=True
        )
        x, triangles = positions(gmsh, nodes), triangles.reshape(-1, 3)
        _require_closed(x, triangles)
        links = sparse.coo_array(
            (np.ones(triangles.size), (triangles.ravel(), triangles[:, 0].repeat(3))), (len(x),) * 2
        )
        count, shells = connected_components(links, directed=False)

        # gmsh tells a cavity from a body only if each shell is a surface of its own.
        gmsh.clear()
        mesh, geo, owners = gmsh.model.mesh, gmsh.model.geo, shells[triangles[:, 0]]
        for shell in range(count):
            gmsh.model.addDiscreteEntity(2, shell + 1)
            mesh.addNodes(
                2, shell + 1, np.flatnonzero(shells == shell) + 1, x[shells == shell].ravel()
            )
            mesh.addElementsByType(shell + 1, _TRIANGLE, [], triangles[owners == shell].ravel() + 1)
        is_within = _nesting(x[triangles], owners)
        depths = is_within.sum(axis=1)
        for body in np.flatnonzero(depths % 2 == 0):
            cavities = np.flatnonzero(is_within[:, body] & (depths == depths[body] + 1))
            geo.addVolume([geo.addSurfaceLoop([int(shell) + 1]) for shell in (body, *cavities)])
        geo.synchronize()
        mesh.generate(3)
        if not all(len(mesh.getElementTypes(*volume)) for volume in gmsh.model.getEntities(3)):
            raise InputError("gmsh cannot fill its surface")
        return given_mesh(gmsh)


def _require_closed(x: np.ndarray, triangles: np.ndarray) -> None:
    edges, counts = np.unique(
        np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True
    )
    for edge in edges[(counts == 1) & (edges[:, 0] != edges[:, 1])][:1]:
        place = describe_point(x[edge].mean(axis=0))
        raise InputError(f"its surface is not closed at {place}, so it bounds no volume")


def _nesting(corners: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """[shell, other] whether it lies within the other, so that a ray from it crosses that oddly."""
    count, (a, b) = owners.max() + 1, (corners[:, 1:] - corners[:, :1]).transpose(1, 0, 2)
    duals = np.stack([np.cross(b, _RAY), np.cross(_RAY, a), np.cross(a, b)])
    is_within = np.zeros((count, count), dtype=bool)
    for shell, first in enumerate(np.unique(owners, return_index=True)[1]):
        with np.errstate(all="ignore"):
            u, v, behind = np.einsum(
                "kta,ta->kt", duals, corners[first].mean(axis=0) - corners[:, 0]
            ) / (duals[2] @ _RAY)
        is_met = (u > 0) & (v > 0) & (u + v < 1) & (behind < 0) & (owners != shell)
        is_within[shell] = np.bincount(owners[is_met], minlength=count) % 2
    return is_within
