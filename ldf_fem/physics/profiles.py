"""Functions of position as users give them: numbers, formulas, UFL, Functions and callables."""

from collections.abc import Callable
from numbers import Real

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from ldf_fem.domain.gathering import field_of
from ldf_fem.errors import InputError
from ldf_fem.formula import Formula, from_ufl, parse
from ldf_fem.mesh.field import describe_point
from ldf_fem.physics.models import Model
from ldf_fem.quadrature.overlay import DataCells

type ProfileLike = float | str | Expr | Callable[[np.ndarray], np.ndarray]
type Interval = tuple[np.ndarray, np.ndarray]


class Profile:
    """One scalar function of position and, if `steady` is set, of `rho_bar`.

    Making one from a Function is collective on that Function's mesh; nothing else is.

    Attributes:
        label: What messages call it.
        text: Its formula, if it has one that stands alone.
        data_cells: Those of the table or Function that it is, if it is one.
    """

    def __init__(self, source: ProfileLike, label: str, dimension: int, steady: bool = False):
        self.label, self._axes = label, "xyz"[:dimension]
        self._callables: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        try:
            self._formula = self._read(source, [*self._axes, *["rho_bar"] * steady])
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
        self.text = None if self._callables else self._formula.text
        self.data_cells = _data_cells(source, list(self._callables.values()))
        self.is_constant = not self._formula.variables
        self.follows_steady_state = "rho_bar" in self._formula.variables

    def _read(self, source: ProfileLike, variables: list[str]) -> Formula:
        if isinstance(source, Expr):
            return from_ufl(source, self._name_function)
        if callable(source):
            self._callables["given"] = source
            return parse("given", self._callables)
        if isinstance(source, bool) or not isinstance(source, str | Real):
            raise InputError(f"expected a number, a formula or a function of x, not {source!r}")
        return parse(source if isinstance(source, str) else float(source), variables)

    def _name_function(self, leaf: Expr, component: tuple[int, ...]) -> str:
        function = leaf.ufl_operands[0] if leaf.ufl_operands else leaf
        if not isinstance(function, dolfinx.fem.Function):
            raise InputError(f"the coefficient {function} has no values")
        name = f"function{len(self._callables)}"
        shape = function.ufl_shape
        field = field_of(
            function, int(np.ravel_multi_index(component[: len(shape)], shape)) if shape else 0
        )
        self._callables[name] = field if leaf is function else field.slope(component[-1])
        return name

    def values(self, x: np.ndarray, rho_bar: np.ndarray | float = 0.0) -> np.ndarray:
        """The values at positions [point, axis], all of them finite."""
        padded = np.zeros((3, len(x)))
        padded[: x.shape[1]] = x.T
        variables = dict(zip("xyz", padded, strict=True), rho_bar=np.asarray(rho_bar))
        for name, function in self._callables.items():
            variables[name] = self._call(function, padded)
        values = self._formula.evaluate(variables)
        if np.any(bad := ~np.isfinite(values)):
            raise InputError(f"{self.label} is {values[bad][0]} at {describe_point(x[bad][0])}")
        return values

    def _call(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        if x.size == 0:
            return x[0]
        try:
            values = np.asarray(function(x.copy()), dtype=float)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error
        if values.size not in (1, x.shape[1]):
            raise InputError(
                f"{self.label}: for x of shape {x.shape} the function must return "
                f"{x.shape[1]} values, not an array of shape {values.shape}"
            )
        return values.ravel()

    def bounds(
        self, low: np.ndarray, high: np.ndarray, rho_bar: Interval | None = None
    ) -> Interval | None:
        """Bounds on the values in boxes [box, axis]; None unless the profile is a formula."""
        if self._callables:
            return None
        boxes = {axis: (low[:, i], high[:, i]) for i, axis in enumerate(self._axes)}
        zero = np.zeros(len(low))
        return self._formula.bounds(
            {"y": (zero, zero), "z": (zero, zero), "rho_bar": rho_bar or (zero, zero)} | boxes
        )


def _data_cells(source: ProfileLike, parts: list[Callable]) -> DataCells | None:
    """An expression of a Function may jump within that Function's cells, so it has none."""
    return getattr(
        parts[0] if isinstance(source, dolfinx.fem.Function) else source, "data_cells", None
    )


def require_in_range(
    model: Model, label: str, densities: np.ndarray, x: np.ndarray, slack: np.ndarray | float = 0.0
) -> np.ndarray:
    """The densities at `x`, clipped to the range if they leave it by rounding or by `slack`."""
    clipped = np.clip(densities, *model.range)
    excess = np.abs(densities - clipped) - slack - 1e-12 * np.abs(densities).max(initial=0)
    if np.any(excess > 0):
        worst = excess.argmax()
        low, high = model.range
        raise InputError(
            f"{label} is {densities[worst]:.6g} at {describe_point(x[worst])}, "
            f"outside the model's range [{low:g}, {high:g}]"
        )
    return clipped
