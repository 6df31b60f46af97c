"""A diffusive system's transport coefficients: the diffusivity D(ρ) and the mobility σ(ρ)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from ldf_fem.errors import InputError
from ldf_fem.formula import Formula, from_ufl, parse
from ldf_fem.formula.survey import Survey
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY
from ldf_fem.physics.tensors import Entry, Tensor, read_conductivity, read_field

type TransportCoefficient = float | str | Formula | Callable[[Expr], Expr | float]

_ALL_DENSITIES = (-math.inf, math.inf)


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """A system whose mean current is k(−D∇ρ + σE/2), with noise of strength kσ.

    Models are immutable and compare by content. Nothing here is collective.

    Args:
        D: The diffusivity: a number, a formula in `rho`, or a function of a UFL `rho`.
        sigma: The mobility σ, in the same forms.
        range: The lowest and highest density. Strictly between them, D and σ must be positive.
        field: The field E: for each axis a number or a function of position, in any form that a
            target may have; or a vector Function or UFL expression.
        conductivity: What multiplies D and σ alike: a number or a function of position; a
            symmetric matrix of those; or a dict with one of those for each region of the mesh.

    Raises:
        InputError: If an argument is not as described.
    """

    D: Formula
    sigma: Formula
    range: tuple[float, float]
    field: tuple[Entry, ...] | None
    conductivities: tuple[tuple[str, Tensor], ...] | None

    def __init__(
        self,
        D: TransportCoefficient,
        sigma: TransportCoefficient,
        *,
        range: Sequence[float] = _ALL_DENSITIES,
        field: Any = None,
        conductivity: Any = None,
    ) -> None:
        object.__setattr__(self, "range", _read_range(range))
        object.__setattr__(self, "field", None if field is None else read_field(field))
        object.__setattr__(
            self,
            "conductivities",
            None if conductivity is None else read_conductivity(conductivity),
        )
        for name, source in (("D", D), ("sigma", sigma)):
            formula = _read_coefficient(name, source)
            _require_positive(name, formula, self.range)
            object.__setattr__(self, name, formula)

    def __repr__(self) -> str:
        arguments = f"D={self.D.text!r}, sigma={self.sigma.text!r}"
        if self.range != _ALL_DENSITIES:
            arguments += f", range={self.range}"
        if self.field is not None:
            arguments += f", field={self.field}"
        if self.conductivity is not None:
            arguments += f", conductivity={self.conductivity!r}"
        return f"Model({arguments})"

    @property
    def conductivity(self) -> Any:
        """As it was given, but with tuples for a matrix."""
        by_region = dict(self.conductivities or ())
        return by_region.get(WHOLE_BOUNDARY) if by_region.keys() <= {WHOLE_BOUNDARY} else by_region

    @property
    def has_field(self) -> bool:
        """Whether a nonzero field drives the bulk."""
        return any(not isinstance(entry, float) or entry for entry in self.field or ())

    @property
    def has_medium(self) -> bool:
        """Whether there is a conductivity, or a field that may vary."""
        return bool(self.conductivities) or not all(isinstance(e, float) for e in self.field or ())

    @property
    def uniform_field(self) -> tuple[Any, ...] | None:
        """The field, unless it is part of a medium."""
        return None if self.has_medium else self.field

    @cached_property
    def inner_range(self) -> tuple[float, float]:
        """The range without its very ends, at which D, σ or their slopes may be undefined."""
        low, high = np.clip(self.range, -1e300, 1e300)
        return low + max(1e-14 * abs(low), 1e-40), high - max(1e-14 * abs(high), 1e-40)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the action is known to be convex: constant D, concave σ and no field."""
        return (
            not self.has_field
            and Survey(self.D, "rho", *self.range).is_constant()
            and self.has_concave_mobility
        )

    @cached_property
    def has_concave_mobility(self) -> bool:
        return Survey(self.sigma, "rho", *self.range).is_concave()

    def diffusivity(self, rho: np.ndarray) -> np.ndarray:
        """D at each density."""
        return self.D.evaluate({"rho": rho})

    def mobility(self, rho: np.ndarray) -> np.ndarray:
        """σ at each density."""
        return self.sigma.evaluate({"rho": rho})

    def with_field(self, E: Any) -> "Model":
        """The same model in the field `E`."""
        return Model(self.D, self.sigma, range=self.range, field=E, conductivity=self.conductivity)

    def with_conductivity(self, conductivity: Any) -> "Model":
        """The same model in a medium of this conductivity."""
        return Model(
            self.D, self.sigma, range=self.range, field=self.field, conductivity=conductivity
        )


def _read_numbers(name: str, given: float | Sequence[float]) -> tuple[float, ...]:
    items = np.atleast_1d(np.asarray(given, dtype=object))
    if not all(isinstance(item, Real) and not isinstance(item, bool) for item in items):
        raise InputError(f"{name} must be a list of numbers, not {given!r}")
    return tuple(map(float, items))


def _read_range(given: Sequence[float]) -> tuple[float, float]:
    match _read_numbers("range", given):
        case (low, high) if low < high:
            return low, high
    raise InputError(f"range must be [low, high] with low < high, not {given!r}")


def _read_coefficient(name: str, source: TransportCoefficient) -> Formula:
    try:
        if isinstance(source, Expr):
            return _trace(lambda _: source)
        if callable(source):
            return _trace(source)
        return parse(source.text if isinstance(source, Formula) else source, ["rho"])
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


class _SymbolicDensity(ufl.Coefficient):
    def evaluate(self, *_: object) -> NoReturn:
        # math.exp(rho) arrives here; UFL's own method would recurse without end.
        raise TypeError("it has no numerical value")


def _trace(function: Callable[[Expr], Expr | float]) -> Formula:
    """The formula that a Python function builds from a symbolic density."""
    line = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    rho = _SymbolicDensity(ufl.FunctionSpace(line, basix.ufl.element("P", "interval", 1)))
    try:
        expression = function(rho)
    except Exception as error:
        raise InputError(
            f"the function fails on a UFL rho ({error}); build it from ufl.exp, ufl.conditional "
            "and the like, not from math, numpy or `if`"
        ) from error
    formula = from_ufl(expression, lambda leaf, _: "rho" if leaf is rho else "a_Function")
    if others := formula.variables - {"rho"}:
        raise InputError(f"may depend on rho alone, not on {', '.join(sorted(others))}")
    return formula


def _require_positive(name: str, formula: Formula, range: tuple[float, float]) -> None:
    rho = Survey(formula, "rho", *range).point_not_positive()
    if rho is None:
        return
    value = float(formula.evaluate({"rho": np.asarray(rho)}))
    finding = "vanishes or diverges" if 0 < value < math.inf else f"is {value:.6g}"
    advice = (
        "; if the density cannot go there, give the model's `range`"
        if range == _ALL_DENSITIES
        else f", inside the range [{range[0]:g}, {range[1]:g}]"
    )
    raise InputError(
        f"{name} = {formula.text} must be positive and finite, but {finding} at rho = {rho:.6g}"
        + advice * bool(formula.variables)
    )


SSEP = Model(1, "2*rho*(1 - rho)", range=(0, 1))
KMP = Model(1, "2*rho^2", range=(0, math.inf))
FREE = Model(1, "2*rho", range=(0, math.inf))

_NAMED_MODELS = {"ssep": SSEP, "kmp": KMP, "free": FREE}


def named_model(name: str) -> Model:
    """The built-in model of that name, in any case."""
    if model := _NAMED_MODELS.get(str(name).strip().lower()):
        return model
    raise InputError(f"unknown model {name!r}; the valid names are {', '.join(_NAMED_MODELS)}")
