"""The known closed forms, to check results against. The solver never consults them."""

import numpy as np

from ldf_fem.api import local_equilibrium
from ldf_fem.errors import InputError
from ldf_fem.profiles import ProfileLike
from ldf_fem.system import System, Workshop
from ldf_fem.theory.exact_1d import kmp, ssep, ssep_history, ssep_momentum

__all__ = ["equilibrium", "kmp", "ssep", "ssep_history", "ssep_momentum", "zero_range"]


def equilibrium(system: System, profile: ProfileLike, *, tolerance: float = 1e-6) -> float:
    """φ where all the reservoirs have one density and there is no field. Collective."""
    low, high = _reservoir_span(system)
    if high - low > 1e-12 * abs(high):
        raise InputError(f"not in equilibrium: the reservoirs range from {low:g} to {high:g}")
    return local_equilibrium(system, profile, tolerance=tolerance)


def zero_range(system: System, profile: ProfileLike, *, tolerance: float = 1e-6) -> float:
    """φ of a zero-range model, σ = 2z(ρ) and D = z′(ρ), without a field. Collective."""
    low, high = _reservoir_span(system)
    model, size = system.model, max(abs(low), abs(high)) or 1.0
    low, high = np.clip([low - 3 * size, high + 3 * size], *model.range)
    rho, step = np.linspace(low, high, 41)[1:-1], 1e-6 * (high - low)
    slope = (model.mobility(rho + step) - model.mobility(rho - step)) / (2 * step)
    ratio = slope / model.diffusivity(rho)
    if np.ptp(ratio) > 1e-5 * np.abs(ratio).max():
        raise InputError(f"{model!r} is not a zero-range model, whose σ′ is proportional to D")
    return local_equilibrium(system, profile, tolerance=tolerance)


def _reservoir_span(system: System) -> tuple[float, float]:
    workshop = Workshop.of(system)
    if workshop.model.has_field:
        raise InputError("this closed form needs a model without a field")
    return workshop.span
