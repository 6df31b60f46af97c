"""The one loop of error control: solve, estimate, refine."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ldf_fem import deadline
from ldf_fem.control.descent import Recorder, Stage, advance, descend
from ldf_fem.control.errors import Errors, estimate, refine, unmeasured
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.verdict import Round, is_nothing, meets, negligible, summary
from ldf_fem.errors import SolverError
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.minimise.search import explore
from ldf_fem.progress import report, status, warn
from ldf_fem.results.series import Guess
from ldf_fem.results.solution import Summary

_PATIENCE = 8  # the refinements that may pass without halving the error
_PATIENT_SECONDS = 20.0  # after this long without halving it, and as long as before, two may
_MOST_RESCUES = 2  # finer plans that are made for the sake of the search's unfinished descents
_RESOLVED = 0.02  # the relative error at which a level is fit for the search
MISHAPS = (deadline.OutOfTimeError, SolverError, PETSc.Error, np.linalg.LinAlgError)


class Solver:
    """Answers one question after another, each starting where the last ended. Collective.

    Args:
        record: Called with each branch's guess from time to time.
        started: The moment from which `max_seconds` counts, if not now.
    """

    def __init__(
        self, hierarchy: Hierarchy, record: Recorder | None = None, started: float | None = None
    ) -> None:
        system, settings = hierarchy.system, hierarchy.settings
        self._comm, self._tolerance, self._record = system.comm, settings.tolerance or 0.0, record
        seconds = settings.max_seconds
        self.deadline = (started or time.perf_counter()) + seconds if seconds else None
        # Equilibrium and a zero range settle how a profile arises, but not how a current does.
        is_endless = hierarchy.frame.is_endless
        self.may_branch = not (system.has_one_minimum if is_endless else system.model.is_convex)
        self._may_search = settings.search and self.may_branch
        self.hierarchy, self._plan = hierarchy, hierarchy.first_plan()
        self._starts: Sequence[Guess | None] = [None]
        self._distrust = 1.0
        self._before: Sequence[Guess | None] = self._starts

    def resume(self, guesses: list[Guess]) -> None:
        """Start where an earlier run had come to."""
        latest, self._starts = guesses[0].remainder, guesses
        plan, mesh = replace(self._plan, grid=latest.grid), latest.nodes.mesh
        # Layers can't be refined, so a snapshot that has them serves only as a start.
        has_layers = np.any(mesh.volumes < 1e-3 * mesh.diameters**mesh.dimension)
        if plan.mesh is plan.base and not has_layers:
            plan = self.hierarchy.with_base(replace(plan, degree=latest.nodes.degree), mesh)
        self._plan = plan

    def extrapolate(self) -> None:
        """Expect the next answer as far beyond the last as that was beyond the one before."""
        before, self._before = self._before, self._starts
        match [*self._starts, *before]:
            case [Guess(now) as latest, Guess(then)] if (now.nodes, now.grid) == (
                then.nodes,
                then.grid,
            ):
                ahead = replace(now, rows=2 * now.rows - then.rows)
                self._starts = [replace(latest, remainder=ahead)]

    def answer(self, question: Question, path: Trajectory | None = None) -> tuple[Stage, Summary]:
        """The minima that can be found, refined until they meet the tolerance."""
        stage = Stage(self.hierarchy, question, self._plan, [])
        stage = descend(stage, self._starts, self._record, trajectory=path, deadline=self.deadline)
        self._zero = negligible(stage)
        self._softest: float | None = None  # the lowest curvature, once there has been a search
        self._rescues, self._has_given_up = 0, False
        rounds = [Round(stage, unmeasured(stage) if self._tolerance else [])]
        try:
            with deadline.enforced(self.deadline):
                last = self._converge(rounds) if self._tolerance else self._examine(rounds[0])
        except MISHAPS as mishap:
            last = _best(rounds)._replace(obstacle=self.in_words(mishap))
        if not self._tolerance:
            report(self._comm, str(last))
        self._plan, self._starts = last.stage.plan, [b.guess for b in last.stage.finished]
        search = "off" if self.may_branch else "needless"
        if self._may_search:
            search = "unfinished" if self._softest is None else "done"
        found = summary(last, search, not self.may_branch, self._zero)
        if self._has_given_up:
            warn(self._comm, "the search gave up some higher histories that it could not resolve")
        return last.stage, replace(found, search="unfinished") if self._has_given_up else found

    def _converge(self, rounds: list[Round]) -> Round:
        """Refine until the minima are within the tolerance; failing that, the best round."""
        stage, clock = rounds[0].stage, [time.perf_counter()]
        while True:
            now = self._refine(stage, self._estimate(stage, rounds[-1]))
            report(self._comm, str(now))
            status(
                self._comm,
                phase="minimising",
                error=f"error {now.error:.1e} of {self._tolerance:g}",
            )
            rounds.append(now)
            is_due = self._may_search and self._softest is None and now.blur < _RESOLVED
            if is_due or now.finer is None or (self.may_branch and _looks_like_a_saddle(rounds)):
                rounds[-1] = now = self._examine(now)
            if now.finer is None:
                return now
            clock.append(time.perf_counter())
            if self._comm.bcast(_has_stalled(rounds, clock, self.deadline is None)):
                return self._examine(_best(rounds))
            stage = self._pruned(advance(now.stage, now.finer, self._record))

    def _pruned(self, stage: Stage) -> Stage:
        """Without the descents that finer plans have not let finish, if they are no lower."""
        best, finished = stage.branches[0], stage.finished
        self._rescues += len(finished) < len(stage.branches) and not best.descent.failure
        if self._rescues < _MOST_RESCUES or best.descent.failure:
            return stage
        kept = [b for b in stage.branches if not b.descent.failure or b.cost < best.cost]
        self._has_given_up |= len(kept) < len(stage.branches)
        return replace(stage, branches=kept)

    def _estimate(self, stage: Stage, last: Round) -> list[Errors]:
        """The errors, all raised for good if they show that the last round's were too low."""
        status(self._comm, phase="estimating the error")
        errors = estimate(stage, self._distrust)
        if (factor := last.errors[0].understatement(errors[0])) > 1:
            report(self._comm, "  this contradicts the last estimate, so all count for more")
            self._distrust *= factor
        return [replace(its, distrust=self._distrust) for its in errors]

    def _refine(self, stage: Stage, errors: list[Errors]) -> Round:
        """The round, with the plan to go on with if one is needed and allowed."""
        if is_nothing(errors[0], stage, self._zero):
            return Round(stage, errors)
        finer = refine(stage, errors, self._tolerance)
        if finer == stage.plan and not any(b.descent.failure for b in stage.branches):
            return Round(stage, errors)
        # The history alone may take only a small part of the budget.
        obstacle = self.hierarchy.objection(finer, 0.05 if meets(errors, self._tolerance) else 1.0)
        return Round(stage, errors, None if obstacle else finer, obstacle)

    def _examine(self, now: Round) -> Round:
        """The round after checking its minima, and looking for others if that is still due."""
        # A lone stationary point is the minimum; an eigenvalue would tell nothing new.
        if not self.may_branch and now.stage.branches[0].descent.was_easy:
            return now
        status(self._comm, phase="checking the minima")
        level, branches = now.stage.level(), now.stage.branches
        may_search = self._may_search and branches[0].size > self._zero
        found = explore(level, branches, self.may_branch, may_search, self._softest)
        stage = replace(now.stage, branches=found)
        if curvatures := [abs(b.curvature) for b in found if b.curvature is not None]:
            self._softest = min(curvatures)
        if not self._tolerance:
            return Round(stage, [])
        return self._refine(stage, estimate(stage, self._distrust, now.errors))

    def in_words(self, mishap: Exception) -> str:
        if isinstance(mishap, deadline.OutOfTimeError):
            return f"max_seconds = {self.hierarchy.settings.max_seconds:g} has passed"
        return f"a later step failed: {str(mishap).splitlines()[0]}"


def _best(rounds: list[Round]) -> Round:
    """The round with the least error, of those that know all that is known of lower branches."""
    if not rounds[-1].errors:
        return rounds[-1]
    ceiling = min(errors.branch.limit + errors.total for now in rounds for errors in now.errors)
    fit = [now for now in rounds if any(e.branch.limit - e.total <= ceiling for e in now.errors)]
    return min(reversed(fit), key=lambda now: min(errors.total for errors in now.errors))


def _looks_like_a_saddle(rounds: list[Round]) -> bool:
    """Whether refining left a large estimate unfulfilled: the richer solves may have slid off."""
    before, now = (its.errors[0] for its in rounds[-2:])
    is_unmoved = abs(now.branch.cost - before.branch.cost) < 1e-3 * now.total
    is_large = now.total > max(_RESOLVED * now.branch.size, before.total / 2)
    return len(rounds) > 2 and is_unmoved and is_large and not now.branch.descent.failure


def _has_stalled(rounds: list[Round], clock: list[float], minds_time: bool) -> bool:
    """Whether the error has long failed to halve. A new branch starts the count afresh."""
    mark = 0
    for number, now in enumerate(rounds):
        then = rounds[mark]
        if now.error < then.error / 2 or len(now.stage.branches) > len(then.stage.branches):
            mark = number
    idle, seconds = len(rounds) - 1 - mark, clock[-1] - clock[mark]
    is_slow = minds_time and seconds > max(_PATIENT_SECONDS, clock[mark] - clock[0])
    return idle >= _PATIENCE or (idle >= 2 and is_slow)
