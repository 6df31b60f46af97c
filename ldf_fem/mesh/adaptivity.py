"""Measuring what a mesh fails to resolve, cell by cell, and refining it there."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ldf_fem.mesh.field import Field, locate
from ldf_fem.mesh.layers import sliced
from ldf_fem.mesh.reference import basis, basis_gradients, gauss_rule, just_inside, lagrange
from ldf_fem.mesh.refinement import SMALLEST, refine
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.mesh.space import Space

_MOST_GRADINGS = {1: 6, 2: 12, 3: 2}
_RING_RATIO = 2.5


class CellIntegrals:
    """Integrals over each of this rank's cells, taken as straight, of values [..., cell, node].

    Args:
        conductivity: [cell, axis, axis] the metric of the gradients' products.
    """

    def __init__(self, space: Space, conductivity: np.ndarray, degrees: int = 1) -> None:
        mesh, degree = space.nodes.mesh, space.nodes.degree
        points, weights = gauss_rule(mesh.dimension, 2 * degree)
        weights = weights * math.factorial(mesh.dimension)
        values, gradients = basis(degree, points), basis_gradients(degree, points)
        self._mean = weights @ values
        self._mass = values.T * weights @ values
        stiffness = np.einsum("q,aqi,bqj->iabj", weights, gradients, gradients, optimize=True)
        self._stiffness = stiffness.reshape(len(stiffness), -1)
        inverse = np.linalg.inv(mesh.chords[space.cells])
        self._metric = (inverse @ conductivity @ inverse.transpose(0, 2, 1)).reshape(
            -1, mesh.dimension**2
        )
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
    return _graded(refine(mesh, largest(errors)), *_singular_points(mesh, errors))


def prepared(mesh: SimplexMesh, errors: np.ndarray) -> SimplexMesh:
    """`adapted`, for errors [cell, part]: in the cell at large, and at each of its corners."""
    errors = errors.reshape(len(mesh.cells), -1)
    own = np.bincount(mesh.cells.ravel(), errors[:, 1:].ravel())
    halvings = np.minimum(np.log2(own[own > 1]), _MOST_GRADINGS[mesh.dimension])
    points = mesh.vertices[own > 1]
    return _graded(refine(mesh, largest(errors[:, 0]) & (errors[:, 0].sum() > 1)), points, halvings)


def _graded(mesh: SimplexMesh, points: np.ndarray, halvings: np.ndarray) -> SimplexMesh:
    """Rings of cells round vertices, which shrink them as much as so many halvings would."""
    rings = np.round(halvings / np.log2(_RING_RATIO)).astype(int)
    while rings.any():
        # Neighbours take turns, since their common edge would be left uncut.
        distances = np.linalg.norm(mesh.corners[:, :, None] - points, axis=-1)
        is_at = distances < 1e-3 * mesh.diameters[:, None, None]
        touches, chosen = is_at.any(axis=1), np.zeros(len(points), dtype=bool)
        for point in np.flatnonzero(rings == (count := rings.max())):
            chosen[point] = not touches[touches[:, point]][:, chosen].any()
        smallest = mesh.diameters[touches[:, chosen].any(axis=1)].min(initial=np.inf)
        cuts = _RING_RATIO ** -np.arange(count, 0, -1.0)
        cuts = cuts[cuts * smallest > SMALLEST * np.abs(mesh.corners).max()]
        if len(cuts):
            mesh = sliced(mesh, mesh.cells[is_at[..., chosen].any(axis=2)], cuts)[0]
        rings[chosen] = 0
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

    # At the end of a contact, each halving only halves the error; in 1d it does far better.
    halvings = np.floor(np.log2(own[singular]) * (0.5 if mesh.dimension == 1 else 1))
    return mesh.vertices[singular], np.minimum(halvings, _MOST_GRADINGS[mesh.dimension])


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


def singular_corners(mesh: SimplexMesh, held: np.ndarray, borders: np.ndarray) -> np.ndarray:
    """[cell, corner] whether harmonic functions may be singular there.

    Args:
        held: [cell, corner] the facets with a reservoir, by a number for each; 0 for the others.
        borders: [cell, corner] those across which the medium jumps.
    """
    is_edge = mesh.boundary(WHOLE_BOUNDARY) | (held > 0)
    on_boundary, on_border = (
        np.isin(mesh.cells, mesh.cells[mesh.nodes_on(facets, 1)]) for facets in (is_edge, borders)
    )
    if mesh.dimension != 2:
        return on_boundary | on_border
    cells, corners = np.nonzero(on_boundary)
    reference, vertices = lagrange(2, 1).points, mesh.cells[cells, corners]
    jacobians = mesh.jacobians(cells, reference[corners]).transpose(1, 0, 2)
    sides = [
        (jacobians * (reference[(corners + turn) % 3] - reference[corners])).sum(axis=2)
        for turn in (1, 2)
    ]
    ahead, behind = (x + 1j * y for x, y in sides)
    angles = np.bincount(vertices, np.abs(np.angle(ahead / behind)), mesh.cells.max() + 1)
    lowest, highest = np.full(len(angles), np.inf), np.zeros(len(angles))
    for turn in (1, 2):
        facets = cells, (corners + turn) % 3
        np.minimum.at(lowest, vertices, np.where(is_edge[facets], held[facets], np.inf))
        np.maximum.at(highest, vertices, held[facets])
    # Where two reservoirs meet any angle is; where one meets a wall, any beyond a right one.
    limits = np.where(lowest == highest, np.pi, np.where(lowest == 0, np.pi / 2, 0))
    return (angles > 1.02 * limits)[mesh.cells] | _at_bends(mesh, borders)


def _at_bends(mesh: SimplexMesh, borders: np.ndarray) -> np.ndarray:
    """[cell, corner] whether a border in the plane bends, branches or ends there."""
    cells, opposite = np.nonzero(borders)
    ends = mesh.facet_vertices(cells, opposite).ravel()
    near_ends = mesh.on_facets(cells, opposite, np.array([[0.999, 0.001], [0.001, 0.999]]))
    outward = (near_ends.reshape(-1, 2) - mesh.vertices[ends]) @ [1, 1j]
    bends = np.zeros(len(mesh.vertices), dtype=complex)
    np.add.at(bends, ends, outward / abs(outward))
    return ((abs(bends) > 0.5) | (np.bincount(ends, minlength=len(bends)) > 4))[mesh.cells]
