"""What a solve finds: its numbers and its histories."""

from dataclasses import dataclass

from ldf_fem.solver.history import History


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The numbers of a solve. The fields are the JSON keys, and attributes of a `Result`.

    Attributes:
        phi: The large-deviation function; for an observable, the rate function I.
        error_estimate: φ's absolute error; None for a fixed discretisation.
        converged: Whether φ is a minimum and within the tolerance, if there is one.
        is_minimum: Whether the Hessian's lowest eigenvalue confirms a local minimum.
        minima: φ of each distinct local minimum found, ascending.
        local_equilibrium: φ in the local-equilibrium approximation.
        dofs: The number of nodes on a slice.
        slices: The number of times at which the action is evaluated.
        newton_iterations: Those of the last solve.
        krylov_iterations: Those of the last solve, in all.
        ranks: How many ranks solved.
        seconds: The time from the problem's statement to φ.
        reason: Why it has not converged, if it hasn't.
        error_sources: The parts of `error_estimate`, by name.
        mode_correction: With a restricted history, the part of φ that local equilibrium adds
            for the target's content beyond the modes; φ_M is the rest.
        observable_mean: An observable's value in the steady state.
        observable_value: The value that it was given.
        slope: dI/da at that value.
    """

    phi: float
    error_estimate: float | None
    converged: bool
    is_minimum: bool
    minima: list[float]
    local_equilibrium: float
    dofs: int
    slices: int
    newton_iterations: int
    krylov_iterations: int
    ranks: int
    seconds: float
    reason: str | None = None
    error_sources: dict[str, float] | None = None
    mode_correction: float | None = None
    observable_mean: float | None = None
    observable_value: float | None = None
    slope: float | None = None


@dataclass(frozen=True)
class Solution:
    """A summary, with the history of each of its minima."""

    summary: Summary
    histories: list[History]
