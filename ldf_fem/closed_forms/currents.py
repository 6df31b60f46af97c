"""Currents over long times through the unit interval, without a field, counted to the right.

With two contacts on any domain, μ and the cumulants are these times the conductance.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from ldf_fem.checks import finite
from ldf_fem.errors import InputError
from ldf_fem.physics.models import KMP, SSEP, Model


def ssep_current(bias: float, left: float, right: float) -> float:
    """μ(bias) of the SSEP (Derrida, Douçot and Roche)."""
    bias, a, b = _checked(SSEP, bias, left, right)
    return _squared_arsinh(a * (1 - b) * np.expm1(bias) + b * (1 - a) * np.expm1(-bias))


def kmp_current(bias: float, left: float, right: float) -> float:
    """μ(bias) of the KMP model (Imparato, Lecomte and van Wijland); infinite for large biases."""
    bias, a, b = _checked(KMP, bias, left, right)
    omega = bias * (a - b) + bias**2 * a * b
    return -_squared_arsinh(-omega) if omega < 1 else np.inf


def current(model: Model, bias: float, left: float, right: float) -> float:
    """μ(bias) of any model, as long as the profile is monotone (Bodineau and Derrida)."""
    bias, a, b = _checked(model, bias, left, right)
    bias, a, b = (bias, a, b) if a > b else (-bias, b, a)

    def integral(power: float, K: float) -> float:
        """∫ D σ^power / √(1 + 2Kσ), less its value at K = 0 for the power −1."""
        return _integral(
            model,
            b,
            a,
            lambda s: np.expm1(-np.log1p(2 * K * s) / 2) / s if power else (1 + 2 * K * s) ** -0.5,
        )

    # The Gallavotti–Cohen symmetry gives the currents that run uphill.
    affinity = 2 * _integral(model, b, a, lambda sigma: 1 / sigma)
    bias = max(bias, -affinity - bias)
    least = -0.5 * (1 - 1e-6) / model.mobility(np.linspace(b, a, 20001)).max()
    if a == b or not integral(-1, least) > bias:
        raise InputError("at this bias the profile is not monotone, and the formula does not hold")
    t = brentq(lambda t: integral(-1, least + abs(least) * np.expm1(t)) - bias, 0, 80, xtol=1e-15)
    K = least + abs(least) * np.expm1(t)
    return float(-K * integral(0, K) ** 2)


def current_cumulants(model: Model, left: float, right: float) -> list[float]:
    """The first four cumulants of any model, between different densities."""
    _, a, b = _checked(model, 0, left, right)
    if a == b:
        raise InputError("this form of the cumulants needs two different densities")
    I1, I2, I3, I4 = (_integral(model, b, a, lambda sigma, n=n: sigma**n) for n in range(4))  # type: ignore[misc]
    fourth = 3 * (5 * I4 * I1**2 - 14 * I1 * I2 * I3 + 9 * I2**3) / I1**5
    return [I1, I2 / I1, 3 * (I3 * I1 - I2**2) / I1**3, fourth]


def _integral(model: Model, start: float, end: float, of_sigma: Callable[[float], float]) -> float:
    def integrand(rho: float) -> float:
        return float(model.diffusivity(np.array(rho))) * of_sigma(
            float(model.mobility(np.array(rho)))
        )

    return quad(integrand, start, end, epsabs=0, epsrel=1e-12, limit=400, full_output=True)[0]


def _squared_arsinh(omega: float) -> float:
    root = np.sqrt(abs(omega))
    return float(np.arcsinh(root) ** 2 if omega >= 0 else -(np.arcsin(min(root, 1)) ** 2))


def _checked(model: Model, bias: float, left: float, right: float) -> tuple[float, float, float]:
    if not isinstance(model, Model) or model.has_field or model.has_medium:
        raise InputError(
            f"this closed form needs a Model with no field or conductivity, not {model!r}"
        )
    densities, (low, high) = (finite("left", left), finite("right", right)), model.range
    if not low <= min(densities) <= max(densities) <= high:
        raise InputError(f"reservoirs at {left:g} and {right:g} don't fit the model's range")
    return finite("the bias", bias), *densities
