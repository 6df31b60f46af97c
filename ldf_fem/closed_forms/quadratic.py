"""The variational formula for φ on the unit interval, for D = 1 and any quadratic σ.

With κ = σ″/2, s″ = 2/σ and an auxiliary profile F that rises from reservoir a to reservoir b,

    (κ/2) φ = min ∫ (κ/2) [s(ρ) − s(F) − s′(F)(ρ − F)] − ln(F′/(b − a)) dx.

The unknown here is the slope of θ = s′(F). In θ the SSEP's problem is convex, and a reservoir on
the range's bound, at θ = ±∞, is merely a free end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import entr, expit, logit

from ldf_fem.closed_forms.panels import INTEGRAL_TO_END, ORDER, Panels
from ldf_fem.errors import SolverError

type Curve = Callable[[np.ndarray], np.ndarray]

_RESOLUTION = 1e-12  # of a panel's width times its relative error in θ′; φ's error is far less
_MOST_STEPS = 300
_MOST_REFINEMENTS = 60


@dataclass(frozen=True)
class QuadraticModel:
    """σ = κρ² + σ₁ρ + σ₀, with s normalised so that ln(σ(F)/2) = κ s*(θ) + σ₁θ/2."""

    kappa: float
    sigma_1: float
    range: tuple[float, float]
    entropy: Curve  # s(ρ)
    potential: Curve  # s′(ρ)
    rise: Callable[[float, float], float]  # s′(b) − s′(a), without cancellation
    conjugate: Curve  # s*(θ), the Legendre transform of s
    density: Curve  # F(θ), the inverse of s′

    def log_susceptibility(self, theta: np.ndarray) -> np.ndarray:
        """ln(dF/dθ) = ln(σ/2)."""
        return self.kappa * self.conjugate(theta) + self.sigma_1 * theta / 2


EXCLUSION = QuadraticModel(
    kappa=-2,
    sigma_1=2,
    range=(0, 1),
    entropy=lambda rho: -entr(rho) - entr(1 - rho),
    potential=logit,
    rise=lambda a, b: np.log1p((b - a) / (a * (1 - b))),
    conjugate=lambda theta: np.logaddexp(0, theta),
    density=expit,
)
HEAT = QuadraticModel(
    kappa=2,
    sigma_1=0,
    range=(0, np.inf),
    entropy=lambda rho: -1 - np.log(np.maximum(rho, np.finfo(float).tiny)),
    potential=lambda rho: -1 / rho,
    rise=lambda a, b: (b - a) / a / b,
    conjugate=lambda theta: -np.log(-theta),
    density=lambda theta: -1 / theta,
)
ONE_PLUS_SQUARE = QuadraticModel(
    kappa=1,
    sigma_1=0,
    range=(-np.inf, np.inf),
    entropy=lambda rho: 2 * rho * np.arctan(rho) - np.log((1 + rho**2) / 2),
    potential=lambda rho: 2 * np.arctan(rho),
    rise=lambda a, b: 2 * np.arctan2(b - a, 1 + a * b),
    conjugate=lambda theta: -np.log(2 * np.cos(theta / 2) ** 2),
    density=lambda theta: np.tan(theta / 2),
)


@dataclass(frozen=True)
class Auxiliary:
    """A trial θ(x), given by its slope at the Gauss points and its value at x = 1."""

    panels: Panels
    slope: np.ndarray
    end: float

    def theta(self, x: np.ndarray | None = None) -> np.ndarray:
        """θ at x, or else at the Gauss points."""
        return self.end - self.panels.integral_to_end(self.slope, x)

    def with_edges(self, edges: np.ndarray) -> "Auxiliary":
        """Nearly the same θ, with the same values on the old edges, on finer panels."""
        old, new = self.panels, self.panels.with_edges(edges)
        parent = old.edges.searchsorted(new.edges[1:]) - 1
        slope = 1 / np.interp(new.points, old.points.ravel(), 1 / self.slope.ravel())
        rises = np.bincount(parent, (new.weights * slope).sum(axis=1))
        slope *= ((old.weights * self.slope).sum(axis=1) / rises)[parent, None]
        return Auxiliary(new, slope, self.end)


class VariationalProblem:
    """The formula above for one profile, between reservoirs low < high."""

    def __init__(self, model: QuadraticModel, profile: Curve, low: float, high: float) -> None:
        self._model, self._profile, self._low, self._high = model, profile, low, high
        self._limits = model.potential(np.array([low, high]))

    def minima(self, panels: Panels) -> list[tuple[float, Auxiliary]]:
        """φ and θ at each distinct local minimum found, lowest φ first.

        Args:
            panels: A partition that resolves the profile.
        """
        rough = self._distinct([self._descend(start) for start in self._starts(panels)])
        found = self._distinct([self._refine(trial) for _, trial in rough])
        if not found:
            raise SolverError("the exact solution's variational problem gave no minimum")
        return found

    def _starts(self, panels: Panels) -> list[Auxiliary]:
        """F linear; and, where the problem is not convex, θ with a front at various places."""
        linear = self._model.potential(self._low + (self._high - self._low) * panels.points)
        slopes = [(self._high - self._low) / np.exp(self._model.log_susceptibility(linear))]
        if self._model.kappa > 0:
            slopes += [1 / (1e-3 + (panels.points - x) ** 2) for x in np.linspace(0, 1, 6)]
        return [self._pinned(panels, slope, linear[-1, -1]) for slope in slopes]

    def _pinned(self, panels: Panels, slope: np.ndarray, end: float) -> Auxiliary:
        """The trial, stretched or shifted to meet each reservoir that is at a finite θ."""
        first, last = self._limits
        rise = (panels.weights * slope).sum()
        if np.isfinite(first) and np.isfinite(last):
            return Auxiliary(panels, slope * self._model.rise(self._low, self._high) / rise, last)
        if np.isfinite(first):
            return Auxiliary(panels, slope, first + rise)
        return Auxiliary(panels, slope, last if np.isfinite(last) else end)

    def _distinct(self, trials: list[Auxiliary | None]) -> list[tuple[float, Auxiliary]]:
        x = np.linspace(0.01, 0.99, 50)
        found: list[tuple[float, Auxiliary]] = []
        for trial in filter(None, trials):
            theta = trial.theta(x)
            apart = 1e-5 * np.ptp(theta) + 1e-12 * abs(theta).max()
            if all(abs(theta - other.theta(x)).max() > apart for _, other in found):
                value = self._value(trial, self._profile(trial.panels.points))
                found.append((2 / self._model.kappa * value, trial))
        return sorted(found, key=lambda minimum: minimum[0])

    def _refine(self, trial: Auxiliary) -> Auxiliary | None:
        for _ in range(_MOST_REFINEMENTS):
            panels = trial.panels
            roughness = panels.roughness(np.log(trial.slope))
            marked = panels.widths * roughness > _RESOLUTION
            if not marked.any():
                return trial
            # A very rough panel has a layer or a singularity, most likely on one of its edges.
            graded = panels.cuts(marked & (roughness > 0.05), 1 / 16, 1 / 4, 3 / 4, 15 / 16)
            finer = self._descend(trial.with_edges(np.r_[panels.cuts(marked, 1 / 2), graded]))
            if finer is None:
                return None
            trial = finer
        raise SolverError("the exact solution's auxiliary profile could not be resolved")

    def _descend(self, trial: Auxiliary) -> Auxiliary | None:
        """Damped Newton iteration to a minimum on fixed panels; None if it ends on a saddle."""
        model, weights = self._model, trial.panels.weights
        rho = self._profile(trial.panels.points)
        value, size = self._value(trial, rho), np.inf
        for _ in range(_MOST_STEPS):
            theta = trial.theta()
            held = np.clip(theta, *self._limits)
            force = -(model.kappa * (rho + model.density(held)) + model.sigma_1) / 2
            stiffness = -model.kappa / 2 * np.exp(model.log_susceptibility(held)) * (held == theta)
            growth, shift, convex = self._newton_step(trial, force, stiffness)
            if not convex:
                growth, shift, _ = self._newton_step(trial, force, 0 * stiffness)
            before, size = size, (weights * growth**2).sum()  # about twice the value's excess
            step = 1 / max(1, -growth.min() / 0.9)
            while True:
                slope = trial.slope * (1 + step * growth)
                moved = self._pinned(trial.panels, slope, trial.end + step * shift)
                lower = self._value(moved, rho)
                if lower <= value or step * size < 1e-11 * (1 + abs(value)):
                    break
                step /= 2
            trial, value = moved, lower
            stalled_by_rounding = convex and before / 2 < size < 1e-14
            if size < 1e-18 or stalled_by_rounding:
                return trial if convex else None
        raise SolverError("Newton's method did not converge on the exact solution")

    def _value(self, trial: Auxiliary, rho: np.ndarray) -> float:
        """The integral to minimise, (κ/2) φ."""
        model, theta = self._model, trial.theta()
        # An unresolved θ overshoots its limits, past which s* may not exist: follow its tangent.
        held = np.clip(theta, *self._limits)
        conjugate = model.conjugate(held) + model.density(held) * (theta - held)
        integrand = model.kappa / 2 * (model.entropy(rho) - rho * theta - conjugate)
        integrand -= model.sigma_1 * theta / 2 + np.log(trial.slope / (self._high - self._low))
        return float((trial.panels.weights * integrand).sum())

    def _newton_step(
        self, trial: Auxiliary, force: np.ndarray, stiffness: np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        """Minimise ∫ force·δθ + ½ stiffness·δθ² − y + ½y² over y = δθ′/θ′.

        Eliminating y panel by panel leaves a tridiagonal system, in δθ on each edge and a
        multiplier for each panel's rise. Unlike a system in δθ alone, it loses no digits on
        panels as narrow as 1e-15.

        Returns:
            y, δθ(1), and whether the Hessian is positive definite.
        """
        panels, weights = trial.panels, trial.panels.weights
        # δθ = δθ(right edge) − drop·y at the Gauss points, and δθ(right edge) − rise·y on the left.
        drop = INTEGRAL_TO_END * (panels.widths[:, None] * trial.slope)[:, None, :]
        rise, springs = weights * trial.slope, weights * stiffness
        hessian = drop.mT @ (springs[..., None] * drop) + weights[..., None] * np.eye(ORDER)
        load = weights + np.einsum("kij,ki->kj", drop, weights * force)
        sides = np.stack([load, np.einsum("kij,ki->kj", drop, springs), rise], axis=2)
        responses = np.linalg.solve(hessian, sides)
        products = sides.mT @ responses

        diagonal, right_side = np.zeros((2, 2 * panels.widths.size + 1))
        diagonal[1::2], diagonal[2::2] = -products[:, 2, 2], springs.sum(axis=1) - products[:, 1, 1]
        right_side[1::2] = products[:, 2, 0]
        right_side[2::2] = products[:, 1, 0] - (weights * force).sum(axis=1)
        beside = np.column_stack([-np.ones_like(panels.widths), 1 - products[:, 1, 2]]).ravel()
        pinned = np.isfinite(self._limits)
        free = slice(int(pinned[0]), diagonal.size - int(pinned[1]))
        bands = np.array([np.r_[0, beside], diagonal, np.r_[beside, 0]])[:, free]
        unknowns = np.zeros_like(diagonal)
        unknowns[free] = solve_banded((1, 1), bands, right_side[free], check_finite=False)

        amounts = np.column_stack([np.ones_like(panels.widths), unknowns[2::2], unknowns[1::2]])
        convex = bool(stiffness.min() >= 0) or (
            _negative_eigenvalues(bands) + (np.linalg.eigvalsh(hessian) < 0).sum() == len(weights)
        )
        return np.einsum("kij,kj->ki", responses, amounts), unknowns[-1], convex


def _negative_eigenvalues(bands: np.ndarray) -> int:
    """Sturm's count for a symmetric tridiagonal matrix, which is exact however it is scaled."""
    count, pivot = 0, np.inf
    for beside, diagonal in bands[:2].T.tolist():
        pivot = diagonal - beside**2 / pivot
        count += pivot < 0
    return count
