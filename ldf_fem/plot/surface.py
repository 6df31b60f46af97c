"""What is seen of a domain: all of it in 2d and three slices in 3d, cut into flat triangles."""

import functools

import numpy as np
from scipy import sparse

from ldf_fem.mesh.field import Field
from ldf_fem.mesh.reference import barycentric, basis, lagrange
from ldf_fem.mesh.simplices import SimplexMesh

_TRIANGLES_ACROSS = 100
_MOST_ELONGATED = {2: 6, 3: 4}
_AZIMUTH, _ELEVATION = np.radians([-58, 24])


class View:
    """A parallel projection of a domain, whose thin directions are stretched to be seen.

    Attributes:
        sides: The lengths of the bounding box.
        eye: The direction toward the viewer.
        cut: In 3d, the point where the slices cross.
        low, high: The corners of the domain's picture on the screen.
    """

    def __init__(self, mesh: SimplexMesh, focus: np.ndarray | None = None) -> None:
        x = mesh.nodes.reshape(-1, mesh.dimension)
        self.dimension, self.origin, self.sides = mesh.dimension, x.min(axis=0), np.ptp(x, axis=0)
        shown = np.maximum(self.sides / mesh.extent, 1 / _MOST_ELONGATED[mesh.dimension])
        self._scales = shown / self.sides
        self._turn = np.eye(3)
        if mesh.dimension == 3:
            right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
            up = np.cos(_ELEVATION) * np.eye(3)[2] - np.sin(_ELEVATION) * np.cross(right, [0, 0, 1])
            self._turn = np.array([right, up, np.cross(right, up)])
        self.eye = self._turn[2]
        place = 0.5 if focus is None else np.clip((focus - self.origin) / self.sides, 0.2, 0.8)
        self.cut = self.origin + (place + 1e-4 * np.pi) * self.sides  # off the planes of a grid
        seen = self.project(x)[:, :2]
        margin = 0.005 * np.ptp(seen, axis=0)  # curved sides bulge between their nodes
        self.low, self.high = seen.min(axis=0) - margin, seen.max(axis=0) + margin

    def model(self, x: np.ndarray) -> np.ndarray:
        """[..., 3] positions at a size near 1, which single precision can hold."""
        return ((x - self.origin) * self._scales) @ np.eye(self.dimension, 3)

    def project(self, x: np.ndarray) -> np.ndarray:
        """[..., 3] positions as right, up and toward the viewer."""
        return self.model(x) @ self._turn.T

    def chart(self, x: np.ndarray) -> np.ndarray:
        """[..., 2] positions on a picture's axes, which in 2d keep the user's units."""
        return x if self.dimension == 2 else self.project(x)[..., :2]

    @property
    def frame(self) -> np.ndarray:
        """[low or high, 2] the corners of the picture on its axes."""
        corners = np.array([self.low, self.high])
        return corners / self._scales + self.origin if self.dimension == 2 else corners


class Surface:
    """Triangles small enough to show curved cells, and fields of this degree, smoothly.

    Attributes:
        x: [point, axis] the positions. Cells share no points, so a field may jump.
        triangles: [triangle, corner] point numbers.
    """

    def __init__(self, mesh: SimplexMesh, degree: int, view: View) -> None:
        cells, corners = _whole(mesh) if mesh.dimension == 2 else _slices(mesh, view)
        flat = view.model(barycentric(corners) @ mesh.corners[cells])
        sizes = np.linalg.norm(flat - np.roll(flat, 1, axis=1), axis=-1).max(axis=1)
        cuts = np.ceil(sizes * _TRIANGLES_ACROSS * np.clip(degree / 4, 0.5, 2)).astype(int)
        owners, lattices, triangles, taken = [], [], [], 0
        for count in np.unique(cuts[cuts > 0]):
            chosen, (weights, pattern) = cuts == count, _lattice(count)
            owners.append(np.repeat(cells[chosen], len(weights)))
            lattices.append((weights @ corners[chosen]).reshape(-1, mesh.dimension))
            starts = taken + len(weights) * np.arange(chosen.sum())
            triangles.append((starts[:, None, None] + pattern).reshape(-1, 3))
            taken += len(owners[-1])
        cells, points = np.concatenate(owners), np.concatenate(lattices)
        self.x, self.triangles = mesh.positions(cells, points), np.concatenate(triangles)

        shapes = basis(degree, points)
        count = shapes.shape[1]
        columns = cells[:, None] * count + np.arange(count)
        entries = shapes.ravel(), columns.ravel(), count * np.arange(len(cells) + 1)
        self._sampler = sparse.csr_array(entries, shape=(len(cells), count * len(mesh.cells)))

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Values [cell, node] or [cell, node, axis] at the points."""
        return self._sampler @ values.reshape(-1, *values.shape[2:])


def focus(steady: Field, final: np.ndarray) -> np.ndarray | None:
    """The middle of where a final profile [cell, node] departs most from the steady state."""
    change = np.abs((final - steady.values).mean(axis=1))
    if change.max() <= 1e-9 * np.abs(final).max():
        return None
    mesh, strong = steady.mesh, change >= 0.8 * change.max()
    centres = mesh.corners.mean(axis=1)[strong]
    middle = np.average(centres, axis=0, weights=mesh.volumes[strong])
    # The middle of two lobes or of a ring lies outside them.
    nearest = np.linalg.norm(centres - middle, axis=1).argmin()
    is_inside = np.linalg.norm(centres[nearest] - middle) < mesh.diameters[strong][nearest] / 2
    return middle if is_inside else centres[nearest]


def curve(field: Field) -> np.ndarray:
    """[x or value, point] a 1d field from left to right, with a NaN between two pieces."""
    mesh = field.mesh
    points = np.linspace(0, 1, 2 + 600 // len(mesh.cells) + field.degree)[:, None]
    x = mesh.nodes[..., 0] @ basis(mesh.order, points).T
    graph = np.array([x, field.values @ basis(field.degree, points).T])
    backward = x[:, 0] > x[:, -1]
    graph[:, backward] = graph[:, backward, ::-1]
    graph = graph[:, x.mean(axis=1).argsort()]
    gaps = np.flatnonzero(graph[0, 1:, 0] - graph[0, :-1, -1] > 1e-9 * mesh.extent)
    breaks = [(graph[0, gaps, -1] + graph[0, gaps + 1, 0]) / 2, np.nan * gaps]
    return np.insert(graph.reshape(2, -1), (gaps + 1) * len(points), breaks, axis=1)


def _whole(mesh: SimplexMesh) -> tuple[np.ndarray, np.ndarray]:
    """Each cell, and [cell, corner, direction] its reference corners."""
    corners = lagrange(2, 1).points
    return np.arange(len(mesh.cells)), np.tile(corners, (len(mesh.cells), 1, 1))


def _slices(mesh: SimplexMesh, view: View) -> tuple[np.ndarray, np.ndarray]:
    """Like `_whole`, for the triangles in which the three planes meet the cells."""
    import pyvista

    cells = np.arange(len(mesh.cells))
    tetrahedra = {pyvista.CellType.TETRA: np.arange(4 * len(cells)).reshape(-1, 4)}
    grid = pyvista.UnstructuredGrid(tetrahedra, view.model(mesh.corners).reshape(-1, 3))
    grid.cell_data["cell"] = cells
    origin = view.model(view.cut)
    planes = [grid.slice(normal, origin=origin, generate_triangles=True) for normal in "xyz"]
    planes = [plane for plane in planes if plane.n_cells]
    cells = np.concatenate([plane.cell_data["cell"] for plane in planes])
    x = np.concatenate([plane.points[plane.regular_faces] for plane in planes])
    vertices = view.model(mesh.corners[cells])
    return cells, (x - vertices[:, :1]) @ np.linalg.inv(vertices[:, 1:] - vertices[:, :1])


@functools.cache
def _lattice(cuts: int) -> tuple[np.ndarray, np.ndarray]:
    """A triangle with each side cut up: barycentric points, and the small triangles."""
    i, j = np.nonzero(np.add.outer(range(cuts + 1), range(cuts + 1)) <= cuts)
    number = np.full((cuts + 2, cuts + 2), -1)
    number[i, j] = range(len(i))
    here, right, above, across = (number[i + a, j + b] for b in (0, 1) for a in (0, 1))
    triangles = np.vstack([np.c_[here, right, above], np.c_[right, across, above]])
    # Neighbours that are cut differently would leave pinholes, so they overlap a little.
    points = 1 / 3 + (np.c_[i, j] / cuts - 1 / 3) * (1 + 0.06 / cuts)
    return barycentric(points), triangles[triangles.min(axis=1) >= 0]
