"""The flat faces of a solid mesh, drawn in gmsh."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ldf_fem.domain.gmsh.cad import Geometry
from ldf_fem.domain.gmsh.session import Gmsh
from ldf_fem.domain.remeshing.chains import IntractableError, chains, loops
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh, number_rows


def draw_faces(gmsh: Gmsh, mesh: SimplexMesh, noise: float) -> Geometry:
    """The geometry of a mesh of unit size, with each flat patch of its boundary as one face."""
    is_rim, x, geo = mesh.boundary(WHOLE_BOUNDARY), mesh.vertices, gmsh.model.geo
    if mesh.order > 1 or mesh.labels[~is_rim].any():
        raise IntractableError("curved or inner faces")
    cells, opposite = np.nonzero(is_rim)
    labels = mesh.labels[cells, opposite]
    patches, edges, sides = _patches(x, mesh.facet_vertices(cells, opposite), labels, noise)
    if patches.max() > len(cells) / 3:
        raise IntractableError("too few facets are coplanar")

    # An edge ends where its line bends, or where more than two meet.
    directions = (x[edges[:, ::-1]] - x[edges]).reshape(-1, 3)
    lengths, bends = np.linalg.norm(directions, axis=1), np.zeros_like(x)
    np.add.at(bends, edges.ravel(), directions / lengths[:, None])
    runs = list(chains(edges, np.linalg.norm(bends, axis=1) > 4 * noise / lengths.min()))
    tags = {
        v: geo.addPoint(*x[v])
        for v in sorted({v for vertices, _ in runs for v in (vertices[0], vertices[-1])})
    }
    lines = np.array([(geo.addLine(tags[v[0]], tags[v[-1]]), v[0], v[-1]) for v, _ in runs])
    between, first = sides[[run[0] for _, run in runs]], np.unique(patches, return_index=True)[1]

    outlines = (loops(lines[(between == patch).any(axis=1)], x) for patch in range(len(first)))
    faces = np.array(
        [geo.addPlaneSurface([*map(geo.addCurveLoop, outline)]) for outline in outlines]
    )
    pieces = mesh.pieces[cells[first]]
    shells = (geo.addSurfaceLoop(faces[pieces == piece].tolist()) for piece in np.unique(pieces))
    volumes = [geo.addVolume([shell]) for shell in shells]
    geo.synchronize()
    names = {
        name: faces[np.isin(labels[first], held)].tolist() for name, held in mesh.boundaries.items()
    }
    return Geometry(3, volumes, names, 1.0)


def _patches(
    x: np.ndarray, triangles: np.ndarray, labels: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each triangle's patch; and the edges [edge, end] between patches, with those [edge, side]."""
    edges = triangles[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    numbers = number_rows(edges)
    if np.any(np.bincount(numbers) != 2):
        raise IntractableError("a boundary touches itself")
    halves = np.argsort(numbers, kind="stable").reshape(-1, 2)
    pairs, apexes = halves // 3, x[triangles.ravel()[halves]]
    normals = np.cross(*np.diff(x[triangles[pairs[:, 0]]], axis=1).transpose(1, 0, 2))
    heights = abs(((apexes[:, 1] - apexes[:, 0]) * normals).sum(axis=1)) / np.linalg.norm(
        normals, axis=1
    )
    is_flat = (heights <= noise) & (labels[pairs[:, 0]] == labels[pairs[:, 1]])
    links = sparse.coo_array(
        (np.ones(is_flat.sum()), tuple(pairs[is_flat].T)), (len(triangles),) * 2
    )
    patches = connected_components(links, directed=False)[1]
    is_border = patches[pairs[:, 0]] != patches[pairs[:, 1]]
    return patches, edges[halves[is_border, 0]], patches[pairs[is_border]]
