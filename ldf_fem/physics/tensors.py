"""A field or a conductivity as users give it, brought into tuples of scalar entries."""

import math
import reprlib
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ldf_fem.errors import InputError, concerning
from ldf_fem.formula import parse
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY

type Entry = float | str | Expr | Callable[[np.ndarray], np.ndarray]
type Tensor = Entry | tuple[tuple[Entry, ...], ...]


def read_field(given: Any) -> tuple[Entry, ...]:
    entries = _nested("field", given)
    entries = entries if isinstance(entries, tuple) else (entries,)
    if not 1 <= len(entries) <= 3 or any(isinstance(entry, tuple) for entry in entries):
        raise InputError(
            "field must be 1 to 3 finite numbers or formulas, one for each axis, "
            f"not {reprlib.repr(given)}"
        )
    return entries


@concerning("conductivity")
def read_conductivity(given: Any) -> tuple[tuple[str, Tensor], ...]:
    """Each region's name with its tensor; `all` comes first, since the others override it."""
    by_region = given if isinstance(given, Mapping) else {WHOLE_BOUNDARY: given}
    if not by_region:
        raise InputError("conductivity names no region")
    names = sorted(by_region, key=lambda name: name != WHOLE_BOUNDARY)
    return tuple((str(name), _tensor(by_region[name])) for name in names)


def in_words(tensor: Any) -> Any:
    """In JSON's types; None is an entry that has no text."""
    if isinstance(tensor, Mapping):
        return {name: in_words(value) for name, value in tensor.items()}
    if isinstance(tensor, tuple):
        return [in_words(item) for item in tensor]
    return tensor if isinstance(tensor, float | str) else None


def _tensor(given: Any) -> Tensor:
    rows = _nested("conductivity", given)
    if isinstance(rows, tuple) and not (
        rows
        and all(isinstance(row, tuple) and len(row) == len(rows) for row in rows)
        and not any(isinstance(entry, tuple) for row in rows for entry in row)
    ):
        raise InputError(
            "conductivity must be a number, a formula or a square matrix of those, such as "
            f"[[1, 0], [0, 4]], not {reprlib.repr(given)}"
        )
    return rows


def _nested(name: str, given: Any) -> Any:
    if isinstance(given, Expr):
        parts = range(given.ufl_shape[0]) if given.ufl_shape else None
        rest = (slice(None),) * (len(given.ufl_shape) - 1)
        return given if parts is None else tuple(_nested(name, given[i, *rest]) for i in parts)
    if isinstance(given, np.ndarray):
        return _nested(name, given.tolist())
    if isinstance(given, list | tuple | range):
        return tuple(_nested(name, item) for item in given)
    if isinstance(given, str):
        try:
            formula = parse(given, list("xyz"))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        return given if formula.variables else _nested(name, float(formula.evaluate({})))
    if isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        return float(given)
    if not callable(given):
        raise InputError(f"{name} must hold finite numbers or formulas, not {reprlib.repr(given)}")
    return given
