"""Piecewise polynomials on a simplex mesh, evaluated anywhere and without communication."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import barycentric, basis, basis_gradients, lagrange
from ldf_fem.mesh.simplices import SimplexMesh

_PAIRS_AT_ONCE = 200_000
_IN_CACHE = 4096
_INSIDE = 1e-9
_NEARLY_INSIDE = 0.1  # two meshes of one curved domain disagree along its boundary


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar given by its values [cell, node] at the Lagrange nodes; it may jump."""

    mesh: SimplexMesh
    degree: int
    values: np.ndarray

    def in_cells(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The value at each reference point in its own cell."""
        values = np.empty(len(cells))
        for start in range(0, len(cells), _IN_CACHE):
            part = slice(start, start + _IN_CACHE)
            shapes = basis(self.degree, points[part])
            values[part] = np.einsum("pn,pn->p", shapes, self.values.take(cells[part], 0))
        return values

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at positions [axis, point]."""
        return self.in_cells(*locate(self.mesh, x[: self.mesh.dimension].T))

    def slope(self, axis: int) -> "Field":
        """The derivative along an axis; on curved cells, its interpolant."""
        mesh, points = self.mesh, lagrange(self.mesh.dimension, self.degree).points
        cells = np.arange(len(mesh.cells)).repeat(len(points))
        inverses = np.linalg.inv(mesh.jacobians(cells, np.tile(points, (len(mesh.cells), 1))))
        slopes = np.einsum("dpn,cn->cpd", basis_gradients(self.degree, points), self.values)
        return Field(
            mesh, self.degree, (slopes * inverses[..., axis].reshape(slopes.shape)).sum(axis=2)
        )


def locate(mesh: SimplexMesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell that holds each position [point, axis], and the reference point in it."""
    tree = mesh.tree
    cells, points = np.zeros(len(x), dtype=np.int64), np.zeros_like(x)
    depths = np.full(len(x), -np.inf)
    pending, tried, reach = np.arange(len(x)), 0, 2
    while len(pending) and tried < len(mesh.cells):
        # From the nearest again, since ties come in another order when more are asked for.
        ranks = list(range(1, min(reach, len(mesh.cells)) + 1))
        for batch in np.array_split(pending, 1 + len(pending) * len(ranks) // _PAIRS_AT_ONCE):
            candidates = tree.query(x[batch], ranks)[1].ravel()
            pulled = pull_back(mesh, candidates, np.repeat(x[batch], len(ranks), axis=0))
            depth = barycentric(pulled).min(axis=-1)
            best = depth.reshape(-1, len(ranks)).argmax(axis=1) + len(ranks) * np.arange(len(batch))
            better = depth[best] > depths[batch]
            found, best = batch[better], best[better]
            cells[found], points[found], depths[found] = candidates[best], pulled[best], depth[best]
        tried, reach = reach, 4 * reach
        pending = np.flatnonzero(depths < -(_INSIDE if tried < 128 else _NEARLY_INSIDE))
        if tried >= 2048:
            break
    if np.any(outside := depths < -_NEARLY_INSIDE):
        raise InputError(f"the point {describe_point(x[outside][0])} lies outside the mesh")
    return cells, points


def covered(mesh: SimplexMesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which positions lie in the mesh, with their cells and reference points; good for pictures."""
    ranks = list(range(1, min(16, len(mesh.cells)) + 1))
    candidates = mesh.tree.query(x, ranks)[1].ravel()
    pulled = pull_back(mesh, candidates, np.repeat(x, len(ranks), axis=0))
    depths = barycentric(pulled).min(axis=-1).reshape(len(x), -1)
    is_inside = depths.max(axis=1) > -1e-6
    best = (depths.argmax(axis=1) + len(ranks) * np.arange(len(x)))[is_inside]
    return is_inside, candidates[best], pulled[best]


def pull_back(mesh: SimplexMesh, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The reference point that each cell maps to `x`; only rough when `x` is far outside it."""
    points = np.linalg.solve(mesh.chords[cells], (x - mesh.corners[cells, 0])[..., None])[..., 0]
    near = np.arange(len(cells) if mesh.order > 1 else 0)
    for _ in range(8):
        near = near[barycentric(points[near]).min(axis=-1) > -0.5]
        misses = x[near] - mesh.positions(cells[near], points[near])
        steps = np.linalg.solve(mesh.jacobians(cells[near], points[near]), misses[..., None])
        points[near] += steps[..., 0]
        near = near[np.abs(steps).max(axis=(1, 2)) > 1e-9]
    points[near] = -1  # no convergence: the polynomial map folds over out there
    return points


def describe_point(x: np.ndarray) -> str:
    """A position as messages give it."""
    return "(" + ", ".join(f"{axis} = {c:.6g}" for axis, c in zip("xyz", x, strict=False)) + ")"
