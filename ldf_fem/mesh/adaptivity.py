"""Measuring what a mesh fails to resolve, cell by cell, and refining it there."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ldf_fem.mesh.field import Field, locate
from ldf_fem.mesh.reference import basis, basis_gradients, gauss_rule, just_inside, lagrange
from ldf_fem.mesh.refinement import refine, refine_towards
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Space

_MOST_GRADINGS = {1: 6, 2: 8, 3: 2}


class CellIntegrals:
    """Integrals over each of this rank's cells, taken as straight, of values [..., cell, node]."""

    def __init__(self, space: Space, degrees: int = 1) -> None:
        mesh, degree = space.nodes.mesh, space.nodes.degree
        points, weights = gauss_rule(mesh.dimension, 2 * degree)
        weights = weights * math.factorial(mesh.dimension)
        values, gradients = basis(degree, points), basis_gradients(degree, points)
        self._mean = weights @ values
        self._mass = values.T * weights @ values
        stiffness = np.einsum("q,aqi,bqj->iabj", weights, gradients, gradients, optimize=True)
        self._stiffness = stiffness.reshape(len(stiffness), -1)
        inverse = np.linalg.inv(mesh.chords[space.cells])
        self._metric = (inverse @ inverse.transpose(0, 2, 1)).reshape(-1, mesh.dimension**2)
        self._volumes = mesh.volumes[space.cells]
        self._top = top_degree(mesh.dimension, degree, degrees)

    def top(self, u: np.ndarray) -> np.ndarray:
        """The part of `u` that elements of `degrees` less would miss."""
        return u @ self._top.T

    def mean(self, u: np.ndarray) -> np.ndarray:
        return u @ self._mean

    def product(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∫ u v."""
        return self._volumes * np.einsum("...i,...i->...", u @ self._mass, v)

    def gradient_product(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """∫ ∇u·∇v."""
        pairs = (u @ self._stiffness).reshape(*u.shape[:-1], self._metric.shape[1], u.shape[-1])
        return self._volumes * (np.einsum("...ai,...i->...a", pairs, v) * self._metric).sum(axis=-1)


def top_degree(dimension: int, degree: int, degrees: int = 1) -> np.ndarray:
    """The matrix from nodal values to the error of interpolating them at `degrees` less."""
    nodes = lagrange(dimension, degree).points
    lower = degree - degrees
    if lower < 1:
        return np.eye(len(nodes)) - 1 / len(nodes)
    kept = basis(lower, nodes) @ basis(degree, lagrange(dimension, lower).points)
    return np.eye(len(nodes)) - kept


def largest(errors: np.ndarray) -> np.ndarray:
    """Which items to refine, given errors in units of what all of them together may have."""
    ascending = np.sort(errors)
    spared = np.cumsum(ascending) <= max(0.5, 0.03 * errors.sum())
    # A little below the cut, so that rounding doesn't part cells that symmetry makes equal.
    return errors >= 0.999 * ascending[min(int(spared.sum()), len(errors) - 1)]


def adapted(mesh: SimplexMesh, errors: np.ndarray) -> SimplexMesh:
    """The mesh refined where `errors` (as for `largest`) are, and graded toward singular points."""
    points, gradings = _singular_points(mesh, errors)
    mesh = refine(mesh, largest(errors))
    for done in range(int(gradings.max(initial=0))):
        mesh = refine_towards(mesh, points[gradings > done])
    return mesh


def _singular_points(mesh: SimplexMesh, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices whose own cells hold nearly all the error around, and the halvings each needs."""
    cells = np.repeat(np.arange(len(mesh.cells)), mesh.dimension + 1)
    touches = sparse.csr_array((np.ones(len(cells)), (mesh.cells.ravel(), cells)))
    own = touches @ errors
    around = ((touches @ touches.T @ touches) > 0) @ errors
    mean = (own / touches.sum(axis=1))[mesh.cells]
    is_peak = np.ones(len(own), dtype=bool)
    is_peak[mesh.cells[mean < 0.999 * mean.max(axis=1, keepdims=True)]] = False
    singular = is_peak & (own > 0.9 * around) & (own > max(1.0, 0.05 * errors.sum()))

    positions = np.empty((len(own), mesh.dimension))
    positions[mesh.cells] = mesh.corners
    # At the end of a contact, each halving only halves the error; in 1d it does far better.
    halvings = np.floor(np.log2(own[singular]) * (0.5 if mesh.dimension == 1 else 1))
    return positions[singular], np.minimum(halvings, _MOST_GRADINGS[mesh.dimension])


def fitted_field(
    mesh: SimplexMesh, degree: int, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Field:
    """A function of cells and reference points, on a mesh fine enough to draw its jumps."""
    degree = max(degree, 3)
    points = just_inside(lagrange(mesh.dimension, degree).points)
    finest, most_nodes = mesh.extent * {1: 1e-6, 2: 2e-3, 3: 3e-2}[mesh.dimension], 300_000
    fine = mesh
    while True:
        x = (basis(fine.order, points) @ fine.nodes).reshape(-1, mesh.dimension)
        values = function(*locate(mesh, x)).reshape(len(fine.cells), -1)
        roughness = np.abs(values @ top_degree(mesh.dimension, degree).T).max(axis=1)
        rough = roughness > 3e-3 * np.ptp(values) + 1e-10 * np.abs(values).max()
        rough &= fine.diameters > finest
        if not rough.any() or values.size + 2**mesh.dimension * values[rough].size > most_nodes:
            return Field(fine, degree, values)
        fine = refine(fine, rough)
