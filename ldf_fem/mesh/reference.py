"""The reference simplex: its Lagrange elements, quadrature and barycentric coordinates."""

import functools

import basix
import numpy as np

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def lagrange(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    """The element whose nodes order every array of nodal values, geometry included."""
    return basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dimension], degree, basix.LagrangeVariant.gll_warped
    )


def basis(degree: int, points: np.ndarray) -> np.ndarray:
    """The Lagrange basis at reference points, as [point, node]."""
    element = lagrange(points.shape[1], degree)
    if len(points) == 0:
        return np.empty((0, element.dim))
    if len(points) > 1000 and points.shape[1] > 1 and degree <= 6:  # where this loses few digits
        return _monomials(degree, points).T @ _from_monomials(points.shape[1], degree)
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def _monomials(degree: int, points: np.ndarray) -> np.ndarray:
    """[monomial, point] the barycentric ones, which are far quicker than Basix's recurrence."""
    weights = [1 - points @ np.ones(points.shape[1]), *np.ascontiguousarray(points.T)]
    rows: dict[tuple[int, ...], np.ndarray] = {(i,): w for i, w in enumerate(weights)}
    for _ in range(degree - 1):
        rows = {
            (*k, i): row * weights[i] for k, row in rows.items() for i in range(k[-1], len(weights))
        }
    return np.array(list(rows.values()))


@functools.cache
def _from_monomials(dimension: int, degree: int) -> np.ndarray:
    return np.linalg.inv(_monomials(degree, lagrange(dimension, degree).points).T)


def basis_gradients(degree: int, points: np.ndarray) -> np.ndarray:
    """The Lagrange basis's reference gradients, as [direction, point, node]."""
    element = lagrange(points.shape[1], degree)
    if len(points) == 0:
        return np.empty((points.shape[1], 0, element.dim))
    return element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]


@functools.cache
def gauss_rule(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Interior points and positive weights that integrate polynomials of this degree."""
    tabulated = dimension > 1 and degree <= {2: 30, 3: 15}[dimension]
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(CELL_TYPES[dimension], max(degree, 1), kind)


def barycentric(points: np.ndarray) -> np.ndarray:
    """Reference coordinates [..., d] as the weights [..., d + 1] of the vertices."""
    return np.concatenate([1 - points @ np.ones((points.shape[-1], 1)), points], axis=-1)


def just_inside(points: np.ndarray) -> np.ndarray:
    """Reference points moved off the cell's boundary, where a formula such as x log x fails."""
    return points + 1e-11 * (1 / (1 + points.shape[1]) - points)


def determinant(m: np.ndarray) -> np.ndarray:
    """Of matrices [row, column, ...] up to 3 × 3, many times faster than LAPACK's."""
    if len(m) < 3:
        return m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    a, b, c = (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2] for i in range(3))
    return m[0, 0] * a + m[0, 1] * b + m[0, 2] * c
