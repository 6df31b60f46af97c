"""The error of a stationary history by its sources, and the plan that reduces the largest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.domain.adaptivity import largest
from ldf_fem.solver import indicators
from ldf_fem.solver.indicators import Indicators
from ldf_fem.solver.level import Level, Plan, Stationary
from ldf_fem.system import Workshop

# The part of the tolerance that each source may use before it is refined.
_SHARES = {"space": 0.5, "time": 0.3, "horizon": 0.05, "floor": 0.1}
# A difference of two solves can vanish by luck; the indicators can't, but they overestimate.
_TRUST_IN_INDICATORS = 0.1
_HISTORY = 0.1  # the density's squared relative error, as a fraction of the tolerance
_LOWEST_FLOOR = 1e-8


@dataclass(frozen=True)
class Errors:
    """Absolute errors in φ by source, and where those of space and time arise."""

    sources: dict[str, float]
    cells: Indicators
    intervals: Indicators

    @property
    def total(self) -> float:
        return float(sum(self.sources.values()))

    @property
    def irreducible(self) -> float:
        """The part that no finer plan would reduce."""
        return self.sources["rounding"] + self.sources["geometry"] + self.sources["quadrature"]

    @property
    def dominant(self) -> str:
        return max(self.sources, key=self.sources.__getitem__)


def estimate(
    plan: Plan, level_of: Callable[[Plan], Level], found: list[Stationary]
) -> list[Errors]:
    """Solve again with one more degree in space, and with one more in time. Collective."""
    own = [_own_errors(level_of(plan), history) for history in found]
    # Beside a contact's end the error falls only as degree⁻², so one degree shows 2/degree of it.
    space = _probe(level_of(plan.richer_in_space()), found, indicators.by_cell, plan.degree + 1.0)
    time = _probe(level_of(plan.richer_in_time()), found, indicators.by_interval, 3.0)
    return [
        Errors({"space": cells.phi.sum(), "time": intervals.phi.sum()} | rest, cells, intervals)
        for rest, cells, intervals in zip(own, space, time, strict=True)
    ]


def _own_errors(level: Level, found: Stationary) -> dict[str, float]:
    state, scale = level.action.state, level.unknowns.scale
    return {
        "horizon": 2 * indicators.beyond_horizon(level, found),
        "floor": found.price,
        "optimiser": optimiser_error(found),
        "quadrature": found.ending.quadrature_error,
        "geometry": 10 * state.nodes.mesh.geometry_error * scale,
        "rounding": 10 * level.unknowns.rounding * scale,
    }


def optimiser_error(found: Stationary) -> float:
    """How much lower the minimum may be: the decrement over the Hessian's lowest eigenvalue."""
    return found.descent.decrement / np.clip(abs(found.curvature or 0.25), 1e-3, 0.25)


def _probe(
    richer: Level,
    found: list[Stationary],
    localise: Callable[[Level, Stationary], Indicators],
    safety: float,
) -> list[Indicators]:
    """For each history, indicators that sum to the error which the richer level reveals."""
    results = []
    for history in found:
        probe = richer.settle(richer.descend(richer.start(history.remainder), least_steps=1))
        local = localise(richer, probe)
        change = abs(probe.phi - history.phi) + probe.descent.decrement
        if probe.descent.failure:
            change = np.fmin(change, richer.unknowns.scale) + 0.01 * richer.unknowns.scale
        weights = np.nan_to_num(local.phi, posinf=0.0)
        error = safety * max(change, _TRUST_IN_INDICATORS * weights.sum())
        if weights.sum() < 1e-3 * change or not weights.any():  # they missed the cause
            weights = np.ones(len(weights))
        errors = error * weights / weights.sum() + local.unseen
        results.append(Indicators(errors, np.nan_to_num(local.history)))
    return results


def refined(
    workshop: Workshop, plan: Plan, errors: list[Errors], allowed: list[float], tolerance: float
) -> Plan:
    """The plan with more of whatever is short; the same plan if nothing is, or nothing helps.

    Args:
        allowed: For each history, the error that φ may have.
        tolerance: The relative tolerance for the density itself.
    """
    short = [(e, a) for e, a in zip(errors, allowed, strict=True) if e.total > a]

    def demand(source: str, indicators_of: Callable[[Errors], Indicators]) -> np.ndarray:
        """Each item's error in units of what all may have; zeros if they have no more."""
        demands = [indicators_of(e).phi / (_SHARES[source] * a) for e, a in short]
        demands += [indicators_of(e).history / (_HISTORY * tolerance) for e in errors]
        return np.max([d * (d.sum() > 1) for d in demands], axis=0)

    def exceeds(source: str) -> bool:
        return any(e.sources[source] > _SHARES[source] * a for e, a in short)

    cells, intervals = demand("space", lambda e: e.cells), demand("time", lambda e: e.intervals)
    mesh, grid, floor = plan.mesh, plan.grid, plan.floor
    if exceeds("floor"):
        floor = max(floor / 10, _LOWEST_FLOOR)
    if cells.any():
        mesh = workshop.adapted(mesh, cells)
    if intervals.any():
        grid = grid.split(largest(intervals))
    if exceeds("horizon"):
        grid = grid.extended()
    return replace(plan, mesh=mesh, grid=grid, floor=floor)
