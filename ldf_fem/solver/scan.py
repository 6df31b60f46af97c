"""φ along the straight line from the steady state to a goal."""

from dataclasses import dataclass

from ldf_fem.solver.solution import Summary


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Lists with one entry for each step, the steady state first. The fields are the JSON keys.

    Attributes:
        fraction: How far each step is along the line, from 0 to 1.
        phi: φ there; for an observable, I.
        error_estimate: Its absolute error; None for a fixed discretisation.
        minima: φ of each local minimum found there.
        converged: Whether every step converged.
        reason: Why the first step that didn't converge did not.
        value: An observable's value at each step.
        slope: dI/da there.
        gaussian: The parabola that touches I at the mean.
    """

    fraction: list[float]
    phi: list[float]
    error_estimate: list[float | None]
    minima: list[list[float]]
    converged: bool
    reason: str | None
    value: list[float] | None = None
    slope: list[float] | None = None
    gaussian: list[float] | None = None


def tabulate(steps: list[Summary], gaussian: float | None) -> Scan:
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
