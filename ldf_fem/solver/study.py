"""From a goal to φ: minimise, look for other minima, estimate the error, refine, and repeat."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.progress import report
from ldf_fem.solver.branches import FLAT, explore
from ldf_fem.solver.continuation import Trajectory
from ldf_fem.solver.error_control import Errors, estimate, optimiser_error, refined
from ldf_fem.solver.goals import Goal
from ldf_fem.solver.history import History
from ldf_fem.solver.level import Stationary
from ldf_fem.solver.levels import Levels
from ldf_fem.solver.planning import Plan, Planner
from ldf_fem.solver.settings import Settings
from ldf_fem.solver.solution import Solution, Summary
from ldf_fem.solver.tracker import LostBranchError, Snapshot, Tracker
from ldf_fem.system import Workshop

_PATIENCE = 6  # the refinements that may pass without halving the error
_MOST_CONTINUATIONS = 2
_NEGLIGIBLE = 1e-16  # φ of a deviation from ρ̄ in the eighth digit, in the natural unit
_ROUNDING = 5e-11  # the relative error below which finer grids only add noise
_RESOLVED = 0.03  # the relative error at which a level is fit for the search
_NEARLY_FLAT = 0.03  # the curvature below which a finer level may have one more branch


class _Stage(NamedTuple):
    """The minima on one plan, with their errors and the plan to follow.

    Attributes:
        shortfall: Why the errors stay above the tolerance, if they do and no plan follows.
    """

    plan: Plan
    found: list[Stationary]
    errors: list[Errors]
    next_plan: Plan | None
    shortfall: str | None

    @property
    def relative_error(self) -> float:
        pairs = zip(self.errors, self.found, strict=True)
        return max(errors.total / max(history.phi, 1e-300) for errors, history in pairs)


class Study:
    """Solves one goal after another, each starting where the last ended. Collective.

    Args:
        mesh: A mesh to start from, instead of the domain's coarsest.
        resume: Where an earlier run had come to.
        record: Called with snapshots from time to time.
    """

    def __init__(
        self,
        workshop: Workshop,
        settings: Settings,
        *,
        mesh: SimplexMesh | None = None,
        resume: Snapshot | None = None,
        record: Callable[[Snapshot], None] | None = None,
    ) -> None:
        self._comm, self._tolerance = workshop.comm, settings.tolerance or 0.0
        self._may_branch = not workshop.has_one_minimum
        self._may_search = settings.search and self._may_branch
        self._planner = Planner(workshop, settings, mesh)
        self._levels = Levels(self._planner, settings.tolerance)
        self._tracker = Tracker(self._planner, self._levels, bool(settings.tolerance), record)
        self._is_confirmed = False  # by convexity and an earlier step's check
        if resume is not None:
            self._tracker.resume(resume)

    def solve(self, goal: Goal, trajectory: Trajectory | None = None) -> Solution:
        """The lowest minimum that can be found, refined until it meets the tolerance."""
        found, summary = self._find(goal, trajectory)
        return Solution(summary, [History.of(self._tracker.level, history) for history in found])

    def step(self, goal: Goal) -> Summary:
        """`solve`, without the histories."""
        return self._find(goal, None)[1]

    def sweep(self, goals: Iterable[Goal]) -> Iterator[Summary]:
        """`step` for evenly spaced goals, extrapolating each start from the last two."""
        tracker, before = self._tracker, None
        for goal in goals:
            yield self.step(goal)
            self._is_confirmed = not self._may_branch
            latest = tracker.starts[0] if len(tracker.starts) == 1 else None
            if latest and before and (latest.nodes, latest.grid) == (before.nodes, before.grid):
                tracker.starts = [replace(latest, rows=2 * latest.rows - before.rows)]
            before = latest

    def _find(self, goal: Goal, trajectory: Trajectory | None) -> tuple[list[Stationary], Summary]:
        self._levels.goal, self._tracker.continuations = goal, 0
        found = self._tracker.descend(trajectory=trajectory)
        self._negligible = _NEGLIGIBLE * self._tracker.level.unknowns.equilibrium.scale
        if self._tolerance:
            _, found, errors, _, shortfall = self._control_error(found)
            return found, self._summary(found, errors[0], shortfall)
        found = self._explore(found, search=True)
        self._report(found[0], None)
        return found, self._summary(found, None, None)

    def _control_error(self, found: list[Stationary]) -> _Stage:
        """Refine until the minima are within the tolerance; failing that, the best stage."""
        tracker = self._tracker
        stages: list[_Stage] = []
        softest = None  # the lowest curvature, once there has been a search
        while True:
            stage = self._assess(found)
            self._report(found[0], stage.errors[0])
            is_due = softest is None and self._may_search and stage.relative_error < _RESOLVED
            if is_due or stage.next_plan is None:
                stage = self._examine(stage, search=softest is None or softest < _NEARLY_FLAT)
                softest = min(abs(history.curvature or 0) for history in stage.found)
                stages = [past for past in stages if len(past.found) == len(stage.found)]
            if stage.next_plan is None:
                return stage
            stages.append(stage)
            if _has_stalled(stages) or tracker.continuations > _MOST_CONTINUATIONS:
                break
            tracker.plan, continuations = stage.next_plan, tracker.continuations
            ceiling = (1 + _RESOLVED) * stage.found[0].phi + stage.errors[0].total
            try:
                found = tracker.descend(needed=max(sum(h.phi <= ceiling for h in stage.found), 1))
            except LostBranchError:
                break
            if found[0].descent.failure:
                break
            if tracker.continuations > continuations:  # which may have led to another branch
                softest = None

        best = min(stages, key=lambda past: past.relative_error)
        tracker.plan = best.plan
        best = self._examine(best, search=softest is None)
        is_within = best.relative_error <= self._tolerance / (1 + self._tolerance)
        return best._replace(shortfall=None if is_within else _no_help(best.errors[0]))

    def _assess(self, found: list[Stationary], errors: list[Errors] | None = None) -> _Stage:
        """Estimate the errors, unless they are known, and choose the plan to go on with."""
        plan, tolerance = self._tracker.plan, self._tolerance
        errors = errors or estimate(plan, self._levels, found)
        for error, history in zip(errors, found, strict=True):
            error.sources["optimiser"] = optimiser_error(history)
        if abs(found[0].phi) + errors[0].total <= self._negligible:
            return _Stage(plan, found, errors, None, None)
        allowed = [max(history.phi, 1e-300) * tolerance / (1 + tolerance) for history in found]
        is_within = all(e.total <= a for e, a in zip(errors, allowed, strict=True))
        # Refining below the errors that refinement can't touch would only burn the budget.
        reachable = [
            max(a, 2 * e.irreducible, _ROUNDING * max(h.phi, e.total))
            for e, a, h in zip(errors, allowed, found, strict=True)
        ]
        finer = refined(self._planner, plan, errors, reachable, max(tolerance, 1e-6))
        # The history alone may take only a small part of the budget.
        obstacle = self._planner.objection(finer, 0.05 if is_within else 1.0)
        if finer == plan:
            obstacle = _no_help(errors[0])
        next_plan = None if obstacle else finer
        return _Stage(plan, found, errors, next_plan, None if is_within else obstacle)

    def _examine(self, stage: _Stage, search: bool) -> _Stage:
        """The stage after checking its minima, and perhaps looking for others."""
        found = self._explore(stage.found, search)
        is_same = [h.phi for h in found] == [h.phi for h in stage.found]
        return self._assess(found, stage.errors if is_same else None)

    def _explore(self, found: list[Stationary], search: bool) -> list[Stationary]:
        if not self._is_confirmed:
            search = search and self._may_search and found[0].phi > self._negligible
            found = explore(self._tracker.level, found, thorough=self._may_branch, search=search)
        return self._tracker.keep(found)

    def _report(self, found: Stationary, errors: Errors | None) -> None:
        size = f"{found.remainder.nodes.count} nodes × {found.remainder.grid.slices} slices"
        error = f" ± {errors.total:.1e}, mostly from {errors.dominant}" if errors else ""
        report(self._comm, f"{size}: φ = {found.phi:.10g}{error}")

    def _summary(
        self, found: list[Stationary], errors: Errors | None, reason: str | None
    ) -> Summary:
        best = found[0]
        is_minimum = self._is_confirmed or (best.curvature is not None and best.curvature > -FLAT)
        if best.descent.failure:
            reason = f"the minimiser stopped short ({best.descent.failure})"
        elif best.phi < -self._negligible:
            reason = reason or "the action came out negative, so the grid is far too coarse"
        elif not is_minimum:
            reason = "the lowest history found is not confirmed as a minimum"
        summary = Summary(
            phi=max(best.phi, 0.0),
            error_estimate=errors.total if errors else None,
            converged=reason is None,
            is_minimum=bool(is_minimum) and not best.descent.failure,
            minima=[max(history.phi, 0.0) for history in found],
            local_equilibrium=float(best.ending.free_energy),
            dofs=best.remainder.nodes.count,
            slices=best.remainder.grid.slices,
            newton_iterations=best.descent.newton_iterations,
            krylov_iterations=best.descent.krylov_iterations,
            ranks=self._comm.size,
            seconds=0.0,
            reason=reason,
            error_sources={k: float(v) for k, v in errors.sources.items()} if errors else None,
        )
        figures: dict[str, Any] = {name: float(x) for name, x in best.ending.figures.items()}
        return replace(summary, **figures)


def _has_stalled(stages: list[_Stage]) -> bool:
    errors = [stage.relative_error for stage in stages]
    return len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 2


def _no_help(errors: Errors) -> str:
    return f"refining has stopped helping; the largest error is from {errors.dominant}"
