"""The step "solve": carries each branch to a plan."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldf_fem.control.hierarchy import Hierarchy, Plan
from ldf_fem.deadline import has_passed
from ldf_fem.errors import SolverError
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.continuation import follow
from ldf_fem.minimise.level import Level
from ldf_fem.minimise.newton import UNRESOLVED, Watcher
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.minimise.search import capture, distinct
from ldf_fem.progress import report
from ldf_fem.results.series import Guess

type Recorder = Callable[[list[Guess]], None]

_SECONDS_BETWEEN_SNAPSHOTS = 5.0
_INSET_STEP = 4.0


@dataclass(frozen=True)
class Stage:
    """A question's branches on one plan, the lowest first."""

    hierarchy: Hierarchy
    question: Question
    plan: Plan
    branches: list[Branch]

    @property
    def finished(self) -> list[Branch]:
        """The branches whose descents ended well; failing any, the lowest."""
        return [b for b in self.branches if not b.descent.failure] or self.branches[:1]

    def level(self, **changes: object) -> Level:
        """The question on this plan, or on one with these changes."""
        return self.hierarchy.level(self.question, replace(self.plan, **changes))  # type: ignore[arg-type]

    def asking(self, question: Question) -> "Stage":
        """Another question on this plan, with no branches yet."""
        return replace(self, question=question, branches=[])


def descend(
    stage: Stage,
    starts: Sequence[Guess | None],
    record: Recorder | None,
    *,
    trajectory: Trajectory | None = None,
    deadline: float | None = None,
) -> Stage:
    """Minimise from each start. A descent that fails stays as a branch, to go on from. Collective.

    Args:
        starts: A guess for each branch; None for the reversed relaxation.
        deadline: When to stop with whatever history there is.
    """
    level = stage.level()
    # With several branches, the others would still be on the last plan.
    watch = _watcher(level, record if len(starts) == 1 else None, deadline)
    found: list[Branch] = []
    for start in starts:
        is_known = capture(level, [branch for branch in found if not branch.descent.failure])
        is_stray = start is not None and start.is_stray
        branch = _from_start(level, start, trajectory, is_known if is_stray else watch)
        if not (is_stray and is_known(branch.descent.x)):
            found.append(branch)
    failure, is_fixed = found[0].descent.failure, not stage.hierarchy.settings.tolerance
    if failure and is_fixed and not has_passed(deadline, level.comm):
        report(level.comm, f"  Newton's method stopped ({failure})")
        found = [level.settle(follow(level, stage.question.partway, 1 / 4, watch)), *found[1:]]
        if found[0].descent.failure == UNRESOLVED:
            raise SolverError("the history is too steep for this discretisation")
    found = distinct(level, found)
    if record:
        record([branch.guess for branch in found])
    return replace(stage, branches=found)


def advance(stage: Stage, plan: Plan, record: Recorder | None) -> Stage:
    """The branches on a finer plan. Collective.

    Reservoirs approach a bound by small steps, since a history that hugs it would be carried over.
    """
    steps = (
        np.ceil(np.log(stage.plan.inset / plan.inset) / np.log(_INSET_STEP)) if plan.inset else 0
    )
    for remaining in np.arange(max(steps, 1))[::-1]:
        midway = replace(plan, inset=plan.inset * _INSET_STEP**remaining)
        guesses = [branch.guess for branch in stage.branches]
        stage = descend(replace(stage, plan=midway), guesses, None if remaining else record)
        if stage.branches[0].descent.failure:
            break
    return stage


def _from_start(
    level: Level, start: Guess | None, trajectory: Trajectory | None, watch: Watcher
) -> Branch:
    if trajectory and start is None:
        return level.settle(follow(level, trajectory, 1 / 8, watch))
    descent = level.descend(level.start(start), watch=watch)
    if start and not np.isfinite(descent.value):
        descent = level.descend(level.start(None), watch=watch)
    if not np.isfinite(descent.value):  # as when linear response to a bias overshoots the range
        descent = follow(level, level.question.partway, 1 / 4, watch)
    if not np.isfinite(descent.value):
        raise SolverError("the action is not finite, even for the first guess at the history")
    branch = level.settle(descent)
    if start and branch.descent.failure and not branch.price < level.unknowns.scale / 10:
        branch.guess = start  # it has gone far out of the range, from where there is no way back
    return branch


def _watcher(level: Level, record: Recorder | None, deadline: float | None) -> Watcher:
    """Shows that a long descent is alive, saves it now and then, and ends it at the deadline."""
    last = time.perf_counter()

    def watch(x: np.ndarray) -> bool:
        nonlocal last
        if has_passed(last + _SECONDS_BETWEEN_SNAPSHOTS, level.comm):
            report(level.comm, "  minimising")
            if record:
                record([level.guess(x)])
            last = time.perf_counter()
        return has_passed(deadline, level.comm)

    return watch
