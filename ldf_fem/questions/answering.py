"""A question's whole answer: the loop's, with what each kind of question adds to it."""

from dataclasses import dataclass, replace

from ldf_fem import deadline
from ldf_fem.control.descent import Stage
from ldf_fem.control.loop import MISHAPS, Solver
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.questions import phases
from ldf_fem.questions.current import CurrentQuestion
from ldf_fem.questions.limits import natural_bias
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.start import ProfileFromStart
from ldf_fem.results.solution import Solution, Summary

_OSCILLATES = (
    "the steady profile is unstable against oscillation in time, so the additivity principle "
    "fails: the true rate function is lower, and the true generating function higher"
)


@dataclass(frozen=True)
class Answer:
    """The last stage and its numbers, with the mean evolution if there is a start."""

    stage: Stage
    summary: Summary
    is_biased: bool
    undisturbed: Branch | None = None

    def solution(self) -> Solution:
        """The answer as plain data. Collective."""
        level = self.stage.level()
        mean = replace(level.history(self.undisturbed), phi=0.0) if self.undisturbed else None
        histories = [
            replace(level.history(branch), phi=phi, undisturbed=mean)
            for branch, phi in zip(self.stage.finished, self.summary.minima, strict=True)
        ]
        return Solution(self.summary, histories, self.is_biased)


def answer(
    solver: Solver, question: Question, path: Trajectory | None = None, with_mean: bool = True
) -> Answer:
    """Collective."""
    if isinstance(question, QuantityQuestion) and question.demand.bias == 0:
        return _unbiased(solver, question)
    stage, summary = solver.answer(question, path)
    is_biased = stage.branches[0].ending.gain is not None
    if isinstance(question, CurrentQuestion) and solver.may_branch and summary.converged:
        try:
            with deadline.enforced(solver.deadline):
                if question.demand.bias is None and phases.has_rival(stage, question):
                    stage, summary = phases.coexistence(stage, question, summary)
                reason = _OSCILLATES if phases.oscillates(stage, question) else None
        except MISHAPS as mishap:
            reason = f"the profile's stability is unchecked, since {solver.in_words(mishap)}"
        if reason:
            summary = replace(summary, converged=False, is_minimum=False, reason=reason)
    if not (question.frame.duration and with_mean):
        return Answer(stage, summary, is_biased)
    mean = undisturbed(stage)
    if summary.observable_value is not None and not mean.descent.failure:
        summary = replace(summary, observable_mean=float(mean.ending.figures["observable_value"]))
    return Answer(stage, summary, is_biased, mean)


def undisturbed(stage: Stage) -> Branch:
    """The mean evolution on a stage's plan. Collective."""
    question = (
        stage.question.mean if isinstance(stage.question, ProfileFromStart) else stage.question
    )
    assert isinstance(question, QuantityQuestion)
    grid = replace(stage.plan.grid, is_open=stage.plan.grid.is_unsplit)
    level = stage.asking(question.demanding(bias=0.0)).level(grid=grid)
    level.unknowns.settle_for(max(stage.branches[0].size, 1e-6 * level.action.equilibrium.scale))
    return level.settle(level.descend(level.start(None)))


def _unbiased(solver: Solver, question: QuantityQuestion) -> Answer:
    """With no bias nothing has an error but the mean, for which a small one finds the plan."""
    small = natural_bias(solver.hierarchy.system, question) / 10
    stage, summary = solver.answer(question.demanding(bias=small))
    branch = undisturbed(stage)
    mean = float(branch.ending.figures["observable_value"])
    summary = replace(
        summary,
        phi=0.0,
        minima=[0.0],
        generating_function=0.0,
        error_estimate=summary.error_estimate and 0.0,
        error_sources=summary.error_sources and {},
        local_equilibrium=summary.local_equilibrium and 0.0,
        observable_mean=mean,
        observable_value=mean,
        slope=0.0,
    )
    return Answer(
        replace(stage, branches=[branch]),
        summary,
        True,
        branch if question.frame.duration else None,
    )
