"""How does φ grow along the straight line from the steady state?"""

from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.loop import Solver
from ldf_fem.minimise.question import Question
from ldf_fem.physics.system import System
from ldf_fem.progress import report, status
from ldf_fem.questions.approximations import gaussian
from ldf_fem.results.solution import Scan, Summary
from ldf_fem.statement.settings import Settings


def scan_line(system: System, question: Question, steps: int, settings: Settings) -> Scan:
    """The table of equal steps toward a question. Collective."""
    # From the far end, which shows at once whether the target is valid, and needs the finest grid.
    line = (question.partway(step / steps) for step in range(steps, 0, -1))
    summaries = []
    status(system.comm, steps=steps, done=0)
    for summary in Solver(Hierarchy(system, settings, question.meshes())).sweep(line):
        summaries.append(summary)
        report(system.comm, f"step {len(summaries)} of {steps} is done")
        status(system.comm, done=len(summaries))
    has_value = summaries[0].observable_value is not None
    return _tabulate(summaries[::-1], gaussian(system, question, settings) if has_value else None)


def _tabulate(steps: list[Summary], gaussian: float | None) -> Scan:
    """The table of equal steps, given the Gaussian approximation at the last for an observable."""
    fractions = [step / len(steps) for step in range(len(steps) + 1)]
    failures = [
        f"at fraction {fraction:g}, {step.reason}"
        for fraction, step in zip(fractions[1:], steps, strict=True)
        if not step.converged
    ]
    value = slope = parabola = None
    if gaussian is not None:
        value = [steps[0].observable_mean or 0.0, *(s.observable_value or 0.0 for s in steps)]
        slope = [0.0, *(step.slope or 0.0 for step in steps)]
        parabola = [gaussian * fraction**2 for fraction in fractions]
    return Scan(
        fraction=fractions,
        phi=[0.0, *(step.phi for step in steps)],
        error_estimate=[steps[0].error_estimate and 0.0, *(step.error_estimate for step in steps)],
        minima=[[0.0], *(step.minima for step in steps)],
        converged=not failures,
        reason=failures[0] if failures else None,
        value=value,
        slope=slope,
        gaussian=parabola,
    )
