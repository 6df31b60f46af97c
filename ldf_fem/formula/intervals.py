"""Interval arithmetic on an expression tree, for many boxes at once."""

from collections.abc import Callable, Mapping
from functools import partial, reduce

import numpy as np

from ldf_fem.formula.tree import COMPARISONS, OPERATIONS, Call, Node

type Interval = tuple[np.ndarray, np.ndarray]

_ROUNDING = 4 * np.finfo(float).eps
_FREE_OF_ROUNDING = {"negative", "abs", "min", "max", "where", *COMPARISONS}


def enclose(node: Node, boxes: Mapping[str, Interval]) -> Interval:
    """Bounds on a tree's values; see `Formula.bounds`."""
    if isinstance(node, Call):
        rule = _RULES.get(node.name) or partial(_increasing, OPERATIONS[node.name])
        low, high = rule(*(enclose(a, boxes) for a in node.arguments))
        if node.name not in _FREE_OF_ROUNDING:
            low = low * (1 - np.copysign(_ROUNDING, low))
            high = high * (1 + np.copysign(_ROUNDING, high))
    else:
        ends = boxes[node] if isinstance(node, str) else (node, node)
        low, high = (np.asarray(end, dtype=float) for end in ends)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN means unknown


def _increasing(function: Callable[..., np.ndarray], *arguments: Interval) -> Interval:
    lows, highs = zip(*arguments, strict=True)
    return function(*lows), function(*highs)


def _corners(function: Callable[..., np.ndarray], a: Interval, b: Interval) -> Interval:
    """Bounds on a function that is monotonic in each argument."""
    values = [function(x, y) for x in a for y in b]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _choose(condition: np.ndarray, a: Interval, b: Interval) -> Interval:
    return np.where(condition, a[0], b[0]), np.where(condition, a[1], b[1])


def _unknown_if(condition: np.ndarray, a: Interval) -> Interval:
    return np.where(condition, -np.inf, a[0]), np.where(condition, np.inf, a[1])


def _has_zero(a: Interval) -> np.ndarray:
    return (a[0] <= 0) & (a[1] >= 0)


def _has_phase(a: Interval, phase: float, period: float) -> np.ndarray:
    """Whether `phase` plus a whole number of periods may lie in the interval."""
    first, last = ((end - phase) / period for end in a)
    slack = _ROUNDING * (1 + np.abs(first) + np.abs(last))
    return ~(np.ceil(first - slack) > last + slack)


def _clip(a: Interval, low: float, high: float) -> Interval:
    """The part inside a function's domain; an interval wholly outside it stays outside."""
    return np.maximum(a[0], low), np.minimum(a[1], high)


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _multiply(a: Interval, b: Interval) -> Interval:
    return _corners(lambda x, y: np.where((x == 0) | (y == 0), 0.0, x * y), a, b)


def _power(base: Interval, exponent: Interval) -> Interval:
    fixed = (exponent[0] == exponent[1]) & np.isfinite(exponent[0])
    even, odd = (fixed & (exponent[0] % 2 == parity) for parity in (0, 1))
    monotonic = _choose(even, _abs(base), _choose(odd, base, _clip(base, 0, np.inf)))
    pole = _has_zero(base) & (exponent[0] < 0) & (odd | ~fixed)
    # A negative base has a power at integer exponents only, or if it is infinite.
    erratic = (base[0] < 0) & ~(even | odd) & (~fixed | np.isinf(base[0]))
    return _unknown_if(pole | erratic, _corners(np.power, monotonic, exponent))


def _wave(function: np.ufunc, crest: float, a: Interval) -> Interval:
    ends = function(a[0]), function(a[1])
    return (
        np.where(_has_phase(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
        np.where(_has_phase(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)),
    )


def _atan2(y: Interval, x: Interval) -> Interval:
    on_cut = _has_zero(y) & (x[0] <= 0)
    low, high = _corners(np.atan2, y, x)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high)


def _less(holds: np.ufunc, a: Interval, b: Interval) -> Interval:
    return 1.0 * holds(a[1], b[0]), 1.0 * holds(a[0], b[1])


def _equal(a: Interval, b: Interval) -> Interval:
    return _multiply(_less(np.less_equal, a, b), _less(np.less_equal, b, a))


def _not(truth: Interval) -> Interval:
    return 1 - truth[1], 1 - truth[0]


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    never = (condition[0] == 0) & (condition[1] == 0)
    return _choose(never, b, _choose(_has_zero(condition), either, a))


# Every other operation increases with each of its arguments.
_RULES: dict[str, Callable[..., Interval]] = {
    "*": _multiply,
    "/": lambda a, b: _unknown_if(_has_zero(b), _corners(np.divide, a, b)),
    "^": _power,
    "negative": lambda a: (-a[1], -a[0]),
    "<": partial(_less, np.less),
    "<=": partial(_less, np.less_equal),
    ">": lambda a, b: _less(np.less, b, a),
    ">=": lambda a, b: _less(np.less_equal, b, a),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "abs": _abs,
    "acos": lambda a: _increasing(np.acos, _clip(a, -1, 1))[::-1],
    "asin": lambda a: _increasing(np.asin, _clip(a, -1, 1)),
    "atan2": _atan2,
    "cos": partial(_wave, np.cos, 0.0),
    "cosh": lambda a: _increasing(np.cosh, _abs(a)),
    "log": lambda a: _increasing(np.log, _clip(a, 0, np.inf)),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "sqrt": lambda a: _increasing(np.sqrt, _clip(a, 0, np.inf)),
    "tan": lambda a: _unknown_if(_has_phase(a, np.pi / 2, np.pi), _increasing(np.tan, a)),
    "where": _where,
}
