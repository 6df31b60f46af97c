"""The rate function of the total mass on an interval, by a Legendre transform."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import exprel

from ldf_fem.checks import finite, positive
from ldf_fem.errors import InputError


def ssep_mass(value: float, left: float, right: float, *, length: float = 1.0) -> float:
    """I(value) for ∫ ρ in the SSEP without a field; infinite outside the open range (0, length).

    With z = eʰ − 1, N⁻¹ ln⟨exp(N h mass)⟩ = length · ln[z (b − a) / ln((1 + bz)/(1 + az))].
    """
    mean, a, b = _checked(value, left, right, length, highest=1)

    def excess(h: float) -> float:
        with np.errstate(divide="ignore"):
            logs = np.logaddexp(np.log([1 - a, 1 - b]), np.log([a, b]) + h)
        return _log_of_logarithmic_mean(*logs) - h * mean

    return length * _transform(excess) if 0 < mean < 1 else np.inf


def kmp_mass(value: float, left: float, right: float, *, length: float = 1.0) -> float:
    """I(value) for ∫ ρ in the KMP model without a field; infinite unless the value is positive.

    For h < 1/b, N⁻¹ ln⟨exp(N h mass)⟩ = length · ln[ln((1 − ha)/(1 − hb)) / (h (b − a))].
    """
    mean, a, b = _checked(value, left, right, length, highest=np.inf)
    if a == 0:
        raise InputError("a reservoir at density 0 is outside the model's range")

    def excess(t: float) -> float:
        """In t = ln(1 − hb), since a large mass takes h exponentially close to 1/b."""
        other = np.logaddexp(np.log1p(-a / b), t + np.log(a / b)) if a < b else t
        return np.expm1(t) * mean / b - _log_of_logarithmic_mean(other, t)

    return length * _transform(excess) if mean > 0 else np.inf


def _checked(
    value: float, left: float, right: float, length: float, highest: float
) -> tuple[float, float, float]:
    a, b = sorted([finite("left", left), finite("right", right)])
    if a < 0 or b > highest or b == 0 or a == highest:
        raise InputError(f"reservoirs at {left:g} and {right:g} don't fit the model's range")
    return finite("the mass", value) / positive("length", length), a, b


def _log_of_logarithmic_mean(x: float, y: float) -> float:
    """ln[(eˣ − eʸ)/(x − y)]."""
    return max(x, y) + np.log(exprel(-abs(x - y)))


def _transform(excess: Callable[[float], float]) -> float:
    return max(-float(minimize_scalar(excess, bracket=(-1, 1), tol=1e-10).fun), 0.0)
