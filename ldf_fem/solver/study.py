"""From a goal to φ: minimise, look for other minima, estimate the error, refine, and repeat."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ldf_fem.domain.refinement import refine
from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.errors import SolverError
from ldf_fem.progress import report
from ldf_fem.solver.branches import FLAT, distinct, explore
from ldf_fem.solver.continuation import Trajectory, follow
from ldf_fem.solver.error_control import Errors, estimate, optimiser_error, refined
from ldf_fem.solver.goals import Goal
from ldf_fem.solver.history import History
from ldf_fem.solver.indicators import steepest
from ldf_fem.solver.level import Level, Stationary
from ldf_fem.solver.levels import Levels
from ldf_fem.solver.newton import RAN_AWAY, Watcher
from ldf_fem.solver.planning import Plan, Planner
from ldf_fem.solver.series import Series
from ldf_fem.solver.settings import Settings
from ldf_fem.solver.solution import Solution, Summary
from ldf_fem.system import Workshop

_PATIENCE = 6  # the refinements that may pass without halving the error
_MOST_CONTINUATIONS = 2
_NEGLIGIBLE = 1e-16  # φ of a deviation from ρ̄ in the eighth digit, in the natural unit
_RESOLVED = 0.03  # the relative error at which a level is fit for the search
_NEARLY_FLAT = 0.03
_MOST_RESCUES = {1: 8, 2: 4, 3: 1}
_SECONDS_BETWEEN_SNAPSHOTS = 5.0


@dataclass(frozen=True)
class Snapshot:
    """All that is needed to go on: each branch's remainder, which knows its mesh and times."""

    floor: float
    remainders: list[Series]


class _Stage(NamedTuple):
    """The minima on one plan, with their errors and what is to follow.

    Attributes:
        reason: Why the errors stay above the tolerance, if they do and this stage is the last.
    """

    plan: Plan
    found: list[Stationary]
    errors: list[Errors]
    next_plan: Plan
    reason: str | None

    @property
    def is_last(self) -> bool:
        return self.next_plan == self.plan

    @property
    def relative_error(self) -> float:
        pairs = zip(self.errors, self.found, strict=True)
        return max(e.total / max(history.phi, 1e-300) for e, history in pairs)


def _no_help(errors: Errors) -> str:
    return f"refining has stopped helping; the largest error is from {errors.dominant}"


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
        self._workshop, self._settings, self._record = workshop, settings, record
        self._comm, self._planner = workshop.comm, Planner(workshop, settings, mesh)
        self._levels = Levels(self._planner, settings.tolerance)
        self._plan = self._planner.first_plan()
        self._starts: list[Series | None] = [None]
        if resume is not None:
            self._go_on_from(resume)

    def solve(self, goal: Goal, trajectory: Trajectory | None = None) -> Solution:
        """The lowest minimum that can be found, refined until it meets the tolerance."""
        found, summary = self._find(goal, trajectory)
        return Solution(summary, [History.of(self._levels.on(self._plan), h) for h in found])

    def step(self, goal: Goal) -> Summary:
        """`solve`, without the histories."""
        return self._find(goal, None)[1]

    def _find(self, goal: Goal, trajectory: Trajectory | None) -> tuple[list[Stationary], Summary]:
        self._levels.goal, errors, reason = goal, None, None
        self._continuations = 0
        found = self._descend(trajectory)
        if self._settings.tolerance is None:
            found = self._explore(found, search=True)
        else:
            _, found, errors, _, reason = self._control_error(found, self._settings.tolerance)
        return found, self._summary(found, errors, reason)

    def _control_error(self, found: list[Stationary], tolerance: float) -> _Stage:
        """Refine until the minima are within the tolerance; failing that, the best stage."""
        stages: list[_Stage] = []
        softest = None  # the lowest curvature, once there has been a search
        while True:
            stage = self._assess(found, tolerance)
            self._report(found[0], stage.errors[0])
            is_due = softest is None and self._may_branch and stage.relative_error < _RESOLVED
            if is_due or stage.is_last:
                # Beside a soft minimum, a finer level may have a branch that the first lacked.
                stage = self._examine(stage, tolerance, softest is None or softest < _NEARLY_FLAT)
                softest = min(abs(history.curvature or 0) for history in stage.found)
                stages = [past for past in stages if len(past.found) == len(stage.found)]
            if stage.is_last:
                return stage
            stages.append(stage)
            errors = [past.relative_error for past in stages]
            has_stalled = (
                len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 2
            )
            if has_stalled or self._continuations > _MOST_CONTINUATIONS:
                break
            self._plan = stage.next_plan
            try:
                found = self._descend()
            except SolverError:
                break
            if found[0].descent.failure:
                break
        best = min(stages, key=lambda past: past.relative_error)
        self._plan = best.plan
        best = self._examine(best, tolerance, search=softest is None)
        return best._replace(
            reason=_no_help(best.errors[0])
            if best.relative_error > tolerance / (1 + tolerance)
            else None
        )

    def _examine(self, stage: _Stage, tolerance: float, search: bool) -> _Stage:
        """The stage after checking its minima, and perhaps looking for others."""
        found = self._explore(stage.found, search)
        is_same = [h.phi for h in found] == [h.phi for h in stage.found]
        return self._assess(found, tolerance, stage.errors if is_same else None)

    def _assess(
        self, found: list[Stationary], tolerance: float, errors: list[Errors] | None = None
    ) -> _Stage:
        """Estimate the errors, unless they are known, and choose the plan to go on with."""
        plan, errors = self._plan, errors or estimate(self._plan, self._levels, found)
        for error, history in zip(errors, found, strict=True):
            error.sources["optimiser"] = optimiser_error(history)
        if self._is_negligible(abs(found[0].phi) + errors[0].total):
            return _Stage(plan, found, errors, plan, None)
        allowed = [max(history.phi, 1e-300) * tolerance / (1 + tolerance) for history in found]
        is_short = any(e.total > a for e, a in zip(errors, allowed, strict=True))
        # Refining below the errors that refinement can't touch would only burn the budget.
        reachable = [
            max(a, 2 * e.irreducible, 1e-9 * e.total) for e, a in zip(errors, allowed, strict=True)
        ]
        finer = refined(self._planner, plan, errors, reachable, max(tolerance, 1e-6))
        # The history alone may take only a small part of the budget.
        reason = self._planner.objection(finer, 1.0 if is_short else 0.05)
        if finer == plan:
            reason = _no_help(errors[0])
        return _Stage(plan, found, errors, plan if reason else finer, reason if is_short else None)

    def _is_negligible(self, phi: float) -> bool:
        return phi <= _NEGLIGIBLE * self._natural_scale

    @property
    def _may_branch(self) -> bool:
        return self._settings.search and not self._workshop.has_one_minimum

    def _descend(self, trajectory: Trajectory | None = None) -> list[Stationary]:
        """Minimise from each start; if all fail, on a finer mesh, and then by continuation."""
        for refinements_left in range(_MOST_RESCUES[self._plan.mesh.dimension], -1, -1):
            found = [self._from_start(index, trajectory) for index in range(len(self._starts))]
            failures = {history.descent.failure for history in found}
            if None in failures or (self._plan.is_steep and failures != {RAN_AWAY}):
                break
            if not (refinements_left and self._settings.tolerance and self._refine_steep(found[0])):
                break
        level = self._levels.on(self._plan)
        self._natural_scale = level.unknowns.equilibrium.scale
        if all(history.descent.failure for history in found):
            report(self._comm, f"  Newton's method stopped ({found[0].descent.failure})")
            self._continuations += 1
            found.insert(0, level.settle(follow(level, level.goal.partway, longest_step=1 / 4)))
        # A descent that has failed by running away is lower than any true minimum.
        found = [history for history in found if history.descent.failure != RAN_AWAY]
        if not found:
            raise SolverError("the history is too steep for every mesh that was tried")
        found = distinct(level, [h for h in found if not h.descent.failure] or found)
        self._starts = [history.remainder for history in found]
        self._snapshot()
        return found

    def _from_start(self, index: int, trajectory: Trajectory | None) -> Stationary:
        level, start = self._levels.on(self._plan), self._starts[index]
        if trajectory and start is None:
            return level.settle(follow(level, trajectory, longest_step=1 / 8))
        self._last_snapshot = time.perf_counter()
        return level.settle(level.descend(level.start(start), watch=self._watcher(level, index)))

    def _refine_steep(self, failed: Stationary) -> bool:
        """Lay layers along the reservoirs, or else refine where the history is steepest."""
        plan, base = self._plan, self._plan.base
        if plan.is_steep:
            steep = steepest(self._levels.on(plan), failed)
            base = refine(base, plan.on_base(steep.cells) > 0)
            plan = replace(plan, grid=plan.grid.split(steep.intervals))
        plan = self._planner.with_base(replace(plan, is_steep=True), base)
        if self._planner.objection(plan):
            return False
        report(self._comm, f"  {failed.descent.failure}: refining")
        self._plan = plan
        return True

    def _go_on_from(self, snapshot: Snapshot) -> None:
        latest, self._starts = snapshot.remainders[0], [*snapshot.remainders]
        self._plan = replace(self._plan, grid=latest.grid, floor=snapshot.floor)
        if self._plan.mesh is self._plan.base:  # else the snapshot's mesh has layers in it
            plan = replace(self._plan, degree=latest.nodes.degree)
            self._plan = self._planner.with_base(plan, latest.nodes.mesh)

    def _explore(self, found: list[Stationary], search: bool) -> list[Stationary]:
        search = search and self._may_branch and not self._is_negligible(found[0].phi)
        thorough = not self._workshop.has_one_minimum
        found = explore(self._levels.on(self._plan), found, thorough=thorough, search=search)
        self._starts = [history.remainder for history in found]
        return found

    def _watcher(self, level: Level, index: int) -> Watcher:
        def watch(x: np.ndarray) -> bool:
            waited = time.perf_counter() - self._last_snapshot
            if self._comm.bcast(waited > _SECONDS_BETWEEN_SNAPSHOTS):
                report(self._comm, "  minimising")
                self._snapshot({index: level.remainder(x)})
            return False

        return watch

    def _snapshot(self, latest: dict[int, Series] | None = None) -> None:
        remainders = [(latest or {}).get(i, start) for i, start in enumerate(self._starts)]
        is_whole = all(
            r and r.grid == self._plan.grid and r.nodes.mesh is self._plan.mesh for r in remainders
        )
        if self._record and is_whole:
            self._record(Snapshot(self._plan.floor, [r for r in remainders if r]))
        self._last_snapshot = time.perf_counter()

    def _report(self, found: Stationary, errors: Errors | None) -> None:
        size = f"{found.remainder.nodes.count} unknowns × {self._plan.grid.slices} slices"
        error = f" ± {errors.total:.1e}, mostly from {errors.dominant}" if errors else ""
        report(self._comm, f"{size}: φ = {found.phi:.10g}{error}")

    def _summary(
        self, found: list[Stationary], errors: list[Errors] | None, reason: str | None
    ) -> Summary:
        level, best = self._levels.on(self._plan), found[0]
        is_minimum = best.curvature is not None and bool(best.curvature > -FLAT)
        if best.descent.failure:
            reason = f"the minimiser stopped short ({best.descent.failure})"
        elif not is_minimum:
            reason = "the lowest history found is not confirmed as a minimum"
        if errors is None:
            self._report(best, None)
        summary = Summary(
            phi=max(float(best.phi), 0.0),
            error_estimate=errors[0].total if errors else None,
            converged=reason is None,
            is_minimum=is_minimum and not best.descent.failure,
            minima=[max(float(history.phi), 0.0) for history in found],
            local_equilibrium=float(best.ending.free_energy),
            dofs=level.action.state.nodes.count,
            slices=self._plan.grid.slices,
            newton_iterations=best.descent.newton_iterations,
            krylov_iterations=best.descent.krylov_iterations,
            ranks=self._comm.size,
            seconds=0.0,
            reason=reason,
            error_sources={k: float(v) for k, v in errors[0].sources.items()} if errors else None,
        )
        figures: dict[str, Any] = {name: float(x) for name, x in best.ending.figures.items()}
        return replace(summary, **figures)
