"""The expression tree, and its operations on arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

# A number, a variable's name, or an operation on other nodes.
type Node = float | str | Call


@dataclass(frozen=True)
class Call:
    """An operator or function, applied to its arguments."""

    name: str
    arguments: tuple[Node, ...]

    @cached_property
    def depth(self) -> int:
        return 1 + max(a.depth if isinstance(a, Call) else 0 for a in self.arguments)

    @cached_property
    def size(self) -> int:
        return 1 + sum(a.size if isinstance(a, Call) else 1 for a in self.arguments)


def _comparison(holds: np.ufunc) -> Callable[..., np.ndarray]:
    # NaN is passed on, so that an undefined value cannot silently choose a branch.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))


def _where(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "acos": np.acos,
    "asin": np.asin,
    "atan": np.atan,
    "atan2": np.atan2,
    "cos": np.cos,
    "cosh": np.cosh,
    "erf": scipy.special.erf,
    "exp": np.exp,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
    "where": _where,
}
OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    **COMPARISONS,
    **FUNCTIONS,
}


def call(name: str, *arguments: Node) -> Node:
    """Apply an operation, folding constants and writing repeated factors as squares."""
    if all(isinstance(a, float) for a in arguments):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[name](*arguments))
    # Interval arithmetic knows that a square is not negative, but not that a product is one.
    match name, arguments:
        case "*", (a, b) if a == b:
            return call("^", a, 2.0)
        case "*", (Call("negative", (a,)), b) if a == b:
            return call("negative", call("^", a, 2.0))
        case "*", (Call("*", (factor, a)), b) if a == b:
            return call("*", factor, call("^", a, 2.0))
    return Call(name, arguments)


def evaluate(node: Node, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The value of a tree, under the caller's floating-point error settings."""
    if isinstance(node, Call):
        return OPERATIONS[node.name](*(evaluate(a, values) for a in node.arguments))
    return np.asarray(values[node] if isinstance(node, str) else node, dtype=float)


def variables_in(node: Node) -> frozenset[str]:
    """The names of the variables that a tree uses."""
    if isinstance(node, Call):
        return frozenset().union(*map(variables_in, node.arguments))
    return frozenset([node] if isinstance(node, str) else [])
