"""Carries the branches of a study from plan to plan, and from goal to goal."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.domain.refinement import refine
from ldf_fem.errors import SolverError
from ldf_fem.progress import report
from ldf_fem.solver.branches import distinct
from ldf_fem.solver.continuation import Trajectory, follow
from ldf_fem.solver.indicators import steepest
from ldf_fem.solver.level import Level, Stationary
from ldf_fem.solver.levels import Levels
from ldf_fem.solver.newton import RAN_AWAY
from ldf_fem.solver.planning import Planner
from ldf_fem.solver.series import Series

_MOST_RESCUES = {1: 8, 2: 4, 3: 1}
_ADRIFT = 0.02  # a descent that ends with this relative decrement is on its way to running away
_SECONDS_BETWEEN_SNAPSHOTS = 5.0


class LostBranchError(SolverError):
    """A history that might be the lowest could not be found on the present plan."""


@dataclass(frozen=True)
class Snapshot:
    """All that is needed to go on: each branch's remainder, which knows its mesh and times."""

    floor: float
    remainders: list[Series]


class Tracker:
    """Every method is collective.

    Args:
        may_refine: Whether a descent that fails may be tried again on a finer plan.
        record: Called with snapshots from time to time.

    Attributes:
        plan: The present plan.
        starts: Each branch's remainder, the lowest first; None for the reversed relaxation.
        continuations: How often Newton's method has needed continuation.
    """

    def __init__(
        self,
        planner: Planner,
        levels: Levels,
        may_refine: bool,
        record: Callable[[Snapshot], None] | None,
    ) -> None:
        self._planner, self._levels, self._record = planner, levels, record
        self._comm = planner.workshop.comm
        self._rescues = may_refine * _MOST_RESCUES[planner.workshop.domain.dimension]
        self.plan = planner.first_plan()
        self.starts: Sequence[Series | None] = [None]
        self.continuations = 0

    @property
    def level(self) -> Level:
        return self._levels.on(self.plan)

    def resume(self, snapshot: Snapshot) -> None:
        latest, self.starts = snapshot.remainders[0], snapshot.remainders
        self.plan = replace(self.plan, grid=latest.grid, floor=snapshot.floor)
        # Layers can't be refined, so a snapshot that has them serves only as a start.
        mesh = latest.nodes.mesh
        has_layers = np.any(mesh.volumes < 1e-3 * mesh.diameters**mesh.dimension)
        if self.plan.mesh is self.plan.base and not has_layers:
            self.plan = self._planner.with_base(
                replace(self.plan, degree=latest.nodes.degree), mesh
            )

    def descend(self, needed: int = 0, trajectory: Trajectory | None = None) -> list[Stationary]:
        """Minimise from each start; failing that on a finer plan, and then by continuation.

        Args:
            needed: How many of the first branches must survive.

        Raises:
            LostBranchError: If one of those is lost, or no history is found at all.
        """
        for rescues_left in range(self._rescues, -1, -1):
            found = [self._from_start(index, trajectory) for index in range(len(self.starts))]
            failed = [history for history in found[: max(needed, 1)] if history.descent.failure]
            if not (failed and rescues_left and self._rescue(failed[0])):
                break
        if failed and needed and len(found) > 1:
            raise LostBranchError(f"a low branch was lost: {failed[0].descent.failure}")
        level = self.level
        if failed:
            report(self._comm, f"  Newton's method stopped ({failed[0].descent.failure})")
            self.continuations += 1
            found.append(level.settle(follow(level, level.goal.partway, longest_step=1 / 4)))
        found = [history for history in found if history.descent.failure != RAN_AWAY]
        if not found:
            raise LostBranchError("the history is too steep for every mesh that was tried")
        found = self.keep(distinct(level, [h for h in found if not h.descent.failure] or found))
        self._snapshot(self.starts)
        return found

    def keep(self, found: list[Stationary]) -> list[Stationary]:
        """Go on from these histories."""
        self.starts = [history.remainder for history in found]
        return found

    def _from_start(self, index: int, trajectory: Trajectory | None) -> Stationary:
        level, start = self.level, self.starts[index]
        if trajectory and start is None:
            return level.settle(follow(level, trajectory, longest_step=1 / 8))
        last_snapshot = time.perf_counter()

        def watch(x: np.ndarray) -> bool:
            nonlocal last_snapshot
            if self._comm.bcast(time.perf_counter() - last_snapshot > _SECONDS_BETWEEN_SNAPSHOTS):
                report(self._comm, "  minimising")
                if len(self.starts) == 1:  # the other branches are still on the last plan
                    self._snapshot([level.remainder(x)])
                last_snapshot = time.perf_counter()
            return False

        return level.settle(level.descend(level.start(start), watch=watch))

    def _rescue(self, failed: Stationary) -> bool:
        """Lay layers along the reservoirs, or else refine where a history ran away."""
        plan, base = self.plan, self.plan.base
        if plan.is_steep:
            if failed.descent.decrement < _ADRIFT * self.level.unknowns.scale:
                return False
            steep = steepest(self.level, failed)
            base = refine(base, plan.on_base(steep.cells) > 0)
            plan = replace(plan, grid=plan.grid.split(steep.intervals))
        plan = self._planner.with_base(replace(plan, is_steep=True), base)
        if self._planner.objection(plan):
            return False
        report(self._comm, f"  {failed.descent.failure}: refining")
        self.plan = plan
        return True

    def _snapshot(self, remainders: Sequence[Series | None]) -> None:
        if self._record:
            self._record(Snapshot(self.plan.floor, [series for series in remainders if series]))
