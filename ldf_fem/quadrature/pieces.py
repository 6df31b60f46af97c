"""The sub-simplices of mesh cells on which adaptive quadrature samples its integrand."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.mesh.reference import determinant
from ldf_fem.mesh.simplices import SimplexMesh

Integrand = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

EPSILON = float(np.finfo(float).eps)
LARGEST_INSET = 0.25

# Each child's corners, as midpoints of two of the parent's. In this order (Freudenthal's)
# repeated splitting never flattens a tetrahedron.
_CHILDREN = {
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
CHILD_CORNERS = {
    dimension: np.eye(dimension + 1)[[int(digit) for digit in table if digit.isdigit()]]
    .reshape(2**dimension, dimension + 1, 2, dimension + 1)
    .mean(axis=2)
    for dimension, table in _CHILDREN.items()
}


@dataclass(frozen=True)
class Pieces:
    """Simplices got by halving the edges of mesh cells.

    Attributes:
        mesh: The mesh that they lie in.
        cells: [piece] the cell that each lies in.
        corners: [piece, corner, direction] in that cell's reference coordinates.
        sizes: [piece] the length of its edges as a fraction of the cell's.
        blurs: [piece] the rounding error of a position, in reference coordinates.
    """

    mesh: SimplexMesh
    cells: np.ndarray
    corners: np.ndarray
    sizes: np.ndarray
    blurs: np.ndarray

    @classmethod
    def whole(cls, mesh: SimplexMesh, cells: np.ndarray) -> Self:
        """One piece for each of the cells."""
        d = mesh.dimension
        reach = np.abs(mesh.corners[cells]).max(axis=1)[..., None]
        blurs = EPSILON * (1 + (np.abs(np.linalg.inv(mesh.chords[cells])) @ reach).max(axis=(1, 2)))
        corners = np.tile(np.eye(d + 1)[:, 1:], (len(cells), 1, 1))
        return cls(mesh, cells, corners, np.ones(len(cells)), blurs)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.mesh, *(array[chosen] for array in self._arrays))

    def __add__(self, other: "Pieces") -> "Pieces":
        return Pieces(
            self.mesh, *map(np.concatenate, zip(self._arrays, other._arrays, strict=True))
        )

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.cells, self.corners, self.sizes, self.blurs

    @property
    def volumes(self) -> np.ndarray:
        """The volumes, with the cells' sides straightened."""
        return self.mesh.volumes[self.cells] * self.sizes**self.mesh.dimension

    @property
    def insets(self) -> np.ndarray:
        """The fraction by which to shrink each so that no sample rounds to a point outside."""
        return np.minimum(4 * (self.mesh.dimension + 1) * self.blurs / self.sizes, LARGEST_INSET)

    def split(self) -> "Pieces":
        """The 2^d children of each piece, siblings together."""
        d = self.mesh.dimension
        corners = (CHILD_CORNERS[d] @ self.corners[:, None]).reshape(-1, d + 1, d)
        cells, sizes, blurs = (a.repeat(2**d) for a in (self.cells, self.sizes / 2, self.blurs))
        return Pieces(self.mesh, cells, corners, sizes, blurs)

    def locate(self, barycentric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[piece, point, d] reference points and positions of [(piece,) point, corner] weights."""
        centers = self.corners.mean(axis=1, keepdims=True)
        points = barycentric @ (
            self.corners + self.insets[:, None, None] * (centers - self.corners)
        )
        if self.mesh.order > 1:
            return points, self.mesh.positions(*self._flat(points)).reshape(points.shape)
        chords = self.mesh.chords[self.cells].transpose(0, 2, 1)
        return points, self.mesh.corners[self.cells, :1] + points @ chords

    def sample(self, integrand: Integrand, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        """[component, piece, point] the integrand at located points."""
        values = integrand(*self._flat(points), x.reshape(-1, x.shape[-1]))
        return np.asarray(values, dtype=float).reshape(-1, *points.shape[:2])

    def stretches(self, points: np.ndarray) -> np.ndarray:
        """[piece, point] physical volume per volume of the piece's own reference simplex."""
        d = self.mesh.dimension
        if self.mesh.order == 1:
            return np.broadcast_to(math.factorial(d) * self.volumes[:, None], points.shape[:2])
        determinants = determinant(self.mesh.jacobians(*self._flat(points)).T)
        return np.abs(determinants).reshape(points.shape[:2]) * self.sizes[:, None] ** d

    def balls(self) -> tuple[np.ndarray, np.ndarray]:
        """The [piece, axis] centres, and the distances from them to the farthest corner."""
        _, x = self.locate(np.eye(self.mesh.dimension + 1))
        centers = x.mean(axis=1)
        return centers, np.linalg.norm(x - centers[:, None], axis=2).max(axis=1)

    def borders_finer(self, others: "Pieces", slack: np.ndarray | float = 1.0) -> np.ndarray:
        """[piece] whether it lies next to one of the others and is over `slack` times its size."""
        found = np.zeros(len(self), dtype=bool)
        if len(others) == 0:
            return found
        centers, radii = self.balls()
        for size in np.unique(others.sizes):
            other_centers, other_radii = others[others.sizes == size].balls()
            larger = np.flatnonzero(~found & (self.sizes > slack * size))
            distances, nearest = KDTree(other_centers).query(centers[larger])
            reach = other_radii[nearest] / 2
            found[larger] = (distances < radii[larger] + reach) & (radii[larger] > reach)
        return found

    def _flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.repeat(points.shape[1]), points.reshape(-1, points.shape[2])
