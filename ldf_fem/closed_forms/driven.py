"""φ of the SSEP in a uniform field E on the unit interval, between reservoirs low < high.

The formula is due to Enaud and Derrida, and to Bertini, Gabrielli
and Landim. With u = logit F rising from one reservoir to the other,

    φ + const = ext ∫ s(ρ) + (1 − ρ) u − ln(1 + eᵘ) + Γ(u′),
    Γ(y) = [y ln y − (y − E) ln|y − E|]/E.

A field that drives the current uphill makes this a minimum, of which there may be several; any
other, a maximum. The unknowns are u and P = Γ′(u′), since u′ comes exponentially close to 0 and E.
"""

import numpy as np
from scipy.integrate import quad, solve_bvp
from scipy.interpolate import PPoly
from scipy.optimize import brentq
from scipy.special import expit, logit

from ldf_fem.closed_forms.panels import Panels
from ldf_fem.closed_forms.quadratic import EXCLUSION, Curve
from ldf_fem.errors import SolverError

_SHOTS, _STEPS = 2000, 600


class Driven:
    """One field between two reservoirs that lie strictly inside the range."""

    def __init__(self, low: float, high: float, field: float) -> None:
        self._low, self._high, self._E = low, high, field
        self._limits = logit(np.array([low, high]))
        self._is_uphill = field > np.ptp(self._limits)
        self.is_in_equilibrium = abs(field - np.ptp(self._limits)) < 1e-9
        # ρ̄′ = E ρ̄(1 − ρ̄) − J is least, and equal to `_gap`, at `_base`.
        ends = low if low + high <= 1 else high
        self._base = ends if field > 0 else float(np.clip(0.5, low, high))
        self._gap = np.exp(brentq(lambda t: self._span(np.exp(t)).sum() - 1, -700, 5, xtol=1e-15))

    def steady(self, x: np.ndarray) -> np.ndarray:
        """ρ̄, from the flow of Riccati's equation."""
        offset, (rate, s) = x - self._span(self._gap)[0], self._rates(self._gap)
        exponent = -2 * rate * abs(offset)
        rise = -np.expm1(exponent) / (s * np.exp(exponent) + self._E * self._gap / s)
        return np.clip(self._base + np.sign(offset) * self._gap * rise.real, self._low, self._high)

    def minima(self, profile: Curve, panels: Panels) -> list[float]:
        """The action of each locally optimal history, ascending; `panels` resolve the profile."""
        rho = profile(panels.points)
        entropy = (panels.weights * EXCLUSION.entropy(rho)).sum() - self._at_rest()

        def holes(x: np.ndarray) -> np.ndarray:
            """−∫ (1 − ρ) from x to 1. The unknown is P less this, in which no jump of ρ shows."""
            return -panels.integral_to_end(1 - rho, x)

        edges = np.union1d(panels.edges[1:][panels.widths > 1e-7], np.linspace(0, 1, _STEPS + 1))
        x = edges[np.append(np.diff(edges) > 1e-8, True)]
        if self._is_uphill:
            found = [self._relax(holes, x, start) for start in self._shots(holes, x)]
        else:
            found = [self._continued(holes, x)]
        if not found or None in found:
            raise SolverError("the exact solution's auxiliary profile could not be found")
        return sorted(entropy + self._value(holes, curve) for curve in found)

    def _rates(self, gap: float) -> tuple[complex, complex]:
        half = abs(self._E * (1 - 2 * self._base)) / 2
        rate = np.sqrt(complex(half**2 + self._E * gap)) or 1e-150
        return rate, rate + half

    def _span(self, gap: float) -> np.ndarray:
        """The lengths over which ρ̄ goes from `_base` to each reservoir."""
        (rate, s), rises = self._rates(gap), abs(np.array([self._low, self._high]) - self._base)
        room = 1 - self._E * rises / s
        room = np.maximum(room.real, 1e-300) if self._E > 0 else room
        return ((np.log(1 + s * rises / gap) - np.log(room)) / (2 * rate)).real

    def _at_rest(self) -> float:
        """The extremum for ρ = ρ̄, which is ln|J| + ∫ ln|ρ̄′/J| du/E."""
        E, base = self._E, self._base
        current = E * base * (1 - base) - self._gap

        def integrand(u: float) -> float:
            rho = expit(u)
            if abs(drift := E * rho * (1 - rho)) < abs(current) / 2:
                return np.log1p(-drift / current) / E
            slope = self._gap + max(E * (rho - base) * (1 - rho - base), 0)
            return np.log(slope / abs(current)) / E

        options = {"epsabs": 1e-13, "epsrel": 1e-13, "limit": 400, "full_output": 1}
        return (
            np.log(abs(current))
            + quad(integrand, *self._limits, points=[logit(base)], **options)[0]
        )

    def _slope(self, P: np.ndarray) -> np.ndarray:
        """u′, the inverse of Γ′."""
        if self._is_uphill:
            return self._E * expit(self._E * P)
        return -self._E / np.expm1(np.minimum(-self._E * np.maximum(P, 1e-30), 700))

    def _flow(self, holes: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.array([self._slope(state[1] + holes), -expit(state[0])])

    def _shots(self, holes: Curve, x: np.ndarray) -> list[np.ndarray]:
        """Rough minima: pairs of shots that straddle the far reservoir, and have not crossed."""
        reach, at, between = 1 + 30 / self._E, holes(x), holes((x[1:] + x[:-1]) / 2)
        P = np.linspace(-reach, reach, _SHOTS)
        path = [np.array([np.full(_SHOTS, self._limits[0]), P - at[0]])]
        for n, h in enumerate(np.diff(x)):
            k1 = self._flow(at[n], path[-1])
            k2 = self._flow(between[n], path[-1] + h / 2 * k1)
            k3 = self._flow(between[n], path[-1] + h / 2 * k2)
            k4 = self._flow(at[n + 1], path[-1] + h * k3)
            path.append(path[-1] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        paths = np.array(path).T
        miss = paths[:, 0, -1] - self._limits[1]
        starts = []
        for i in np.flatnonzero((miss[:-1] < 0) & (miss[1:] >= 0)):
            if np.all((apart := paths[i + 1] - paths[i])[0] > -1e-12):
                starts.append(paths[i] + apart * miss[i] / (miss[i] - miss[i + 1]))
        return starts

    def _continued(self, holes: Curve, x: np.ndarray) -> PPoly | None:
        """The maximum, by steps from that of ρ̄."""
        rho, E = self.steady(x), self._E
        slope = self._gap + np.maximum(E * (rho - self._base) * (1 - rho - self._base), 0)
        P = np.log(slope / (slope - E * rho * (1 - rho))) / E
        grid = Panels(x)
        missing = 1 - self.steady(grid.points)
        state, reached, step = (
            np.array([logit(rho), P + grid.integral_to_end(missing, x)]),
            0.0,
            1.0,
        )
        while step > 1e-4:
            part = min(reached + step, 1)

            def blend(x: np.ndarray, part: float = part) -> np.ndarray:
                return part * holes(x) - (1 - part) * grid.integral_to_end(missing, x)

            start = state - [[0], [1]] * (blend(x) - blend(x, reached))
            curve = self._relax(blend, x, start, 1e-8 if part == 1 else 1e-3)
            if curve is None:
                step /= 3
            elif part == 1:
                return curve
            else:
                x, state, reached, step = curve.x, curve(curve.x), part, 2 * step
        return None

    def _relax(
        self, holes: Curve, x: np.ndarray, start: np.ndarray, tolerance: float = 1e-8
    ) -> PPoly | None:
        """The solution of Hamilton's equations near `start`, as a spline."""
        for allowed in sorted({1e-3, tolerance}, reverse=True):
            with np.errstate(all="ignore"):
                found = solve_bvp(
                    lambda x, state: self._flow(holes(x), state),
                    lambda left, right: np.array([left[0], right[0]]) - self._limits,
                    x,
                    start,
                    tol=allowed,
                    bc_tol=1e-12,
                    max_nodes=len(x) + (1500 if allowed > 1e-4 else 50_000),
                )
            if not found.rms_residuals.max() < max(allowed, 1e-6):
                return None
            x, start = found.x, found.y
        return found.sol

    def _value(self, holes: Curve, curve: PPoly) -> float:
        """The integral without s(ρ), in a form that is stationary in both u and P."""
        panels, E = Panels(curve.x), self._E
        x, weights = panels.points.ravel(), panels.weights.ravel()
        (u, Q), slope = curve(x), curve(x, 1)[0]
        P = Q + holes(x)
        # Γ(y) − P y = ln|y − E|, at the y that P stands for.
        if self._is_uphill:
            legendre = np.log(E) - np.logaddexp(0, E * P)
        else:
            legendre = -np.maximum(E * P, 0) - np.log(-np.expm1(-abs(E) * P) / abs(E))
        # ∫ (1 − ρ) u has been integrated by parts.
        return (
            weights @ (Q * slope + legendre - np.logaddexp(0, u))
            - holes(x[:1] * 0)[0] * self._limits[0]
        )
