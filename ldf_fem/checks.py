"""Checks of the numbers that users give. Each raises an InputError that names the number."""

import math
from numbers import Integral, Real

from ldf_fem.errors import InputError


def finite(name: str, value: object) -> float:
    """The value as a float, if it is a finite number."""
    if not math.isfinite(number := _as_float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return number


def positive(name: str, value: object) -> float:
    """The value as a float, if it is a positive finite number."""
    if not 0 < (number := _as_float(value)) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return number


def relative_tolerance(tolerance: object) -> float:
    if (number := positive("tolerance", tolerance)) >= 1:
        raise InputError(f"tolerance is a relative error, so it must be below 1, not {tolerance}")
    return number


def whole_number(name: str, value: object, most: int = 10**9) -> None:
    """Refuse anything but None or a whole number from 1 to `most`."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (is_whole and 1 <= value <= most):  # type: ignore[operator]
        limit = f"from 1 to {most}" if most < 10**9 else "above 0"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}")


def _as_float(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
