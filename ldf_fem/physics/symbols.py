"""A model in UFL on an abstract mesh. Its numbers are Constants: changing one compiles nothing."""

import functools
from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ldf_fem.formula import Formula
from ldf_fem.mesh.reference import CELL_TYPES, gauss_rule
from ldf_fem.mesh.space import element
from ldf_fem.physics.models import Model
from ldf_fem.undocumented import ordered_constant


class Symbols:
    """The symbols from which every form is written.

    Attributes:
        V: The abstract function space.
        rule, dx: The one quadrature and measure of all forms, so that they agree on what is steady.
        E: The field; if it varies, the factor on that of the `medium`.
        medium: The conductivity and the field at the rule's points, if either varies.
        floor: The least σ that the problem for ψ sees, as a fraction of a typical one.
        least: The least that a typical σ is; 0 to take ρ̄'s.
        numbers: Each Constant, with its value.
    """

    def __init__(self, model: Model, dimension: int, order: int, degree: int) -> None:
        self.mesh = ufl.Mesh(element(dimension, order, (dimension,)))
        self.V = ufl.FunctionSpace(self.mesh, element(dimension, degree))
        # Enough that quadrature errs less than the elements do; points are dear in 3d.
        self.rule = points, weights = gauss_rule(
            dimension, 2 * degree + {1: 5, 2: 2, 3: 0}[dimension]
        )
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        self.dx = ufl.dx(self.mesh, metadata={"quadrature_rule": "custom", **rule})
        self.numbers: dict[Expr, ArrayLike] = {}
        self.E = self._field = self._constant(model.uniform_field or np.zeros(dimension))
        self.floor, self.least = self._constant(0.0), self._constant(0.0)
        self.medium, self._conductivity = None, 1
        if model.has_medium:
            self.numbers[self.E] = np.ones(dimension)
            sampled = basix.ufl.quadrature_element(
                CELL_TYPES[dimension],
                (dimension * (dimension + 1),),
                points=points,
                weights=weights,
            )
            self.medium = ufl.Coefficient(ufl.FunctionSpace(self.mesh, sampled))
            *rows, field = np.reshape(list(self.medium), (-1, dimension)).tolist()
            self._conductivity = ufl.as_matrix(rows)
            self._field = ufl.elem_mult(self.E, ufl.as_vector(field))

        # High-degree polynomials overshoot the range, where a formula may mean nothing.
        # Out there D and σ follow their tangents.
        self._low, self._high = map(self._constant, model.inner_range)
        self._rho = ufl.Coefficient(self.V)
        self._D, self._sigma = self._inside(model.D), self._inside(model.sigma)
        self._sigma += self._beyond(model, model.mobility)
        if model.D.variables:
            change = self._beyond(model, model.diffusivity)
            self._D += change * self._D / (self._D + 2 * abs(change) + 1e-150)  # stays positive

    def signature(self) -> str:
        """What tells these symbols from any others that would compile differently."""
        scalars = [symbol for symbol in self.numbers if symbol is not self.E]
        everything = ufl.as_vector([self._rho, self._D, self._sigma, *scalars])
        form = ufl.dot(everything, everything) * ufl.dx(self.mesh)
        return f"{form.signature()} {self.rule[0].tobytes().hex()} {self.medium is None}"

    def values(self, floor: float, least: float) -> np.ndarray:
        """All the numbers in a row, as a kernel takes them."""
        numbers = self.numbers | {self.floor: floor, self.least: least}
        return np.hstack([*numbers.values()], dtype=float)

    def _constant(self, value: ArrayLike) -> Expr:
        symbol = ordered_constant(self.mesh, np.shape(value), len(self.numbers))
        self.numbers[symbol] = value
        return symbol

    def D(self, rho: Expr) -> Expr:
        return ufl.replace(self._D, {self._rho: rho})

    def sigma(self, rho: Expr) -> Expr:
        return ufl.replace(self._sigma, {self._rho: rho})

    def drift(self, rho: Expr) -> Expr:
        """The mean current, but for the conductivity."""
        return -self.D(rho) * ufl.grad(rho) + self.sigma(rho) * self._field / 2

    def dot(self, a: Expr, b: Expr) -> Expr:
        """a · k b: the conductivity k multiplies D and σ alike, so it is a metric."""
        return ufl.dot(a, self._conductivity * b)

    def _inside(self, formula: Formula) -> Expr:
        clipped = ufl.min_value(ufl.max_value(self._rho, self._low), self._high)
        return formula.to_ufl({"rho": clipped}, self._constant)

    def _beyond(self, model: Model, function: Callable[[np.ndarray], np.ndarray]) -> Expr:
        below, above = (
            ufl.max_value(self._low - self._rho, 0),
            ufl.max_value(self._rho - self._high, 0),
        )
        slopes = [self._constant(_outward_slope(model, function, side)) for side in (0, 1)]
        return slopes[0] * below + slopes[1] * above


symbols_for = functools.lru_cache(maxsize=128)(Symbols)


def _outward_slope(model: Model, function: Callable[[np.ndarray], np.ndarray], side: int) -> float:
    """How fast a function grows on leaving the range at its low (0) or high (1) end."""
    end, other = model.inner_range[side], model.range[1 - side]
    if not np.isfinite(model.range[side]):
        return 0.0
    width = other - end if np.isfinite(other) else np.sign(other) * (abs(model.range[side]) or 1)
    at_end, inside = function(np.array([end, end + 1e-7 * width]))
    return float(np.nan_to_num((at_end - inside) / abs(1e-7 * width), posinf=0.0, neginf=0.0))
