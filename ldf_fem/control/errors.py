"""The steps "estimate" and "refine", which know the sources of error only as a list."""

from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.control.descent import Stage
from ldf_fem.control.hierarchy import Plan
from ldf_fem.control.indicators import Estimate
from ldf_fem.control.sources import SOURCES, RanAwayError

_HISTORY = 0.3  # the density's squared relative error, as a fraction of the tolerance
_NOISE = 5e-11  # the relative error below which finer grids only add noise


@dataclass
class Errors:
    """The absolute errors in one branch's φ, by source."""

    phi: float
    estimates: dict[str, Estimate]
    ran_away: bool = False

    @property
    def sources(self) -> dict[str, float]:
        return {name: float(self.estimates[name].phi.sum()) for name in SOURCES}

    @property
    def total(self) -> float:
        return float(np.nan_to_num(sum(self.sources.values()), nan=1e300, posinf=1e300))

    @property
    def relative(self) -> float:
        return self.total / max(self.phi, 1e-300)

    @property
    def dominant(self) -> str:
        return max(SOURCES, key=self.sources.__getitem__)


def estimate(stage: Stage, earlier: list[Errors] | None = None) -> list[Errors]:
    """Each branch's errors. With `earlier` ones, only the optimiser's is news. Collective."""
    errors = earlier or [Errors(branch.phi, {}) for branch in stage.branches]
    for name in ["optimiser"] if earlier else SOURCES:
        for branch, its in zip(stage.branches, errors, strict=True):
            if its.ran_away and name in ("space", "time"):
                continue
            try:
                found = SOURCES[name].estimate(stage, branch)
            except RanAwayError as runaway:
                doubt, its.ran_away = abs(branch.phi) + branch.ending.free_energy, True
                for part, where in zip(("space", "time"), runaway.args, strict=True):
                    its.estimates[part] = Estimate(doubt * where / where.sum())
            else:
                is_itemised = isinstance(found, Estimate)
                its.estimates[name] = found if is_itemised else Estimate(np.array([found]))  # type: ignore[assignment]
    return errors


def refine(stage: Stage, errors: list[Errors], tolerance: float) -> Plan:
    """The plan with more of whatever is short; the same if nothing is, or helps. Collective."""
    plan = replace(stage.plan, is_steep=stage.plan.is_steep or any(e.ran_away for e in errors))
    for name, source in SOURCES.items():
        excesses = [np.zeros_like(errors[0].estimates[name].phi)]
        for its in errors:
            found, allowed = its.estimates[name], _reachable(its, tolerance)
            of_phi = found.phi / (source.share * allowed) * (its.total > allowed)
            of_history = found.history / (_HISTORY * max(tolerance, 1e-6))
            excesses += [np.array(excess) for excess in (of_phi, of_history) if np.sum(excess) > 1]
        if len(excesses) > 1:
            plan = source.remedy(stage, plan, np.max(excesses, axis=0))
    return plan if plan == stage.plan else stage.hierarchy.with_base(plan, plan.base)


def _reachable(errors: Errors, tolerance: float) -> float:
    """The error to aim for: going below what no plan reduces would only burn the budget."""
    stuck = sum(size for name, size in errors.sources.items() if SOURCES[name].is_irreducible)
    allowed = max(errors.phi, 1e-300) * tolerance / (1 + tolerance)
    return max(allowed, 2 * stuck, _NOISE * max(errors.phi, errors.total))
