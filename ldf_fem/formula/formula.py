"""A parsed formula, and what can be computed from it."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from ufl.core.expr import Expr

from ldf_fem.errors import InputError
from ldf_fem.formula import intervals, symbolic
from ldf_fem.formula.parser import read_tree
from ldf_fem.formula.tree import Node, evaluate, variables_in


@dataclass(frozen=True)
class Formula:
    """A scalar function of named variables. Formulas with the same tree are equal.

    Attributes:
        text: Parses back to the same formula.
        tree: The operations, with constants folded.
    """

    text: str = field(compare=False)
    tree: Node = field(repr=False)

    @property
    def variables(self) -> frozenset[str]:
        """The variables that the formula uses."""
        return variables_in(self.tree)

    def evaluate(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The values, in the common shape of all `values`. NaN and inf come without warnings."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        with np.errstate(all="ignore"):
            return np.full(shape, evaluate(self.tree, values))

    def bounds(
        self, boxes: Mapping[str, tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Enclose every value, other than NaN, that the formula takes in each box.

        Args:
            boxes: The lowest and highest value of each variable.

        Returns:
            Lower and upper bounds that allow for rounding, and are infinite where unknown.
        """
        shape = np.broadcast_shapes(*(np.shape(end) for box in boxes.values() for end in box))
        with np.errstate(all="ignore"):
            low, high = intervals.enclose(self.tree, boxes)
        return np.full(shape, low), np.full(shape, high)

    def to_ufl(self, values: Mapping[str, Expr], number: Callable[[float], Expr]) -> Expr:
        """The formula in UFL.

        Args:
            values: What each variable stands for.
            number: Called on each number from left to right, except on small integer exponents.
                If it makes Constants, formulas that differ in numbers share compiled code.
        """
        return symbolic.to_ufl(self.tree, values, number)


def parse(source: str | float, variables: Collection[str]) -> Formula:
    """Read a number, or a formula that may use `variables`.

    Raises:
        InputError: If it is neither, or is too long or too deeply nested.
    """
    if isinstance(source, str):
        text = source.strip()
    elif isinstance(source, Real) and not isinstance(source, bool):
        if not abs(source) <= sys.float_info.max:
            raise InputError(f"expected a finite number, not {source}")
        text = repr(float(source)).removesuffix(".0")
    else:
        raise InputError(f"expected a number or a formula, not {source!r}")
    return Formula(text, read_tree(text, variables))
