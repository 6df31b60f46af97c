"""The known closed forms, to check results against. The solver never consults them."""

from ldf_fem.api import local_equilibrium
from ldf_fem.closed_forms.currents import current, current_cumulants, kmp_current, ssep_current
from ldf_fem.closed_forms.mass import kmp_mass, ssep_mass
from ldf_fem.closed_forms.profiles import kmp, ssep, ssep_history, ssep_momentum
from ldf_fem.errors import InputError
from ldf_fem.physics.profiles import ProfileLike
from ldf_fem.physics.system import System, checked_system

__all__ = [
    "current",
    "current_cumulants",
    "equilibrium",
    "kmp",
    "kmp_current",
    "kmp_mass",
    "ssep",
    "ssep_current",
    "ssep_history",
    "ssep_mass",
    "ssep_momentum",
    "zero_range",
]


def equilibrium(system: System, profile: ProfileLike, *, tolerance: float = 1e-6) -> float:
    """φ where all the reservoirs have one density and there is no field. Collective."""
    if not checked_system(system).is_in_equilibrium:
        raise InputError(f"{system!r} is not in equilibrium")
    return local_equilibrium(system, profile, tolerance=tolerance)


def zero_range(system: System, profile: ProfileLike, *, tolerance: float = 1e-6) -> float:
    """φ of a zero-range model, σ = 2z(ρ) and D = z′(ρ), without a field. Collective."""
    if not checked_system(system).is_zero_range:
        raise InputError(f"{system.model!r} is not a zero-range model without a field")
    return local_equilibrium(system, profile, tolerance=tolerance)
