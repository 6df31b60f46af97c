"""How does φ grow along the straight line from what is typical?"""

from dataclasses import replace

import numpy as np

from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.loop import Solver
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.physics.system import System
from ldf_fem.progress import report, status
from ldf_fem.questions.answering import Answer, answer
from ldf_fem.questions.approximations import gaussian, variance
from ldf_fem.questions.observable import ObservableQuestion
from ldf_fem.questions.profile import ProfileQuestion
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.start import ProfileFromStart
from ldf_fem.questions.transitions import Step, transitions
from ldf_fem.results.solution import Scan, Summary
from ldf_fem.statement.settings import DEFAULT_TOLERANCE, Settings


def scan_line(system: System, question: Question, steps: int, settings: Settings) -> Scan:
    """The table of equal steps toward a question. Collective."""
    solver = Solver(Hierarchy(system, settings, question))
    status(system.comm, steps=steps, done=0)
    # From the far end, which shows at once whether the target is valid, and needs the finest grid.
    far = answer(solver, question)
    line, found = _line(system, question, far), [Step.of(far)]

    def solve(fraction: float) -> Step:
        return Step.of(answer(solver, line(fraction), with_mean=False))

    for done in range(1, steps + 1):
        report(system.comm, f"step {done} of {steps} is done")
        status(system.comm, done=done)
        solver.extrapolate()
        if done < steps:
            found.insert(0, solve(1 - done / steps))
    table = _tabulate([step.summary for step in found], far.summary.observable_mean)
    if table.value and isinstance(question, QuantityQuestion):
        offsets = np.subtract(table.value, table.value[0])
        if isinstance(question, ObservableQuestion) and question.demand.bias is None:
            parabola = gaussian(system, question, settings) * np.square(table.fraction)
        else:
            parabola = offsets**2 / (2 * variance(far.stage) or np.inf)
        table = replace(table, gaussian=parabola.tolist())
    if not (solver.may_branch and table.converged):
        return table
    at_rest = (far.summary.observable_mean or 0.0) * far.is_biased
    marks, reason = transitions(found, solve, at_rest, settings.tolerance or DEFAULT_TOLERANCE)
    return replace(table, transitions=marks, converged=reason is None, reason=reason)


def _line(system: System, question: Question, far: Answer) -> Trajectory:
    """After a start, what is typical is known only once the mean evolution is."""
    if far.undisturbed and isinstance(question, ProfileFromStart):
        typical = far.stage.level().history(far.undisturbed).fit_final()
        near = ProfileQuestion.of(system, typical, None)
        return lambda s: replace(question, final=near.towards(question.final, s))
    if far.undisturbed and isinstance(question, QuantityQuestion) and question.demand.bias is None:
        ends = far.summary.observable_mean or 0.0, question.demand.value or 0.0
        return lambda s: question.demanding(value=(1 - s) * ends[0] + s * ends[1])
    return question.partway


def _tabulate(steps: list[Summary], mean: float | None) -> Scan:
    fractions = [step / len(steps) for step in range(len(steps) + 1)]
    failures = [
        f"at fraction {fraction:g}, {step.reason}"
        for fraction, step in zip(fractions[1:], steps, strict=True)
        if not step.converged
    ]

    def column(name: str, first: float) -> list[float] | None:
        is_known = steps[0].observable_value is not None
        return [first, *(getattr(step, name) for step in steps)] if is_known else None

    return Scan(
        fraction=fractions,
        phi=[0.0, *(step.phi for step in steps)],
        error_estimate=[steps[0].error_estimate and 0.0, *(step.error_estimate for step in steps)],
        minima=[[0.0], *(step.minima for step in steps)],
        converged=not failures,
        reason=failures[0] if failures else None,
        value=column("observable_value", mean or 0.0),
        slope=column("slope", 0.0),
        generating_function=column("generating_function", 0.0),
    )
