"""From a goal to φ: minimise, look for other minima, estimate the error, refine, and repeat."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ldf_fem.action.action import Action
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.errors import SolverError
from ldf_fem.progress import report
from ldf_fem.solver.branches import FLAT, distinct, explore
from ldf_fem.solver.continuation import Trajectory, follow
from ldf_fem.solver.error_control import Errors, estimate, optimiser_error, refined
from ldf_fem.solver.goals import Goal
from ldf_fem.solver.history import History
from ldf_fem.solver.level import Level, Plan, Stationary
from ldf_fem.solver.newton import Watcher
from ldf_fem.solver.planning import Planner
from ldf_fem.solver.series import Series
from ldf_fem.solver.settings import Settings
from ldf_fem.solver.solution import Solution, Summary
from ldf_fem.system import Workshop

_MOST_REFINEMENTS = 30
_NEGLIGIBLE = 1e-16  # φ of a deviation from ρ̄ in the eighth digit, in the natural unit
_RESOLVED = 0.03  # the relative error at which a level is fit for the search
_NEARLY_FLAT = 0.03
_KEPT_BYTES = 4e8
_SECONDS_BETWEEN_SNAPSHOTS = 5.0


@dataclass(frozen=True)
class Snapshot:
    """All that is needed to go on: each branch's remainder, which knows its mesh and times."""

    floor: float
    remainders: list[Series]

    @property
    def plan(self) -> Plan:
        first = self.remainders[0]
        return Plan(first.nodes.mesh, first.nodes.degree, first.grid, self.floor)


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
        self._plan = resume.plan if resume else self._planner.first_plan()
        self._starts: list[Series | None] = [*resume.remainders] if resume else [None]
        self._levels: dict[Plan, Level] = {}
        self._last_snapshot = time.perf_counter()

        dimension, tolerance = workshop.domain.dimension, settings.tolerance
        self._accuracy = min(1e-3 * tolerance, 1e-7) if tolerance else 1e-11
        self._quadrature = (
            max(0.02 * tolerance, 1e-13) if tolerance else 10.0 ** (3 * dimension - 14)
        )

    def solve(self, goal: Goal, trajectory: Trajectory | None = None) -> Solution:
        """The lowest minimum that can be found, refined until it meets the tolerance."""
        found, summary = self._find(goal, trajectory)
        return Solution(summary, [History.of(self._level(self._plan), h) for h in found])

    def step(self, goal: Goal) -> Summary:
        """`solve`, without the histories."""
        return self._find(goal, None)[1]

    def _find(self, goal: Goal, trajectory: Trajectory | None) -> tuple[list[Stationary], Summary]:
        self._goal, errors, reason = goal, None, None
        found = self._descend(trajectory)
        if self._settings.tolerance is None:
            found = self._explore(found, search=True)
        else:
            found, errors, reason = self._control_error(found, self._settings.tolerance)
        return found, self._summary(found, errors, reason)

    def _control_error(
        self, found: list[Stationary], tolerance: float
    ) -> tuple[list[Stationary], list[Errors], str | None]:
        """The minima, their errors, and why those are above the tolerance if they are."""
        has_searched, softest, past = False, np.inf, []
        while True:
            errors = estimate(self._plan, self._level, found)
            past.append(errors[0].total)
            plan, reason = self._next_plan(found, errors, tolerance, past)
            self._report(found[0], errors[0])
            is_last = plan == self._plan
            is_resolved = errors[0].total < _RESOLVED * found[0].phi
            if is_last or (is_resolved and not has_searched and self._may_branch):
                # Beside a soft minimum, a finer level may have a branch that the first lacked.
                search = not has_searched or softest < _NEARLY_FLAT
                before, found = found, self._explore(found, search)
                softest = min(abs(history.curvature or 0) for history in found)
                has_searched = True
                if [h.phi for h in found] != [h.phi for h in before]:
                    errors = estimate(self._plan, self._level, found)
                for error, history in zip(errors, found, strict=True):
                    error.sources["optimiser"] = optimiser_error(history)
                plan, reason = self._next_plan(found, errors, tolerance, past)
            if plan == self._plan:
                return found, errors, reason
            self._plan, self._starts = plan, [history.remainder for history in found]
            found = self._descend()

    def _next_plan(
        self, found: list[Stationary], errors: list[Errors], tolerance: float, past: list[float]
    ) -> tuple[Plan, str | None]:
        """The plan to go on with, which is the present one at the end, and any shortfall."""
        negligible = _NEGLIGIBLE * self._level(self._plan).unknowns.equilibrium.scale
        if abs(found[0].phi) + errors[0].total <= negligible:
            return self._plan, None
        allowed = [abs(history.phi) * tolerance / (1 + tolerance) for history in found]
        is_short = any(e.total > a for e, a in zip(errors, allowed, strict=True))
        # Refining below the errors that refinement can't touch would only burn the budget.
        reachable = [max(a, 10 * e.irreducible) for e, a in zip(errors, allowed, strict=True)]
        plan = refined(self._workshop, self._plan, errors, reachable, max(tolerance, 1e-10))
        reason = self._planner.objection(plan, 1.0 if is_short else 0.1)
        has_stalled = len(past) > 6 and min(past[-6:]) > 0.5 * min(past[:-6])
        if plan == self._plan or has_stalled or len(past) > _MOST_REFINEMENTS:
            reason = f"refining no longer helps; the largest error is from {errors[0].dominant}"
        if reason is None:
            return plan, None
        return self._plan, reason if is_short else None

    @property
    def _may_branch(self) -> bool:
        return self._settings.search and not self._workshop.model.is_convex

    def _descend(self, trajectory: Trajectory | None = None) -> list[Stationary]:
        """Minimise from each start on the present plan, by continuation if need be."""
        level, found = self._level(self._plan), []
        self._last_snapshot = time.perf_counter()
        for index, start in enumerate(self._starts):
            if trajectory and start is None:
                descent = follow(level, trajectory, longest_step=1 / 8)
            else:
                descent = level.descend(level.start(start), watch=self._watcher(level, index))
            if descent.failure:
                report(self._comm, f"  Newton's method stopped ({descent.failure}): continuing")
                descent = follow(level, self._goal.partway, longest_step=1 / 4)
            if np.isfinite(descent.value):
                found.append(level.settle(descent))
        if not found:
            raise SolverError(f"the action has no finite value on this mesh ({descent.failure})")
        found = distinct(level, found)
        self._starts = [history.remainder for history in found]
        self._snapshot()
        return found

    def _explore(self, found: list[Stationary], search: bool) -> list[Stationary]:
        found = explore(self._level(self._plan), found, search and self._may_branch)
        self._starts = [history.remainder for history in found]
        return found

    def _level(self, plan: Plan) -> Level:
        """The present goal on a plan. Small levels are kept, for their factorisations."""
        level = self._levels.pop(plan, None)
        while self._levels and (
            len(self._levels) >= 3 or sum(map(self._planner.memory, self._levels)) > _KEPT_BYTES
        ):
            self._discard(next(iter(self._levels)))
        if level is None:
            state = self._workshop.steady_state(plan.mesh, plan.degree, self._planner.layout)
            action = Action(state, plan.grid, plan.floor)
            spacing = 2.0 if self._planner.memory(plan) < _KEPT_BYTES else 4.0
            parts = (action, Preconditioner(action, spacing), self._goal)
            level = Level(*parts, self._accuracy, self._quadrature)
        self._levels[plan] = level if level.goal is self._goal else level.aimed_at(self._goal)
        return self._levels[plan]

    def _discard(self, plan: Plan) -> None:
        state = self._levels.pop(plan).action.state
        if self._planner.memory(plan) > _KEPT_BYTES:
            state.forget_resolvents()
            gc.collect()
        PETSc.garbage_cleanup(self._planner.layout.space)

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
        level, best = self._level(self._plan), found[0]
        is_minimum = best.curvature is not None and bool(best.curvature > -FLAT)
        if best.descent.failure:
            reason = f"the minimiser stopped short ({best.descent.failure})"
        elif not is_minimum:
            reason = "the lowest history found is not confirmed as a minimum"
        if errors is None:
            self._report(best, None)
        summary = Summary(
            phi=max(best.phi, 0.0),
            error_estimate=errors[0].total if errors else None,
            converged=reason is None,
            is_minimum=is_minimum and not best.descent.failure,
            minima=[max(history.phi, 0.0) for history in found],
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
        return replace(summary, **{name: float(x) for name, x in best.ending.figures.items()})
