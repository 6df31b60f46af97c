"""What a round of the loop amounts to: its numbers, and whether they may be called converged."""

from typing import Any, NamedTuple

from ldf_fem.control.descent import Stage
from ldf_fem.control.errors import Errors
from ldf_fem.control.hierarchy import Plan
from ldf_fem.minimise.search import FLAT
from ldf_fem.results.solution import Summary

_NEGLIGIBLE = 1e-16  # φ of a deviation from ρ̄ in the eighth digit, in the natural unit
_UNDISTURBED, _LEAST_UNDISTURBED = (
    1e-4,
    1e-13,
)  # the same after a start: of the tolerance, and least


class Round(NamedTuple):
    """A stage with each branch's errors, unless the discretisation is fixed.

    Attributes:
        finer: The plan to go on with, if one is needed and allowed.
        obstacle: Why there is none, in case the tolerance is not met.
    """

    stage: Stage
    errors: list[Errors]
    finer: Plan | None = None
    obstacle: str | None = None

    @property
    def error(self) -> float:
        """The largest relative error of a branch."""
        return max(errors.relative for errors in self.errors)

    @property
    def blur(self) -> float:
        """The same without the horizon's part, which hides no branch."""
        return max(
            e.relative * (1 - e.sources.get("horizon", 0) / (e.total or 1)) for e in self.errors
        )

    @property
    def contenders(self) -> list[Errors]:
        """The errors of the branches that may be the lowest."""
        ceiling = self.errors[0].branch.limit + self.errors[0].total
        return [errors for errors in self.errors if errors.branch.limit - errors.total <= ceiling]

    def __str__(self) -> str:
        best = self.stage.branches[0]
        size = f"{best.guess.remainder.nodes.count} nodes × {self.stage.plan.grid.slices} slices"
        if best.descent.failure:
            return f"{size}: {best.descent.failure}, near {best}"
        error = "".join(f" ± {e.total:.1e}, mostly from {e.dominant}" for e in self.errors[:1])
        return f"{size}: {best}{error}"


def negligible(stage: Stage) -> float:
    """The φ that counts as zero; over long times, that is a rate."""
    action = stage.level().action
    rate = action.state.slowest_rate if stage.hierarchy.frame.is_steady else 1.0
    return _NEGLIGIBLE * action.equilibrium.scale * rate


def is_nothing(errors: Errors, stage: Stage, zero: float) -> bool:
    """Whether φ counts as zero. The mean evolution from a start is only known to some accuracy."""
    size, tolerance = abs(errors.branch.size), stage.hierarchy.settings.tolerance or 0.0
    if stage.plan.grid.start and size <= errors.total and errors.branch.ending.gain is None:
        zero *= max(_UNDISTURBED * tolerance, _LEAST_UNDISTURBED) / _NEGLIGIBLE
    return errors.is_measured and size + errors.total <= zero


def meets(errors: list[Errors], tolerance: float) -> bool:
    return all(its.relative <= tolerance / (1 + tolerance) for its in errors)


def summary(last: Round, search: str, is_known_minimum: bool, zero: float) -> Summary:
    """The numbers of the round that a solve ends with.

    Args:
        search: How the search for other minima went.
        is_known_minimum: Whether theory makes an eigenvalue needless.
        zero: The φ that is negligible.
    """
    stage, hierarchy = last.stage, last.stage.hierarchy
    branches = stage.finished
    best, tolerance = branches[0], hierarchy.settings.tolerance
    errors = next((errors for errors in last.errors if errors.branch is best), None)
    if len(branches) < len(stage.branches) and search == "done":
        search = "unfinished"
    is_minimum = not best.descent.failure and (
        is_known_minimum or (best.curvature is not None and best.curvature > -FLAT)
    )

    reason, total = None, errors.total if errors else None
    if errors and tolerance and not is_nothing(errors, stage, zero):
        finished = [its for its in last.contenders if not its.branch.descent.failure]
        if not meets(finished or [errors], tolerance):
            dominant = max(finished or [errors], key=lambda its: its.relative).dominant
            reason = f"refining has stopped helping; the largest error is from {dominant}"
    if best.descent.failure:
        reason = f"the minimiser stopped short ({best.descent.failure})"
    elif best.size < -zero and not stage.plan.grid.start:
        reason = reason or "the action came out negative, so the grid is far too coarse"
    elif not is_minimum:
        reason = reason or "the lowest history found is not confirmed as a minimum"
    elif search == "unfinished" or len(branches) < len(stage.branches):
        reason = (
            reason or "a descent toward another minimum did not finish, so a lower one may exist"
        )

    sources = errors.sources if errors else None
    # φ is the least of the branches, so it may be as low as any of them.
    lowest = min(
        (its.branch.limit - its.total * (not its.branch.descent.failure) for its in last.errors),
        default=0,
    )
    lowest = max(lowest, 0) if best.ending.gain is None else lowest
    if sources and total and (gap := best.limit - total - lowest) > 1e-9 * total:
        sources["rivals"], total = gap, total + gap
    figures: dict[str, Any] = {name: float(value) for name, value in best.ending.figures.items()}
    figures.setdefault(
        "local_equilibrium", float(best.ending.free_energy) if stage.plan.grid.is_endless else None
    )
    if "slope" in figures:
        figures["generating_function"] = figures["slope"] * figures["observable_value"] - float(
            best.phi
        )
    return Summary(
        phi=max(best.phi, 0.0),
        error_estimate=total,
        converged=reason is None,
        is_minimum=bool(is_minimum),
        minima=[max(branch.phi, 0.0) for branch in branches],
        dofs=best.guess.remainder.nodes.count,
        slices=stage.plan.grid.slices,
        newton_iterations=best.descent.newton_iterations,
        krylov_iterations=best.descent.krylov_iterations,
        ranks=hierarchy.system.comm.size,
        seconds=0.0,
        reason=reason and (last.obstacle or reason),
        error_sources=sources,
        search=search,
        **figures,
    )
