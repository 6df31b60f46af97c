"""The local-equilibrium free energy of any model, by quadrature of s″ = 2D/σ.

Every integral is a sum of terms of one sign, taken outward from ρ̄ over panels on which a short
Gauss rule is exact to rounding. No antiderivatives are subtracted, so nothing cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import eval_legendre, roots_jacobi, roots_legendre

from ldf_fem.errors import SolverError
from ldf_fem.physics.models import Model

type _Rule = tuple[np.ndarray, np.ndarray]

_TOLERANCE = 1e-13
_TINY = 1e-300
_NOISE = 1e-7  # the most rounding error to put up with in D and σ
_MOST_PANELS = 50_000
_CHUNK = 2048  # spans integrated at once, to stay in the cache
_GAUSS = roots_legendre(8)
_LOBATTO_NODES = np.r_[-1, roots_jacobi(9, 1, 1)[0], 1]
_LOBATTO = _LOBATTO_NODES, 2 / (110 * eval_legendre(10, _LOBATTO_NODES) ** 2)


@dataclass(frozen=True)
class _PowerLaw:
    """s″ ∝ |ρ − bound|^power between a finite bound and `probe`."""

    bound: float
    probe: float
    power: float


class FreeEnergy:
    """The free energy s(ρ) with s″ = 2D/σ, measured from its tangent at ρ̄. Not collective.

    Arguments broadcast against each other. A density outside the model's range gives NaN, and a
    ρ̄ on a bound counts as just inside it.

    Args:
        model: Supplies D, σ and the range.
        reference: A typical density, strictly inside the range.
    """

    def __init__(self, model: Model, reference: float) -> None:
        self._model = model
        self._panels: dict[tuple[np.intp, np.intp], np.ndarray] = {}
        low, high = model.range
        bounds = [bound for bound in (low, high) if np.isfinite(bound)]
        self._laws = [self._power_law(bound, reference) for bound in bounds]
        self._inside = (
            max(np.nextafter(low, high), low + _TINY, -1 / _TINY),
            min(np.nextafter(high, low), high - _TINY, 1 / _TINY),
        )
        # Panels start from a ladder whose rungs double their distance from a bound, or from zero.
        steps = 2.0 ** np.arange(-1000 if bounds else -200, 1000)
        rungs = np.add.outer(bounds or [0.0], np.r_[-steps, steps])
        self._ladder = np.unique(np.clip(rungs, *self._inside))

    def curvature(self, rho: ArrayLike) -> np.ndarray:
        """s″(ρ) = 2D/σ."""
        rho = np.asarray(rho, dtype=float)
        with np.errstate(all="ignore"):
            return 2 * self._model.diffusivity(rho) / self._model.mobility(rho)

    def density(self, rho: ArrayLike, rho_bar: ArrayLike) -> np.ndarray:
        """s(ρ) − s(ρ̄) − s′(ρ̄)(ρ − ρ̄); infinite on a bound where it diverges."""
        return self._integrals(rho, rho_bar)[1]

    def potential(self, rho: ArrayLike, rho_bar: ArrayLike) -> np.ndarray:
        """s′(ρ) − s′(ρ̄); infinite on a bound where it diverges."""
        return self._integrals(rho, rho_bar)[0]

    @np.errstate(all="ignore")
    def density_at(
        self, potential: ArrayLike, rho_bar: ArrayLike, octaves: int = 4096
    ) -> np.ndarray:
        """The ρ of this potential; the range's bound if there is none within so many octaves."""
        shape, potential, start = self._flatten(potential, rho_bar)
        rho = np.where(potential == 0, start, np.nan)
        pending = np.flatnonzero((abs(potential) > 0) & ~np.isnan(start))
        rho[pending] = np.where(potential[pending] < 0, *self._model.range)
        pending = pending[np.isfinite(potential[pending])]
        for reach in (4**n for n in range(1, 7)):
            if pending.size == 0 or reach > octaves:
                break
            ends = self._beyond(start[pending], potential[pending], reach)
            found = self._invert(potential[pending], start[pending], self._edges(*ends))
            rho[pending] = np.where(np.isnan(found), rho[pending], found)
            pending = pending[np.isnan(found)]
        return rho.reshape(shape)

    def _beyond(self, start: np.ndarray, potential: np.ndarray, octaves: int) -> np.ndarray:
        """The densities that lie so many octaves below and above these."""
        low, high = start.min(), start.max()
        if not self._laws:  # zero is then no bound, and may be crossed at a step
            linear = np.nan_to_num(potential / self.curvature(start), posinf=0, neginf=0)
            high = max(abs(start).max(), abs(linear).max())
            low = -high
        first, last = self._ladder.searchsorted([low, high])
        return self._ladder.take([first - octaves, last + octaves], mode="clip")

    def _flatten(
        self, values: ArrayLike, rho_bar: ArrayLike
    ) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """The common shape, the values, and ρ̄ moved off the bounds."""
        values, start = np.broadcast_arrays(np.asarray(values, float), np.asarray(rho_bar, float))
        return values.shape, values.ravel(), self._move_inside(start.ravel())

    def _move_inside(self, rho: np.ndarray) -> np.ndarray:
        low, high = self._model.range
        return np.where((low <= rho) & (rho <= high), np.clip(rho, *self._inside), np.nan)

    @np.errstate(all="ignore")
    def _integrals(self, rho: ArrayLike, rho_bar: ArrayLike) -> np.ndarray:
        """The potential and the free-energy density, stacked."""
        shape, rho, start = self._flatten(rho, rho_bar)
        end = self._move_inside(rho)
        for law in self._laws:
            on = rho == law.bound
            end[on] = start[on].clip(min(law.bound, law.probe), max(law.bound, law.probe))
        result = np.full((2, rho.size), np.nan)
        valid = ~np.isnan(start + end)
        if valid.any():
            result[:, valid] = self._across_panels(start[valid], end[valid])
        for law in self._laws:
            on = rho == law.bound
            gap = law.bound - end[on]
            # A measured power within rounding of the critical one diverges too.
            factors = [1 / p if p > 1e-6 else np.inf for p in (law.power + 1, law.power + 2)]
            mass = self._weighted_curvature(end[on], np.zeros_like(gap), gap)
            result[1, on] += gap * result[0, on] + factors[1] * mass * gap
            result[0, on] += factors[0] * mass
        result = result.reshape(2, *shape)
        return np.where(rho.reshape(shape) == rho_bar, 0.0, result)

    def _across_panels(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """`_span` for spans of any length: the rest of a panel, whole panels, and part of one."""
        edges = self._edges(min(start.min(), end.min()), max(start.max(), end.max()))
        result = np.empty((2, start.size))
        for members, path, whole in self._paths(edges, start, end > start):
            a, b = start[members], end[members]
            sign = np.sign(path[-1] - path[0])
            passed = (sign * path[1:]).searchsorted(sign * b)
            far = passed > 0
            sums = self._span(a, np.where(far, path[1], b))
            b, last = b[far], passed[far]
            potential, density = whole[:, last - 1] + self._span(path[last], b)
            density += (b - path[1]) * sums[0, far] + (b - path[last]) * whole[0, last - 1]
            sums[:, far] += potential, density
            result[:, members] = sums
        return result

    def _paths(
        self, edges: np.ndarray, start: np.ndarray, rising: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Group points by their panel and direction.

        Yields:
            The group's indices; the edges in the order met, from the one behind the points; and
            both integrals from the first edge ahead to each edge ahead.
        """
        for side, ordered in ((rising, edges), (~rising, edges[::-1])):
            points = np.flatnonzero(side)
            sign = np.sign(ordered[-1] - ordered[0])
            panel = (sign * ordered[1:-1]).searchsorted(sign * start[points], side="right")
            masses, moments = self._span(ordered[:-1], ordered[1:])
            for k in np.unique(panel):
                potential = np.r_[0, masses[k + 1 :].cumsum()]
                density = (moments[k + 1 :] + np.diff(ordered[k + 1 :]) * potential[:-1]).cumsum()
                yield points[panel == k], ordered[k:], np.array([potential, np.r_[0, density]])

    def _invert(self, potential: np.ndarray, start: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """`density_at` within these edges; NaN for potentials beyond them."""
        near, far, rest = np.full((3, start.size), np.nan)
        for members, path, (whole, _) in self._paths(edges, start, potential > 0):
            a, wanted = start[members], potential[members]
            beyond = wanted - self._span(a, np.full_like(a, path[1]))[0]
            passed = abs(whole).searchsorted(beyond * np.sign(wanted))
            last = np.minimum(passed, whole.size - 1)
            reached = np.nanmax(abs(whole)) - beyond * np.sign(wanted) > _TOLERANCE * abs(wanted)
            near[members] = np.where(reached, np.where(last > 0, path[last], a), np.nan)
            far[members] = path[last + 1]
            rest[members] = np.where(last > 0, beyond - whole[last - 1], wanted)

        # Newton's method inside the panel, falling back on bisection.
        rho, low, high = near.copy(), np.minimum(near, far), np.maximum(near, far)
        moving, excess = np.flatnonzero(~np.isnan(near)), -rest[~np.isnan(near)]
        for _ in range(60):
            now, width = rho[moving], (far - near)[moving]
            low[moving[excess < 0]], high[moving[excess > 0]] = now[excess < 0], now[excess > 0]
            step = width * (excess / self._weighted_curvature(now, np.zeros_like(now), width))
            inside = (low[moving] <= now - step) & (now - step <= high[moving])
            rho[moving] = np.where(inside, now - step, (low[moving] + high[moving]) / 2)
            moving = moving[abs(rho[moving] - now) > 1e-8 * abs(now - near[moving])]
            if moving.size == 0:
                break
            excess = self._span(near[moving], rho[moving])[0] - rest[moving]
        return rho

    def _edges(self, low: float, high: float) -> np.ndarray:
        """Panels that cover [low, high], halved until Gauss's and Lobatto's rules agree."""
        first, last = self._ladder.searchsorted(low), self._ladder.searchsorted(high, "right")
        if (first, last) not in self._panels:
            self._panels[first, last] = self._halved(self._ladder[max(first - 1, 0) : last + 1])
        return self._panels[first, last]

    def _halved(self, rungs: np.ndarray) -> np.ndarray:
        edges, low, high = [rungs], rungs[0], rungs[-1]
        a, b = edges[0][:-1], edges[0][1:]
        before = np.full(a.size, np.inf)
        while a.size:
            if a.size > _MOST_PANELS:
                raise SolverError(f"2D/σ is too rough to integrate from {low:g} to {high:g}")
            gauss, middle = self._span(a, b), (a + b) / 2
            error = np.fmax(*(abs(gauss - self._span(a, b, _LOBATTO)) / (gauss + _TINY)))
            # A kink lies in one half of a panel, whereas rounding in D or σ stays in both.
            sibling = np.roll(error, a.size // 2)
            noise = (error < _NOISE) & (np.minimum(error, sibling) > before / 100)
            overflows_midway = np.isfinite(self.curvature([a, b])).sum(axis=0) == 1
            split = np.where(np.isfinite(error), (error > _TOLERANCE) & ~noise, overflows_midway)
            split &= (a < middle) & (middle < b)
            before = np.tile(error[split], 2)
            edges.append(middle[split])
            a, b = np.r_[a[split], middle[split]], np.r_[middle[split], b[split]]
        return np.sort(np.concatenate(edges))

    def _span(self, start: np.ndarray, end: np.ndarray, rule: _Rule = _GAUSS) -> np.ndarray:
        """∫ s″(r) dr and ∫ (end − r) s″(r) dr from start to end, within one panel."""
        nodes, weights = (rule[0] + 1) / 2, rule[1] / 2
        moments = np.array([weights, weights * (1 - nodes)])
        width = end - start
        result = np.empty((2, start.size))
        for first in range(0, start.size, _CHUNK):
            part = slice(first, first + _CHUNK)
            offset = nodes[:, None] * width[part]
            result[:, part] = moments @ self._weighted_curvature(start[part], offset, width[part])
        result[1] *= width
        return result

    def _weighted_curvature(
        self, start: np.ndarray, offset: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """weight · s″(start + offset), even where that sum rounds badly or s″ alone overflows."""
        values = weight * self.curvature(start + offset)
        for law in self._laws:
            reach = 2 * abs(law.probe - law.bound) + 1e-2 * abs(law.bound)
            near = abs(start - law.bound) < reach
            if near.any():
                keep_off = np.maximum if law.probe > law.bound else np.minimum
                sample = keep_off(start[near] + offset[..., near], law.probe)
                ratio = (start[near] - law.bound + offset[..., near]) / (sample - law.bound)
                scaled = weight[near] / ratio * self.curvature(sample)
                values[..., near] = scaled * ratio ** (law.power + 1)
        return values

    @np.errstate(all="ignore")
    def _power_law(self, bound: float, reference: float) -> _PowerLaw:
        """Measure the power as near to the bound as rounding in D and σ allows."""
        # Not powers of two, at which a formula that cancels can be exact by luck.
        rho = bound + (reference - bound) * np.exp(-np.arange(80))
        rho = rho[abs(rho - bound) > 4 * abs(np.spacing(bound))]
        curvature, distance = self.curvature(rho), rho - bound
        powers = np.log(curvature[1:] / curvature[:-1]) / np.log(distance[1:] / distance[:-1])
        drift = np.nan_to_num(abs(np.diff(powers)), nan=np.inf, posinf=np.inf)
        steady = drift <= max(drift.min(), _TOLERANCE) if drift.min() < 1e-4 else drift < np.inf
        deepest = np.flatnonzero(steady)[-1]
        return _PowerLaw(bound, rho[deepest + 2], powers[deepest + 1])
