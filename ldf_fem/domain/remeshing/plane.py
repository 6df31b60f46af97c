"""The outline of a plane mesh, drawn in gmsh."""

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.domain.gmsh.cad import Geometry
from ldf_fem.domain.gmsh.session import Gmsh
from ldf_fem.domain.remeshing.chains import chains, loops
from ldf_fem.domain.remeshing.curves import Run, evened, fitted
from ldf_fem.mesh.reference import barycentric, gauss_rule
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh

_CORNER = 0.35  # radians between two edges
# Smoothing a polygon's ripples changes a neck's conductance by (height / width / this)² at most.
_NECK = 3


def draw_outline(
    gmsh: Gmsh, mesh: SimplexMesh, accuracy: float, noise: float
) -> tuple[Geometry, np.ndarray]:
    """The geometry of a mesh of unit size, and its gaps from that mesh, as `SimplexMesh` has them.

    Args:
        accuracy: The part of the area that the gaps should stay within; 0 keeps the outline.
    """
    is_rim = mesh.boundary(WHOLE_BOUNDARY)
    cells, opposite = np.nonzero(is_rim | (mesh.labels > 0))
    once = np.unique(mesh.facets[cells, opposite], return_index=True)[1]
    cells, opposite = cells[once], opposite[once]
    edges, labels = mesh.facet_vertices(cells, opposite), mesh.labels[cells, opposite]
    kinds, z = 2 * labels + is_rim[cells, opposite], mesh.vertices @ [1, 1j]

    points, weights = gauss_rule(1, 5 if mesh.order == 1 else 15)
    samples = mesh.on_facets(cells, opposite, barycentric(points)) @ [1, 1j]
    lengths, area = abs(np.diff(z[edges]))[:, 0], mesh.volumes.sum()
    allowed, geo = accuracy * area / lengths.sum() / 2, gmsh.model.geo

    tags: dict[int, int] = {}
    curves, gaps = [], []
    is_junction, bends = _junctions(mesh, cells, opposite, kinds)
    if accuracy:
        is_junction |= _at_necks(z, edges, bends * ~is_junction / (_NECK * np.sqrt(accuracy)))
    for vertices, run in chains(edges, is_junction):
        is_reversed = (edges[run, 0] != vertices[:-1])[:, None]
        along, corners = np.where(is_reversed, samples[run, ::-1], samples[run]), z[vertices]
        if accuracy and mesh.order == 1:
            is_free = not is_junction[vertices[0]] and np.count_nonzero(edges == vertices[0]) == 2
            corners = evened(corners, is_free)
        done = 0
        for curve in fitted(
            Run(corners, along, np.outer(lengths[run], weights)), allowed, noise, mesh.order > 1
        ):
            ends, done = (vertices[done], vertices[done + curve.edges]), done + curve.edges
            for vertex, place in zip(ends, curve.controls[[0, -1]], strict=True):
                tags[vertex] = tags.get(vertex) or geo.addPoint(place.real, place.imag, 0)
            inner = [geo.addPoint(place.real, place.imag, 0) for place in curve.controls[1:-1]]
            first, last = (tags[vertex] for vertex in ends)
            tag = geo.addBezier([first, *inner, last]) if inner else geo.addLine(first, last)
            curves.append((tag, *ends, kinds[run[0]], mesh.pieces[cells[run[0]]]))
            middle = corners[done - (curve.edges + 1) // 2]
            gaps.append((middle.real, middle.imag, curve.gap / area))

    table = np.array(curves)
    is_outer, pieces = table[:, 3] % 2 == 1, range(mesh.pieces.max() + 1)
    outlines = (
        loops(table[is_outer & (table[:, 4] == piece), :3], mesh.vertices) for piece in pieces
    )
    surfaces = [geo.addPlaneSurface([*map(geo.addCurveLoop, outline)]) for outline in outlines]
    geo.synchronize()
    for tag, piece in table[~is_outer][:, [0, 4]].tolist():
        gmsh.model.mesh.embed(1, [tag], 2, surfaces[piece])
    names = {
        name: table[np.isin(table[:, 3] // 2, held), 0].tolist()
        for name, held in mesh.boundaries.items()
    }
    return Geometry(2, surfaces, names, 1.0, has_gentle_curves=True), np.array(gaps)


def _junctions(
    mesh: SimplexMesh, cells: np.ndarray, opposite: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[vertex] whether edges of two kinds meet there, or at a corner; and their directions' sum."""
    ends, count = mesh.facet_vertices(cells, opposite).ravel(), len(mesh.vertices)
    near_ends = mesh.on_facets(cells, opposite, np.array([[0.999, 0.001], [0.001, 0.999]]))
    outward = (near_ends.reshape(-1, 2) - mesh.vertices[ends]) @ [1, 1j]
    bends, lowest, highest = np.zeros(count, dtype=complex), np.full(count, np.inf), np.zeros(count)
    np.add.at(bends, ends, outward / abs(outward))
    np.minimum.at(lowest, ends, kinds.repeat(2))
    np.maximum.at(highest, ends, kinds.repeat(2))
    return (lowest < highest) | (abs(bends) > _CORNER), bends


def _at_necks(z: np.ndarray, edges: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """[vertex] whether another edge faces it within its ripple's height, for these bends."""
    starts, spans = z[edges[:, 0]], z[edges[:, 1]] - z[edges[:, 0]]
    lengths, found = np.zeros(len(z)), np.zeros(len(z), dtype=bool)
    np.maximum.at(lengths, edges, abs(spans)[:, None])
    reaches = abs(bends) * lengths / 8
    if not len(bent := np.flatnonzero(reaches > 1e-6 * lengths)):
        return found
    middles, tree = starts + spans / 2, KDTree(z[bent, None].view(float))
    lists = tree.query_ball_point(middles[:, None].view(float), abs(spans) / 2 + reaches.max())
    edge, near = (
        np.arange(len(edges)).repeat([*map(len, lists)]),
        bent[np.concatenate([[], *lists]).astype(int)],
    )
    along = np.clip(((z[near] - starts[edge]) / spans[edge]).real, 0, 1)
    across = (starts[edge] + along * spans[edge] - z[near]) / bends[near] * abs(bends[near])
    is_facing = (abs(across.real) > 2 * abs(across.imag)) & (edges[edge] != near[:, None]).all(
        axis=1
    )
    found[near[is_facing & (abs(across) < reaches[near])]] = True
    return found
