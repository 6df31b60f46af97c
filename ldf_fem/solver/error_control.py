"""The error of a stationary history by its sources, and the plan that reduces the largest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.domain.adaptivity import largest
from ldf_fem.solver import indicators
from ldf_fem.solver.boundary_layers import least_inset
from ldf_fem.solver.indicators import Indicators, Runaway
from ldf_fem.solver.level import Level, Stationary
from ldf_fem.solver.levels import Levels
from ldf_fem.solver.newton import RAN_AWAY
from ldf_fem.solver.planning import Plan, Planner

# The part of the tolerance that each source may use before it is refined.
_SHARES = {"space": 0.4, "time": 0.25, "horizon": 0.05, "floor": 0.1, "inset": 0.15}
# A difference of two solves can vanish by luck; the indicators can't, but they overestimate.
_TRUST_IN_INDICATORS = 0.1
_HISTORY = 0.3  # the density's squared relative error, as a fraction of the tolerance
_LOWEST_FLOOR = 1e-6


@dataclass(frozen=True)
class Errors:
    """Absolute errors in φ by source, and where those of space and time arise."""

    sources: dict[str, float]
    cells: Indicators
    intervals: Indicators
    ran_away: bool

    @property
    def total(self) -> float:
        return float(np.nan_to_num(sum(self.sources.values()), nan=1e300, posinf=1e300))

    @property
    def irreducible(self) -> float:
        """The part that no finer plan would reduce."""
        return self.sources["rounding"] + self.sources["geometry"]

    @property
    def dominant(self) -> str:
        return max(self.sources, key=self.sources.__getitem__)


def estimate(plan: Plan, levels: Levels, found: list[Stationary]) -> list[Errors]:
    """Solve again with a higher degree in space, and with one in time. Collective."""
    own = [_own_errors(levels.on(plan), history) for history in found]
    in_space = replace(plan, degree=plan.degree + indicators.EXTRA_DEGREES[plan.mesh.dimension])
    in_time = replace(plan, grid=replace(plan.grid, degree=plan.grid.degree + 1))
    # One more degree shows only part of a singular error: 2/degree of it at a contact's end,
    # and less still in the last moments beside a reservoir at which σ nearly vanishes.
    lateness = np.full(plan.grid.intervals, 3.0)
    lateness[0] = 5 if plan.mesh is plan.base else 25
    space = [_probe(levels.on(in_space), h, indicators.by_cell, plan.degree + 1) for h in found]
    time = [_probe(levels.on(in_time), h, indicators.by_interval, lateness) for h in found]

    errors = []
    for history, rest, cells, intervals in zip(found, own, space, time, strict=True):
        runaways = [probe for probe in (cells, intervals) if isinstance(probe, Runaway)]
        if isinstance(cells, Runaway) or isinstance(intervals, Runaway):
            doubt = abs(history.phi) + history.ending.free_energy
            cells, intervals = (Indicators(doubt * s / s.sum(), 0 * s) for s in runaways[0])
        sources = {"space": cells.phi.sum(), "time": intervals.phi.sum(), **rest}
        sources["inset"] = _inset_error(plan, levels, history)
        errors.append(Errors(sources, cells, intervals, bool(runaways)))
    return errors


def _inset_error(plan: Plan, levels: Levels, found: Stationary) -> float:
    """φ depends on the inset as a power, which two wider insets measure."""
    if not plan.inset:
        return 0.0
    values = [found.phi]
    for factor in (4, 16):
        wider = levels.on(replace(plan, inset=factor * plan.inset))
        moved = wider.settle(wider.descend(wider.start(found.remainder), least_steps=1))
        if moved.descent.failure:
            return wider.unknowns.scale / 10
        values.append(moved.phi)
    near, far = np.abs(np.diff(values))
    return 1.5 * near / (np.clip(far / (near or 1.0), 1.1, 4) - 1)


def _own_errors(level: Level, found: Stationary) -> dict[str, float]:
    state, scale = level.action.state, level.unknowns.scale
    return {
        "horizon": 2 * indicators.beyond_horizon(level, found),
        "floor": 0.2 * found.price,  # the price is taken back; what remains is of second order
        "quadrature": found.ending.quadrature_error,
        "geometry": 10 * state.nodes.mesh.geometry_error * scale,
        "rounding": 3 * level.unknowns.rounding * scale,
    }


def optimiser_error(found: Stationary) -> float:
    """How much lower the minimum may be: the decrement over the Hessian's lowest eigenvalue."""
    error = found.descent.decrement / np.clip(abs(found.curvature or 0.25), 1e-3, 0.25)
    return float(np.fmin(error, abs(found.phi) + found.ending.free_energy))


def _probe(
    richer: Level,
    found: Stationary,
    localise: Callable[[Level, Stationary], Indicators],
    safety: np.ndarray | float,
) -> Indicators | Runaway:
    """Indicators that sum to the error which a richer level reveals."""
    start = richer.start(found.remainder)
    if richer.action.state.nodes.mesh.dimension == 1:
        descent = richer.descend(start, least_steps=1)
    else:  # a Newton step only sharpens the estimate, and here it is dear
        descent = richer.descend(start + richer.last_correction, accuracy=richer.tolerance / 100)
        richer.last_correction = 0.0 if descent.failure else descent.x - start
    probe = richer.settle(descent)
    if probe.descent.failure == RAN_AWAY:
        return indicators.steepest(richer, probe)
    local = localise(richer, probe)
    change = abs(probe.phi - found.phi) + 2 * probe.descent.decrement
    if probe.descent.failure:
        change = min(change + 100 * probe.descent.decrement, richer.unknowns.scale / 10)
    error = max(change, _TRUST_IN_INDICATORS * local.phi.sum())
    has_found_the_cause = local.phi.sum() > 1e-4 * change
    weights = local.phi if has_found_the_cause else np.ones(len(local.phi))
    return Indicators(safety * error * weights / weights.sum() + local.unseen, local.history)


def refined(
    planner: Planner, plan: Plan, errors: list[Errors], allowed: list[float], tolerance: float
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

    def excess(source: str) -> float:
        return max((e.sources[source] / (_SHARES[source] * a) for e, a in short), default=0)

    cells, intervals = demand("space", lambda e: e.cells), demand("time", lambda e: e.intervals)
    base, finer = (
        plan.base,
        replace(plan, is_steep=plan.is_steep or any(e.ran_away for e in errors)),
    )
    if intervals.any():
        finer = replace(finer, grid=finer.grid.split(largest(intervals)))
        # The last moments are singular, so that one cut gains little.
        for _ in range(min(int(np.log(max(intervals[0], 1)) / np.log(30)), 2 - plan.is_steep)):
            finer = replace(finer, grid=finer.grid.split(np.arange(finer.grid.intervals) == 0))
    if excess("horizon") > 1:
        finer = replace(finer, grid=finer.grid.extended())
    if excess("floor") > 1:
        finer = replace(finer, floor=max(plan.floor / 4, _LOWEST_FLOOR))
    if excess("inset") > 1:
        inset = plan.inset / np.clip(2 * excess("inset"), 4, 100)
        finer = replace(finer, inset=max(inset, least_inset(planner.workshop)))
    if cells.any():
        base = planner.workshop.adapted(base, plan.on_base(cells))
    return plan if base is plan.base and finer == plan else planner.with_base(finer, base)
