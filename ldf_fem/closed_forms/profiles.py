"""Exact large-deviation functions on an interval between two reservoirs. Nothing is collective.

The SSEP's is due to Derrida, Lebowitz and Speer, J. Stat. Phys. 107, 775 (2002), and the KMP
model's to Bertini, Gabrielli and Lebowitz, J. Stat. Phys. 121, 843 (2005).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ldf_fem.checks import finite
from ldf_fem.closed_forms.driven import Driven
from ldf_fem.closed_forms.panels import Panels, resolve
from ldf_fem.closed_forms.quadratic import (
    EXCLUSION,
    HEAT,
    ONE_PLUS_SQUARE,
    Auxiliary,
    QuadraticModel,
    VariationalProblem,
)
from ldf_fem.errors import InputError, SolverError
from ldf_fem.formula import parse

type Profile = str | Callable[[np.ndarray], ArrayLike]

_PROFILE_ERROR = 1e-14  # on each panel, relative to the size of ρ or s(ρ)
_REGION = 1e-6  # a smooth profile that touches a bound rounds to it over less than this
_LATEST_TIME = -1e-7  # in units of length²; a later one would need over 6,000 Fourier modes


def ssep(
    profile: Profile,
    left: float,
    right: float,
    *,
    length: float = 1.0,
    breaks: Sequence[float] = (),
    field: float = 0.0,
) -> float:
    """φ of a profile in the symmetric exclusion process, D = 1 and σ = 2ρ(1 − ρ).

    Args:
        profile: A formula in `x` and `rho_bar`, or a function of points of shape (3, n).
        left: The reservoir's density at x = 0.
        right: The reservoir's density at x = length.
        length: The length of the interval.
        breaks: Places where the profile jumps or bends. They are found without this hint, unless
            they bound a feature narrower than 1e-4 of the length.
        field: A uniform field E. With one, the reservoirs must lie strictly between 0 and 1.

    Returns:
        φ, to a relative 1e-10 or to 1e-13 of the length, whichever is more. It is infinite for a
        full region next to an empty reservoir, or the reverse.

    Raises:
        SolverError: If that accuracy cannot be reached, as for a profile that tends to 1 at an
            empty reservoir.
    """
    return _Problem(EXCLUSION, profile, left, right, length, breaks, field).values()[0]


def kmp(
    profile: Profile,
    left: float,
    right: float,
    *,
    length: float = 1.0,
    breaks: Sequence[float] = (),
) -> float:
    """φ of a profile in the KMP model, D = 1 and σ = 2ρ²; infinite if it is zero over a region.

    The arguments and the accuracy are those of `ssep`.
    """
    return _Problem(HEAT, profile, left, right, length, breaks).values()[0]


def one_plus_square_minima(profile: Profile, left: float, right: float) -> list[float]:
    """The action of each locally optimal history for D = 1 and σ = 1 + ρ² on [0, 1], ascending."""
    return _Problem(ONE_PLUS_SQUARE, profile, left, right, 1.0).values()


def ssep_minima(profile: Profile, left: float, right: float, field: float) -> list[float]:
    """The action of each locally optimal history of the SSEP in a field on [0, 1], ascending."""
    return _Problem(EXCLUSION, profile, left, right, 1.0, field=field).values()


def ssep_momentum(
    profile: Profile, left: float, right: float, x: ArrayLike, *, length: float = 1.0
) -> np.ndarray:
    """The momentum ρ̂(x, 0) at the end of the SSEP's optimal history; see `ssep`.

    It is infinite where the profile is 0 or 1, unless the reservoir at that very point is too.
    """
    problem = _Problem(EXCLUSION, profile, left, right, length)
    y = problem.to_unit(x)
    rho, steady = problem.density(y), problem.steady(y)
    theta = EXCLUSION.potential(steady)
    if left != right:
        theta = np.where((y == 0) | (y == 1), theta, problem.auxiliary.theta(y))
    with np.errstate(invalid="ignore"):
        return np.where((rho == steady) & np.isinf(theta), 0.0, EXCLUSION.potential(rho) - theta)


def ssep_history(
    profile: Profile,
    left: float,
    right: float,
    times: ArrayLike,
    x: ArrayLike,
    *,
    length: float = 1.0,
) -> np.ndarray:
    """The SSEP's optimal history ρ[time, x], at times ≤ 0; see `ssep`.

    Raises:
        SolverError: For a time within 1e-7 length² of zero but not zero, or where rounding could
            cost the density more than 1e-7.
    """
    problem = _Problem(EXCLUSION, profile, left, right, length)
    y, t = problem.to_unit(x).ravel(), np.ravel(times) / length**2
    if not np.all(t <= 0):
        raise InputError("a history's times must be zero or negative")
    if np.any((t > _LATEST_TIME) & (t < 0)):
        raise SolverError(f"the exact history ends at t = {_LATEST_TIME * length**2:g}, bar t = 0")
    history = np.tile(problem.density(y), (t.size, 1))
    if np.any(t < 0):
        history[t < 0] = _earlier_densities(problem, t[t < 0], y)
    return history


def _earlier_densities(problem: "_Problem", t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Let F diffuse for a time |t|; then ρ = F + F(1 − F) F″/F′². In equilibrium ρ diffuses."""
    k = np.pi * np.arange(1, 2 + np.sqrt(-40 / t.max()) / np.pi)
    decay, phases = np.exp(np.outer(t, k**2)), np.outer(k, y)
    gap = problem.high - problem.low
    coarse = problem.auxiliary.panels if gap else problem.panels
    panels = coarse.with_edges(np.linspace(0, 1, k.size))
    points, weights = panels.points.ravel(), 2 * panels.weights.ravel()
    if not gap:
        excess = weights * (problem.density(points) - problem.low)
        return problem.low + decay * [np.sin(q * points) @ excess for q in k] @ np.sin(phases)

    slope = weights * coarse.interpolate(problem.auxiliary.slope, points)
    slope *= np.exp(EXCLUSION.log_susceptibility(problem.auxiliary.theta(points)))
    modes = decay * [np.cos(q * points) @ slope for q in k]
    value = problem.steady(y) + modes / k @ np.sin(phases)
    first, second = gap + modes @ np.cos(phases), -modes * k @ np.sin(phases)
    factor = value * (1 - value) / first**2
    rounding = 1e-15 * gap * np.sqrt(decay**2 @ k**2)[:, None]
    if np.any(rounding * (abs(factor) + abs(second) / first**2) > 1e-7):
        raise SolverError("the exact history is lost to rounding at these times and places")
    return value + factor * second


@dataclass
class _Problem:
    """A user's problem, mapped to a coordinate y in [0, 1] that starts at the lower reservoir."""

    model: QuadraticModel
    profile: Profile
    left: float
    right: float
    length: float
    breaks: Sequence[float] = ()
    field: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.length < np.inf:
            raise InputError(f"the length must be positive and finite, not {self.length}")
        for density in (self.left, self.right):
            inside = self.model.range[0] <= density <= self.model.range[1]
            if not (inside and np.isfinite(density)) or (self.model is HEAT and density == 0):
                raise InputError(f"a reservoir at density {density} is outside the model's range")
        self.low, self.high = sorted([float(self.left), float(self.right)])
        if self.low == self.high and self.low in self.model.range:
            raise InputError(f"nothing fluctuates with both reservoirs at density {self.low:g}")
        self._driven = None
        if finite("field", self.field) and self.low < self.high:
            if self.low == 0 or self.high == 1:
                raise InputError("with a field, the closed form needs reservoirs inside (0, 1)")
            along = self.field * self.length * (1 if self.left <= self.right else -1)
            self._driven = Driven(self.low, self.high, along)
        if isinstance(self.profile, str):
            self._formula = parse(self.profile, ("x", "rho_bar"))

    def to_unit(self, x: ArrayLike) -> np.ndarray:
        y = np.asarray(x, dtype=float) / self.length
        if not np.all(abs(y - 0.5) <= 0.5 + 1e-12):
            raise InputError(f"positions must lie between 0 and the length, {self.length:g}")
        return np.clip(y if self.left <= self.right else 1 - y, 0, 1)

    def steady(self, y: np.ndarray) -> np.ndarray:
        if self._driven:
            return self._driven.steady(y)
        return np.where(y == 1, self.high, self.low + (self.high - self.low) * y)

    def density(self, y: np.ndarray) -> np.ndarray:
        x = self.length * (y if self.left <= self.right else 1 - y).ravel()
        if isinstance(self.profile, str):
            values = self._formula.evaluate({"x": x, "rho_bar": self.steady(y).ravel()})
        else:
            values = np.asarray(self.profile(np.array([x, 0 * x, 0 * x])), dtype=float)
        if np.shape(values) not in ((), x.shape):
            raise InputError(f"the profile gave shape {np.shape(values)} for {x.size} points")
        values = np.broadcast_to(values, x.shape)
        rho = np.clip(values, *self.model.range)
        wrong = ~np.isfinite(values) | ~np.isclose(values, rho, 0, 1e-14 * abs(self.high))
        if wrong.any():
            raise InputError(
                f"the profile is {values[wrong][0]:g} at x = {x[wrong][0]:g}, "
                "outside the model's range"
            )
        return rho.reshape(y.shape)

    @cached_property
    def panels(self) -> Panels:
        """A partition that resolves both ρ and s(ρ)."""
        panels = Panels(np.linspace(0, 1, 17)).with_edges(self.to_unit(self.breaks))
        size = max(abs(self.low), abs(self.high), abs(self.density(panels.points)).mean())
        panels = resolve(self.density, panels, _PROFILE_ERROR * size)
        if self._is_forbidden(panels):
            return panels
        entropy = self.model.entropy
        size = (panels.weights * abs(entropy(self.density(panels.points)))).sum()
        return resolve(lambda y: entropy(self.density(y)), panels, _PROFILE_ERROR * (1 + size))

    def _is_forbidden(self, panels: Panels) -> bool:
        rho, y = self.density(panels.points), panels.points
        if self.model is HEAT:
            return bool(panels.weights[rho == 0].sum() > _REGION)
        bottom, top = self.model.range
        return bool(
            (self.low == bottom and y[rho < top].min(initial=1) > max(_REGION, y[0, -1]))
            or (self.high == top and y[rho > bottom].max(initial=0) < min(1 - _REGION, y[-1, 0]))
        )

    @cached_property
    def _minima(self) -> list[tuple[float, Auxiliary]]:
        return VariationalProblem(self.model, self.density, self.low, self.high).minima(self.panels)

    @property
    def auxiliary(self) -> Auxiliary:
        if self._is_forbidden(self.panels):
            raise InputError("no history reaches this profile: its φ is infinite")
        return self._minima[0][1]

    def values(self) -> list[float]:
        """φ at each local minimum, ascending."""
        if self._is_forbidden(self.panels):
            return [np.inf]
        rho = self.density(self.panels.points)
        if self.model is HEAT and self.panels.weights[rho == 0].sum() > 1e-14:
            raise SolverError(
                "the profile rounds to zero near a point, where φ needs its logarithm"
            )
        if self._driven and not self._driven.is_in_equilibrium:
            found = self._driven.minima(self.density, self.panels)
            return [self.length * max(float(phi), 0.0) for phi in found]
        if self.low < self.high and not self._driven:
            return [self.length * max(phi, 0.0) for phi, _ in self._minima]
        theta = self.model.potential(self.steady(self.panels.points))
        local = self.model.entropy(rho) - rho * theta + self.model.conjugate(theta)
        return [self.length * max(float((self.panels.weights * local).sum()), 0.0)]
