"""The step "solve": carries each branch to a plan, and rescues a descent that fails."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.control.hierarchy import Hierarchy, Plan
from ldf_fem.control.indicators import steepest
from ldf_fem.errors import SolverError
from ldf_fem.mesh.refinement import refine
from ldf_fem.minimise.continuation import follow
from ldf_fem.minimise.level import Branch, Level
from ldf_fem.minimise.newton import RAN_AWAY, Watcher
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.minimise.search import distinct
from ldf_fem.progress import report
from ldf_fem.results.series import Series, Snapshot

type Recorder = Callable[[Snapshot], None]

_MOST_RESCUES = {1: 8, 2: 4, 3: 1}
_ADRIFT = 0.02  # a descent that ends with this relative decrement is on its way to running away
_SECONDS_BETWEEN_SNAPSHOTS = 5.0


class LostBranchError(SolverError):
    """A history that might be the lowest could not be found on the present plan."""


@dataclass(frozen=True)
class Stage:
    """A question's branches on one plan, the lowest first.

    Attributes:
        was_continued: Whether Newton's method needed continuation to find them.
    """

    hierarchy: Hierarchy
    question: Question
    plan: Plan
    branches: list[Branch]
    was_continued: bool = False

    def level(self, **changes: object) -> Level:
        """The question on this plan, or on one with these changes."""
        return self.hierarchy.level(self.question, replace(self.plan, **changes))  # type: ignore[arg-type]


def descend(
    stage: Stage,
    starts: Sequence[Series | None],
    record: Recorder | None,
    *,
    needed: int = 0,
    trajectory: Trajectory | None = None,
) -> Stage:
    """Minimise from each start; failing that on a finer plan, and then by continuation. Collective.

    Args:
        starts: Each branch's remainder; None for the reversed relaxation.
        needed: How many of the first branches must survive.

    Raises:
        LostBranchError: If one of those is lost, or no history is found at all.
    """
    rescues = _MOST_RESCUES[stage.plan.mesh.dimension] if stage.hierarchy.settings.tolerance else 0
    for rescues_left in range(rescues, -1, -1):
        # With several branches, the others would still be on the last plan.
        watch = _watcher(stage, record if len(starts) == 1 else None)
        found = [_from_start(stage.level(), start, trajectory, watch) for start in starts]
        failed = [branch for branch in found[: max(needed, 1)] if branch.descent.failure]
        if not (failed and rescues_left and (plan := _rescue(stage, failed[0]))):
            break
        stage = replace(stage, plan=plan)
    if failed and needed and len(found) > 1:
        raise LostBranchError(f"a low branch was lost: {failed[0].descent.failure}")
    level = stage.level()
    if failed:
        report(level.comm, f"  Newton's method stopped ({failed[0].descent.failure})")
        found.append(level.settle(follow(level, stage.question.partway, longest_step=1 / 4)))
    found = [branch for branch in found if branch.descent.failure != RAN_AWAY]
    if not found:
        raise LostBranchError("the history is too steep for every mesh that was tried")
    found = distinct(level, [branch for branch in found if not branch.descent.failure] or found)
    if record:
        record(Snapshot(stage.plan.floor, [branch.remainder for branch in found]))
    return replace(stage, branches=found, was_continued=bool(failed))


def _from_start(
    level: Level, start: Series | None, trajectory: Trajectory | None, watch: Watcher
) -> Branch:
    if trajectory and start is None:
        return level.settle(follow(level, trajectory, longest_step=1 / 8))
    return level.settle(level.descend(level.start(start), watch=watch))


def _watcher(stage: Stage, record: Recorder | None) -> Watcher:
    """Shows that a long descent is alive, and saves it now and then."""
    comm, last = stage.hierarchy.system.comm, time.perf_counter()

    def watch(x: np.ndarray) -> bool:
        nonlocal last
        if comm.bcast(time.perf_counter() - last > _SECONDS_BETWEEN_SNAPSHOTS):
            report(comm, "  minimising")
            if record:
                record(Snapshot(stage.plan.floor, [stage.level().remainder(x)]))
            last = time.perf_counter()
        return False

    return watch


def _rescue(stage: Stage, failed: Branch) -> Plan | None:
    """The plan with layers along the reservoirs, or else refined where a history ran away."""
    plan, base, level = stage.plan, stage.plan.base, stage.level()
    if plan.is_steep:
        if failed.descent.decrement < _ADRIFT * level.unknowns.scale:
            return None
        cells, intervals = steepest(level, failed)
        base = refine(base, plan.on_base(cells) > 0)
        plan = replace(plan, grid=plan.grid.split(np.flatnonzero(intervals)))
    plan = stage.hierarchy.with_base(replace(plan, is_steep=True), base)
    if stage.hierarchy.objection(plan):
        return None
    report(level.comm, f"  {failed.descent.failure}: refining")
    return plan
