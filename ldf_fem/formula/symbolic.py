"""Turns an expression tree into UFL."""

import operator
from collections.abc import Callable, Mapping

import ufl
from ufl.core.expr import Expr

from ldf_fem.formula.tree import Call, Node

_LARGEST_LITERAL_EXPONENT = 16


def _indicator(condition: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda a, b: ufl.conditional(condition(a, b), 1.0, 0.0)


def _tanh(a: Expr) -> Expr:
    # UFL's derivative of tanh is inf/inf far from a steep front. Beyond 20, tanh rounds to 1.
    return ufl.tanh(ufl.max_value(-20.0, ufl.min_value(a, 20.0)))


_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "<": _indicator(ufl.lt),
    "<=": _indicator(ufl.le),
    ">": _indicator(ufl.gt),
    ">=": _indicator(ufl.ge),
    "==": _indicator(ufl.eq),
    "!=": _indicator(ufl.ne),
    "abs": abs,
    "acos": ufl.acos,
    "asin": ufl.asin,
    "atan": ufl.atan,
    "atan2": ufl.atan2,
    "cos": ufl.cos,
    "cosh": ufl.cosh,
    "erf": ufl.erf,
    "exp": ufl.exp,
    "log": ufl.ln,
    "max": ufl.max_value,
    "min": ufl.min_value,
    "sin": ufl.sin,
    "sinh": ufl.sinh,
    "sqrt": ufl.sqrt,
    "tan": ufl.tan,
    "tanh": _tanh,
    "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0.0), a, b),
}


def to_ufl(node: Node, values: Mapping[str, Expr], number: Callable[[float], Expr]) -> Expr:
    """The UFL expression of a tree; see `Formula.to_ufl`."""
    match node:
        case Call("^", (base, float(exponent))) if _stays_literal(exponent):
            return to_ufl(base, values, number) ** int(exponent)
        case Call(name, arguments):
            return _OPERATIONS[name](*(to_ufl(a, values, number) for a in arguments))
        case str():
            return ufl.as_ufl(values[node])
        case _:
            return ufl.as_ufl(number(node))


def _stays_literal(exponent: float) -> bool:
    # With a variable exponent n, the second derivative n(n-1)x^(n-2) is NaN at x = 0 for n = 1.
    return exponent.is_integer() and abs(exponent) <= _LARGEST_LITERAL_EXPONENT
