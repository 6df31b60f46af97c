"""What a solve, a scan and the modes hand to users, files and pictures."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ldf_fem.mesh.space import Nodes
from ldf_fem.results.history import History


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The numbers of a solve. The fields are the JSON keys, and attributes of a `Result`.

    Attributes:
        phi: The large-deviation function; for an observable or a current, the rate function I.
        error_estimate: φ's absolute error, or the generating function's if a bias was given;
            None for a fixed discretisation.
        converged: Whether φ is a minimum and within the tolerance, if there is one.
        is_minimum: Whether the Hessian's lowest eigenvalue confirms a local minimum.
        minima: φ of each distinct local minimum found, the likeliest first.
        local_equilibrium: φ in the local-equilibrium approximation; None for a current or a start.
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
        observable_mean: The mean of an observable or a current.
        observable_value: The value that it was given, or that the bias gives it.
        slope: dI/da at that value, which is the bias.
        generating_function: Bias × value − φ.
        search: How the search for other minima went: "done"; "needless", where theory rules them
            out; "off"; or "unfinished", so that a lower one may exist.
    """

    phi: float
    error_estimate: float | None
    converged: bool
    is_minimum: bool
    minima: list[float]
    local_equilibrium: float | None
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
    search: str | None = None
    generating_function: float | None = None


@dataclass(frozen=True)
class Solution:
    """A summary, with the history of each of its minima.

    Attributes:
        is_biased: Whether a bias was given, so that the error is the generating function's.
    """

    summary: Summary
    histories: list[History]
    is_biased: bool = False

    def timed(self, seconds: float) -> "Solution":
        return replace(self, summary=replace(self.summary, seconds=seconds))


@dataclass(frozen=True, eq=False)
class ModeShapes:
    """Normal modes' `densities` [mode, node], with the reservoirs' facets as a History has them."""

    comm: MPI.Comm
    nodes: Nodes
    densities: np.ndarray
    eigenvalues: np.ndarray
    contacts: dict[str, np.ndarray]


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
        generating_function: Slope × value − φ.
        transitions: Where the likeliest history changes. Each has a `fraction` with its
            `error_estimate`; a `kind`, "split" or "cross"; and the `slope` and `value` there.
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
    generating_function: list[float] | None = None
    transitions: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Cumulants:
    """The cumulants of an observable or a current. The fields are the JSON keys.

    Attributes:
        cumulants: The generating function's derivatives at zero bias, the mean first.
        error_estimate: The absolute error of each; None for a fixed discretisation.
        converged: Whether all are within the tolerance.
        reason: Why not, if they aren't.
    """

    cumulants: list[float]
    error_estimate: list[float] | None
    converged: bool
    reason: str | None = None
