"""Writes a UFL expression out as a formula."""

from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from ldf_fem.errors import InputError
from ldf_fem.formula.formula import Formula, parse
from ldf_fem.formula.parser import MAX_LENGTH

type Leaf = Callable[[Expr, tuple[int, ...]], str | float]

# How tightly a piece of text holds together.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)

# For each kind of node: its text, how tightly that holds, and how tightly each operand must.
_INFIX = {
    classes.Sum: ("{} + {}", _SUM, (_SUM, _SUM)),
    classes.Product: ("{}*{}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    classes.Division: ("{}/{}", _PRODUCT, (_PRODUCT, _POWER)),
    classes.Power: ("{}^{}", _POWER, (_ATOM, _ATOM)),
}
_BRACKETED = {
    classes.LT: "({} < {})",
    classes.LE: "({} <= {})",
    classes.GT: "({} > {})",
    classes.GE: "({} >= {})",
    classes.EQ: "({} == {})",
    classes.NE: "({} != {})",
    classes.AndCondition: "min({}, {})",
    classes.OrCondition: "max({}, {})",
    classes.NotCondition: "(1 - {})",
    classes.Conditional: "where({}, {}, {})",
    classes.MinValue: "min({}, {})",
    classes.MaxValue: "max({}, {})",
    classes.Abs: "abs({})",
    classes.Acos: "acos({})",
    classes.Asin: "asin({})",
    classes.Atan: "atan({})",
    classes.Atan2: "atan2({}, {})",
    classes.Cos: "cos({})",
    classes.Cosh: "cosh({})",
    classes.Erf: "erf({})",
    classes.Exp: "exp({})",
    classes.Ln: "log({})",
    classes.Sin: "sin({})",
    classes.Sinh: "sinh({})",
    classes.Sqrt: "sqrt({})",
    classes.Tan: "tan({})",
    classes.Tanh: "tanh({})",
}


def from_ufl(expr: Expr | float, leaf: Leaf) -> Formula:
    """The formula of a scalar UFL expression or a number.

    Coordinates become x, y and z, and Constants their present values.

    Args:
        expr: The expression.
        leaf: Given a Coefficient or its gradient, and a component, returns a name or a number.

    Raises:
        InputError: If `expr` is not scalar, or holds something that formulas cannot express.
    """
    if not isinstance(expr, Expr):
        return parse(expr, ())
    if expr.ufl_shape or expr.ufl_free_indices:
        raise InputError("expected a scalar UFL expression, not a vector or tensor")
    writer = _Writer(leaf)
    try:
        text = writer.write(expand_indices(apply_derivatives(apply_algebra_lowering(expr))))
    except RecursionError:
        raise InputError("the UFL expression is nested too deeply") from None
    return parse(text, writer.variables)


class _Writer:
    """Writes expressions whose indices are all fixed, and collects their variables."""

    def __init__(self, leaf: Leaf) -> None:
        self.leaf = leaf
        self.variables: set[str] = set()

    def write(self, node: Expr, at_least: int = _SUM) -> str:
        kind, operands = type(node), node.ufl_operands
        if kind in _INFIX:
            template, tightness, needs = _INFIX[kind]
            text = template.format(*map(self.write, operands, needs))
            text = f"({text})" if tightness < at_least else text
        elif kind in _BRACKETED:
            text = _BRACKETED[kind].format(*map(self.write, operands))
        elif kind in (classes.Conj, classes.Real, classes.Variable):
            text = self.write(operands[0], at_least)
        elif kind is classes.Indexed:
            text = self.terminal(operands[0], tuple(map(int, operands[1])))
        else:
            text = self.terminal(node, ())
        if len(text) > MAX_LENGTH:
            raise InputError(f"the UFL expression is longer than {MAX_LENGTH} characters")
        return text

    def terminal(self, node: Expr, component: tuple[int, ...]) -> str:
        value: str | float
        if isinstance(node, classes.RealValue | classes.Zero):
            value = float(node)
        elif isinstance(node, ufl.SpatialCoordinate):
            value = "xyz"[component[0]]
        elif isinstance(node, ufl.Constant) and hasattr(node, "value"):
            value = np.asarray(node.value)[component].item()
        elif isinstance(
            node.ufl_operands[0] if type(node) is classes.Grad else node, ufl.Coefficient
        ):
            value = self.leaf(node, component)
        else:
            raise InputError(f"UFL's {type(node).__name__} is not supported in a formula")
        if isinstance(value, str):
            self.variables.add(value)
            return value
        text = parse(value, ()).text
        return f"({text})" if text.startswith("-") else text
