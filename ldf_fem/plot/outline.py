"""The lines that show a domain's walls and reservoirs."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.mesh.reference import lagrange
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh, number_rows
from ldf_fem.plot.surface import View

WALL_COLOUR = "#333333"
RESERVOIR_COLOURS = ("#d62728", "#ff7f0e", "#cc4fb0", "#8c564b", "#f4879b", "#b8860b")
_PERIODIC_COLOUR = "#a8b0b8"
_CREASE = np.cos(np.radians(40))


@dataclass(frozen=True)
class Border:
    """A reservoir, or the walls.

    Attributes:
        name: The reservoir's; None for the walls.
        near: [segment, end, axis] its lines in 2d; in 3d, those of its edges that face the viewer.
        far: Its other edges.
        backdrop: [facet, corner, axis] its facets that face away, in 3d.
        anchor: [end, axis] a segment in its middle, where its name goes.
    """

    name: str | None
    colour: str
    near: np.ndarray
    far: np.ndarray
    backdrop: np.ndarray
    anchor: np.ndarray


def borders(mesh: SimplexMesh, contacts: dict[str, np.ndarray], view: View) -> list[Border]:
    """The walls and the periodic sides, if there are any, and then each reservoir."""
    walls = mesh.boundary(WHOLE_BOUNDARY) & ~np.any([mesh.glued, *contacts.values()], axis=0)
    parts = [(None, WALL_COLOUR, walls), ("periodic", _PERIODIC_COLOUR, mesh.glued)] + [
        (str(name), RESERVOIR_COLOURS[index % len(RESERVOIR_COLOURS)], facets)
        for index, (name, facets) in enumerate(contacts.items())
    ]
    trace = _trace_curves if mesh.dimension == 2 else _trace_faces
    return [Border(name, c, *trace(mesh, flags, view)) for name, c, flags in parts if flags.any()]


def _trace_curves(mesh: SimplexMesh, facets: np.ndarray, view: View) -> tuple[np.ndarray, ...]:
    cells, opposite = np.nonzero(facets)
    segments = _segments(mesh, cells, _other_corners(opposite, 2))
    seen = view.model(segments)
    middles, lengths = seen.mean(axis=1), np.linalg.norm(seen[:, 1] - seen[:, 0], axis=1)
    # A little upward, to settle the tie on a circle.
    middle = np.average(middles, axis=0, weights=lengths) + np.array([0, 1e-2, 0])
    anchor = segments[np.linalg.norm(middles - middle, axis=1).argmin()]
    return segments, segments[:0], segments[:0], anchor


def _trace_faces(mesh: SimplexMesh, facets: np.ndarray, view: View) -> tuple[np.ndarray, ...]:
    """The edges drawn are the rim, the creases and the silhouette."""
    cells, opposite = np.nonzero(facets)
    corners = _other_corners(opposite, 3)
    x = mesh.corners[cells[:, None], corners]
    seen, inner = view.project(x), view.project(mesh.corners[cells, opposite])
    normals = np.cross(seen[:, 1] - seen[:, 0], seen[:, 2] - seen[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    normals /= (areas * np.sign(np.vecdot(normals, seen[:, 0] - inner)))[:, None]
    faces_viewer = normals[:, 2] > 0

    ends = corners[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
    facet = np.arange(len(ends)) // 3
    edges = number_rows(mesh.cells[cells[facet, None], ends])
    first = np.unique(edges, return_index=True)[1]
    one, other = facet[first], facet[::-1][np.unique(edges[::-1], return_index=True)[1]]
    drawn = (one == other) | (faces_viewer[one] != faces_viewer[other])
    drawn |= np.vecdot(normals[one], normals[other]) < _CREASE
    is_near = faces_viewer[one] | faces_viewer[other]
    near, far = (
        _segments(mesh, cells[one[chosen]], ends[first[chosen]])
        for chosen in (drawn & is_near, drawn & ~is_near)
    )
    lines = np.concatenate([near, far])
    middles = view.project(lines).mean(axis=1)
    above = np.average(seen.mean(axis=1), axis=0, weights=areas)[:2]
    above[1] = np.percentile(middles[:, 1], 90)
    anchor = lines[np.linalg.norm(middles[:, :2] - above, axis=1).argmin()]
    return near, far, x[~faces_viewer], anchor


def _other_corners(opposite: np.ndarray, dimension: int) -> np.ndarray:
    return np.arange(dimension) + (np.arange(dimension) >= opposite[:, None])


def _segments(mesh: SimplexMesh, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[segment, end, axis] short straight pieces of the edges between these corners of cells."""
    along = np.linspace(0, 1, 3 + 400 // max(len(cells), 25))
    points = np.c_[1 - along, along] @ lagrange(mesh.dimension, 1).points[ends]
    x = mesh.positions(np.repeat(cells, len(along)), points.reshape(-1, mesh.dimension))
    x = x.reshape(points.shape)
    return np.stack([x[:, :-1], x[:, 1:]], axis=2).reshape(-1, 2, mesh.dimension)
