"""The steps "estimate" and "refine", which know the sources of error only as a list."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.control.descent import Stage
from ldf_fem.control.hierarchy import Plan
from ldf_fem.control.indicators import Estimate
from ldf_fem.control.sources import SOURCES
from ldf_fem.minimise.branch import Branch

_UNMEASURED = "unmeasured"
_HISTORY = 0.3  # the density's squared relative error, as a fraction of the tolerance
_NOISE = 5e-11  # the relative error below which finer grids only add noise
_FIT_TO_GO_ON = 0.01  # the relative roughness to aim for where a descent has failed
_SPARED = 0.6  # of the tolerance: the least sources within this are left, whatever their shares
_SUSPICION = 2  # how much more an estimate is raised than it has been shown to fall short


@dataclass(frozen=True)
class Errors:
    """The absolute errors in one branch's cost, by source.

    Attributes:
        distrust: The factor on them all, once a finer plan has contradicted an estimate.
    """

    branch: Branch
    estimates: dict[str, Estimate]
    distrust: float = 1.0

    @property
    def sources(self) -> dict[str, float]:
        return {
            name: self.distrust * float(found.phi.sum()) for name, found in self.estimates.items()
        }

    @property
    def total(self) -> float:
        return float(np.nan_to_num(sum(self.sources.values()), nan=1e300, posinf=1e300))

    @property
    def relative(self) -> float:
        return self.total / max(self.branch.size, 1e-300)

    @property
    def is_measured(self) -> bool:
        return _UNMEASURED not in self.estimates

    @property
    def dominant(self) -> str:
        sources = self.sources
        return max(sources, key=sources.__getitem__)

    def understatement(self, later: "Errors") -> float:
        """The factor by which a later φ of the same branch shows this estimate to be too low."""
        proven = abs(later.branch.limit - self.branch.limit) - later.total
        is_comparable = not (self.branch.descent.failure or later.branch.descent.failure)
        return (
            _SUSPICION * proven / self.total if is_comparable and proven > self.total > 0 else 1.0
        )


def estimate(stage: Stage, distrust: float, known: Sequence[Errors] = ()) -> list[Errors]:
    """Each branch's errors. Of those `known`, only the optimiser's can have changed. Collective."""
    earlier = {id(e.branch): e.estimates for e in known if e.is_measured}
    errors = [Errors(b, dict(earlier.get(id(b), {})), distrust) for b in stage.branches]
    # While some branch needs a finer plan, measuring the others' errors would be wasted.
    strays = [its for its in errors if its.branch.descent.failure]
    for name, source in SOURCES.items():
        for its in (strays or errors) if source.applies(stage.plan) else ():
            if name == "optimiser" or name not in its.estimates:
                can_tell = source.suits_any_history or not its.branch.descent.failure
                found = source.estimate(stage, its.branch) if can_tell else 0.0
                its.estimates[name] = (
                    found if isinstance(found, Estimate) else Estimate(np.array([found]))
                )
    vague = unmeasured(stage)
    return [its if its.estimates else other for its, other in zip(errors, vague, strict=True)]


def unmeasured(stage: Stage) -> list[Errors]:
    """All that can be said of the branches' errors with no estimate: φ is of their order."""
    return [Errors(b, {_UNMEASURED: Estimate(np.array([b.magnitude]))}) for b in stage.branches]


def refine(stage: Stage, errors: list[Errors], tolerance: float) -> Plan:
    """The plan with more of whatever is short; the same if nothing is, or helps. Collective."""
    # The shares add up to more than the whole, so all may be kept and the tolerance still missed.
    for strictness in (1, 2, 4):
        if (plan := _remedied(stage, errors, tolerance, strictness)) != stage.plan:
            return stage.hierarchy.with_base(plan, plan.base)
    return plan


def _remedied(stage: Stage, errors: list[Errors], tolerance: float, strictness: float) -> Plan:
    plan = replace(stage.plan, is_steep=stage.plan.is_steep or stage.branches[0].is_steep)
    for name, source in SOURCES.items():
        excesses = []
        for its in (its for its in errors if name in its.estimates):
            found, allowed = its.estimates[name], _reachable(its, stage.plan, tolerance)
            sizes = its.sources
            lesser = sum(size for size in sizes.values() if size <= sizes[name])
            is_short = its.total > allowed and strictness * lesser > _SPARED * allowed
            weight = strictness * its.distrust * is_short
            of_phi = weight * found.phi / (source.share * allowed)
            of_history = found.history / (_HISTORY * max(tolerance, 1e-6))
            excesses += [np.array(excess) for excess in (of_phi, of_history) if np.sum(excess) > 1]
        if excesses:
            plan = source.remedy(stage, plan, np.max(excesses, axis=0))
    return plan


def _reachable(errors: Errors, plan: Plan, tolerance: float) -> float:
    """The error to aim for: going below what no plan reduces would only burn the budget."""
    phi = errors.branch.size
    if errors.branch.descent.failure:
        roughness = errors.total - errors.sources["optimiser"]
        return max(_FIT_TO_GO_ON * phi, roughness / 4, 1e-300)
    irreducible = [name for name, source in SOURCES.items() if source.is_irreducible(plan)]
    stuck = sum(size for name, size in errors.sources.items() if name in irreducible)
    allowed = max(phi, 1e-300) * tolerance / (1 + tolerance)
    return max(allowed, 2 * stuck, _NOISE * max(phi, errors.total))
