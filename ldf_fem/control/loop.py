"""The one loop of error control: solve, estimate, refine."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ldf_fem.control.descent import LostBranchError, Recorder, Stage, descend
from ldf_fem.control.errors import Errors, estimate, refine
from ldf_fem.control.hierarchy import Hierarchy, Plan
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.minimise.search import FLAT, explore
from ldf_fem.progress import report
from ldf_fem.results.series import Series, Snapshot
from ldf_fem.results.solution import Solution, Summary

_PATIENCE = 6  # the refinements that may pass without halving the error
_MOST_CONTINUATIONS = 2
_NEGLIGIBLE = 1e-16  # φ of a deviation from ρ̄ in the eighth digit, in the natural unit
_RESOLVED = 0.03  # the relative error at which a level is fit for the search
_NEARLY_FLAT = 0.03  # the curvature below which a finer level may have one more branch


class _Round(NamedTuple):
    """A stage with its errors, and the plan to follow or else any `shortfall`, in words."""

    stage: Stage
    errors: list[Errors]
    finer: Plan | None = None
    shortfall: str | None = None

    @property
    def error(self) -> float:
        return max(errors.relative for errors in self.errors)


class Solver:
    """Answers one question after another, each starting where the last ended. Collective.

    Args:
        record: Called with snapshots from time to time.
    """

    def __init__(self, hierarchy: Hierarchy, record: Recorder | None = None) -> None:
        system, settings = hierarchy.system, hierarchy.settings
        self._comm, self._tolerance, self._record = system.comm, settings.tolerance or 0.0, record
        self._may_branch = not system.has_one_minimum
        self._may_search = settings.search and self._may_branch
        self._hierarchy, self._plan = hierarchy, hierarchy.first_plan()
        self._starts: Sequence[Series | None] = [None]
        self._is_confirmed = False  # by convexity and an earlier step's check

    def resume(self, snapshot: Snapshot) -> None:
        """Start where an earlier run had come to."""
        latest, self._starts = snapshot.remainders[0], snapshot.remainders
        plan, mesh = replace(self._plan, grid=latest.grid, floor=snapshot.floor), latest.nodes.mesh
        # Layers can't be refined, so a snapshot that has them serves only as a start.
        has_layers = np.any(mesh.volumes < 1e-3 * mesh.diameters**mesh.dimension)
        if plan.mesh is plan.base and not has_layers:
            plan = self._hierarchy.with_base(replace(plan, degree=latest.nodes.degree), mesh)
        self._plan = plan

    def solve(self, question: Question, trajectory: Trajectory | None = None) -> Solution:
        """The lowest minimum that can be found, refined until it meets the tolerance."""
        stage, summary = self.answer(question, trajectory)
        return Solution(summary, [stage.level().history(branch) for branch in stage.branches])

    def sweep(self, questions: Iterable[Question]) -> Iterator[Summary]:
        """The summaries of evenly spaced questions, extrapolating each start from the last two."""
        before = None
        for question in questions:
            yield self.answer(question)[1]
            self._is_confirmed = not self._may_branch
            latest = self._starts[0] if len(self._starts) == 1 else None
            if latest and before and (latest.nodes, latest.grid) == (before.nodes, before.grid):
                self._starts = [replace(latest, rows=2 * latest.rows - before.rows)]
            before = latest

    def answer(self, question: Question, path: Trajectory | None = None) -> tuple[Stage, Summary]:
        """`solve`, with the last stage in place of its histories."""
        stage = Stage(self._hierarchy, question, self._plan, [])
        stage = descend(stage, self._starts, self._record, trajectory=path)
        self._negligible = _NEGLIGIBLE * stage.level().unknowns.equilibrium.scale
        if self._tolerance:
            last = self._converge(stage)
        else:
            last = _Round(self._explore(stage, search=True), [])
            self._report(last)
        self._plan, self._starts = last.stage.plan, [b.remainder for b in last.stage.branches]
        return last.stage, self._summary(last)

    def _converge(self, stage: Stage) -> _Round:
        """Refine until the minima are within the tolerance; failing that, the best round."""
        rounds: list[_Round] = []
        softest = None  # the lowest curvature, once there has been a search
        continuations = int(stage.was_continued)
        while True:
            now = self._refine(stage, estimate(stage))
            self._report(now)
            is_due = softest is None and self._may_search and now.error < _RESOLVED
            if is_due or now.finer is None:
                now = self._examine(now, search=softest is None or softest < _NEARLY_FLAT)
                softest = min(abs(branch.curvature or 0) for branch in now.stage.branches)
                rounds = [past for past in rounds if len(past.errors) == len(now.errors)]
            if now.finer is None:
                return now
            rounds.append(now)
            if _has_stalled(rounds) or continuations > _MOST_CONTINUATIONS:
                break
            if not (solved := self._solve(now, now.finer)):
                break
            if (stage := solved).was_continued:  # which may have led to another branch
                continuations, softest = continuations + 1, None

        best = self._examine(min(rounds, key=lambda past: past.error), search=softest is None)
        return best._replace(shortfall=None if self._is_within(best) else _no_help(best))

    def _solve(self, last: _Round, plan: Plan) -> Stage | None:
        """The last round's branches on another plan; None if a low one is lost."""
        branches = last.stage.branches
        ceiling = (1 + _RESOLVED) * branches[0].phi + last.errors[0].total
        needed = max(sum(branch.phi <= ceiling for branch in branches), 1)
        starts = [branch.remainder for branch in branches]
        try:
            stage = descend(replace(last.stage, plan=plan), starts, self._record, needed=needed)
        except LostBranchError:
            return None
        return None if stage.branches[0].descent.failure else stage

    def _refine(self, stage: Stage, errors: list[Errors]) -> _Round:
        """The round, with the plan to go on with if one is needed and allowed."""
        now = _Round(stage, errors)
        if abs(errors[0].phi) + errors[0].total <= self._negligible:
            return now
        finer, is_within = refine(stage, errors, self._tolerance), self._is_within(now)
        # The history alone may take only a small part of the budget.
        obstacle = self._hierarchy.objection(finer, 0.05 if is_within else 1.0)
        obstacle = _no_help(now) if finer == stage.plan else obstacle
        return _Round(stage, errors, None if obstacle else finer, None if is_within else obstacle)

    def _is_within(self, now: _Round) -> bool:
        return now.error <= self._tolerance / (1 + self._tolerance)

    def _examine(self, now: _Round, search: bool) -> _Round:
        """The round after checking its minima, and perhaps looking for others."""
        stage = self._explore(now.stage, search)
        is_same = [branch.phi for branch in stage.branches] == [e.phi for e in now.errors]
        return self._refine(stage, estimate(stage, now.errors if is_same else None))

    def _explore(self, stage: Stage, search: bool) -> Stage:
        if self._is_confirmed:
            return stage
        search = search and self._may_search and stage.branches[0].phi > self._negligible
        found = explore(stage.level(), stage.branches, thorough=self._may_branch, search=search)
        return replace(stage, branches=found)

    def _report(self, now: _Round) -> None:
        best = now.stage.branches[0]
        size = f"{best.remainder.nodes.count} nodes × {best.remainder.grid.slices} slices"
        error = "".join(f" ± {e.total:.1e}, mostly from {e.dominant}" for e in now.errors[:1])
        report(self._comm, f"{size}: φ = {best.phi:.10g}{error}")

    def _summary(self, last: _Round) -> Summary:
        best, reason = last.stage.branches[0], last.shortfall
        is_minimum = self._is_confirmed or (best.curvature is not None and best.curvature > -FLAT)
        if best.descent.failure:
            reason = f"the minimiser stopped short ({best.descent.failure})"
        elif best.phi < -self._negligible:
            reason = reason or "the action came out negative, so the grid is far too coarse"
        elif not is_minimum:
            reason = "the lowest history found is not confirmed as a minimum"
        figures = {"local_equilibrium": best.ending.free_energy}
        return Summary(
            phi=max(best.phi, 0.0),
            error_estimate=last.errors[0].total if last.errors else None,
            converged=reason is None,
            is_minimum=bool(is_minimum) and not best.descent.failure,
            minima=[max(branch.phi, 0.0) for branch in last.stage.branches],
            dofs=best.remainder.nodes.count,
            slices=best.remainder.grid.slices,
            newton_iterations=best.descent.newton_iterations,
            krylov_iterations=best.descent.krylov_iterations,
            ranks=self._comm.size,
            seconds=0.0,
            reason=reason,
            error_sources=last.errors[0].sources if last.errors else None,
            **{name: float(x) for name, x in (figures | best.ending.figures).items()},  # type: ignore[arg-type]
        )


def _has_stalled(rounds: list[_Round]) -> bool:
    errors = [past.error for past in rounds]
    return len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 2


def _no_help(now: _Round) -> str:
    return f"refining has stopped helping; the largest error is from {now.errors[0].dominant}"
