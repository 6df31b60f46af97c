"""The questions that users put to a System. Every function is collective on its domain's ranks."""

import dataclasses
import functools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ldf_fem.algebra.linear import calling_back, petsc_settings
from ldf_fem.checks import relative_tolerance, whole_number
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.loop import Solver
from ldf_fem.errors import InputError
from ldf_fem.files.checkpoints import Checkpoints
from ldf_fem.files.tables import array_table, checked_sampling
from ldf_fem.parallel import collect_garbage, one_at_a_time, one_blas_thread
from ldf_fem.physics.profiles import ProfileLike
from ldf_fem.physics.system import System, checked_system
from ldf_fem.progress import warn
from ldf_fem.questions import approximations
from ldf_fem.questions.answering import answer
from ldf_fem.questions.cumulants import MOST_ORDER, cumulants_of
from ldf_fem.questions.posing import as_case, fingerprint, pose, pose_freely, pose_trajectory
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.scan import scan_line
from ldf_fem.result import Result
from ldf_fem.results.solution import Cumulants, Scan
from ldf_fem.sharing import made_on_root
from ldf_fem.statement.settings import DEFAULT_TOLERANCE, MAX_UNKNOWNS, Discretization, Settings
from ldf_fem.statement.targets import (
    Current,
    ModeSum,
    Observable,
    Start,
    TargetLike,
    TrajectoryLike,
)
from ldf_fem.theory.correlation import Correlation
from ldf_fem.theory.modes import MODES_AIM, Modes, resolve_modes

type PetscOptions = Mapping[str, Any] | None


def solve(
    system: System,
    target: TargetLike | np.ndarray,
    *,
    start: Start | None = None,
    tolerance: float | None = None,
    discretization: Discretization | None = None,
    modes: int | Sequence[ProfileLike] | None = None,
    trajectory: TrajectoryLike | None = None,
    search: bool = True,
    max_unknowns: int = MAX_UNKNOWNS,
    max_memory: float | None = None,
    max_seconds: float | None = None,
    time_ranks: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    sampling: str | None = None,
    petsc_options: PetscOptions = None,
) -> Result:
    """How improbable a target is, and the history by which it arises.

    Args:
        system: The model, domain and reservoirs.
        target: A profile (a number, a formula, a Function, a UFL expression or a callable on
            `x`; or an array [z, y, x] over the bounding box), a `ModeSum`, an `Observable` or a
            `Current`.
        start: Where and when the history begins; by default, in the steady state at t = −∞.
        tolerance: The relative error allowed in φ, or in the generating function of a bias;
            1e-4 unless only `discretization` is given.
        discretization: Without a tolerance, solve once on exactly this; with one, start here.
        modes: Restrict the history to this many normal modes, or to these functions.
        trajectory: Reach the target by continuation: through a list of profiles, or along a
            function from s in (0, 1] to a profile. With `search=False` this picks a branch.
        search: Look for other local minima, where the action may have several.
        max_unknowns: Stop refining before nodes × slices passes this.
        max_memory: Likewise for the GiB of all the ranks; by default, most of what is free.
        max_seconds: After this long, give the best result so far.
        time_ranks: Into how many groups the ranks split the slices; each group splits the mesh.
        checkpoint: A folder to save progress in, and to go on from if it holds any.
        sampling: For an array: "cells" if each value fills its cell, or "points".
        petsc_options: Options for TAO, KSP, SNES and EPS, such as `{"tao_monitor": None}`.

    Returns:
        The best result, even if it is short of the tolerance: read its `converged`.

    Raises:
        InputError: If the problem is ill-posed or too large, or φ is infinite.
        SolverError: If there is no steady state, or a fixed discretisation can't hold the history.
    """
    started = time.perf_counter()
    settings = Settings(
        tolerance, discretization, search, max_unknowns, max_memory, time_ranks, max_seconds
    )
    with _working_on(system, petsc_options, start):
        question = pose(system, *_sampled(system, target, modes, start, sampling))
        path, stops = pose_trajectory(system, question, trajectory)
        case = as_case(system, question, settings, modes)
        guesses, record = [], None
        if checkpoint is not None:
            digest = fingerprint(system, case, [question, *stops])
            store = Checkpoints(checkpoint, digest, system.comm)
            guesses, record = store.latest(), store.record
        solver = Solver(Hierarchy(system, settings, question, *stops), record, started)
        if guesses:
            solver.resume(guesses)
        solution = answer(solver, question, path).solution()
    if not solution.summary.converged:
        warn(system.comm, f"not converged: {solution.summary.reason}")
    return Result(solution.timed(system.comm.bcast(time.perf_counter() - started)), case)


def scan(
    system: System,
    target: TargetLike | np.ndarray,
    steps: int,
    *,
    start: Start | None = None,
    tolerance: float | None = None,
    discretization: Discretization | None = None,
    modes: int | Sequence[ProfileLike] | None = None,
    search: bool = True,
    max_unknowns: int = MAX_UNKNOWNS,
    max_memory: float | None = None,
    max_seconds: float | None = None,
    time_ranks: int | None = None,
    sampling: str | None = None,
    petsc_options: PetscOptions = None,
) -> Scan:
    """φ in equal steps along the straight line from the steady state to a target.

    Each step starts from the last. The options are those of `solve`.
    """
    whole_number("steps", steps or 0, most=10_000)
    settings = Settings(
        tolerance, discretization, search, max_unknowns, max_memory, time_ranks, max_seconds
    )
    with _working_on(system, petsc_options, start):
        question = pose(system, *_sampled(system, target, modes, start, sampling))
        table = scan_line(system, question, steps, settings)
    if not table.converged:
        warn(system.comm, f"not converged: {table.reason}")
    return table


def cumulants(
    system: System,
    quantity: Observable | Current,
    order: int = 4,
    *,
    start: Start | None = None,
    tolerance: float | None = None,
    discretization: Discretization | None = None,
    max_unknowns: int = MAX_UNKNOWNS,
    max_memory: float | None = None,
    max_seconds: float | None = None,
    time_ranks: int | None = None,
    sampling: str | None = None,
    petsc_options: PetscOptions = None,
) -> Cumulants:
    """The first cumulants of an observable or a current, each to a relative tolerance.

    Its value or bias is ignored; but biases for several contacts weight the sum of their currents.
    The options are those of `solve`.
    """
    whole_number("order", order or 0, most=MOST_ORDER)
    if not isinstance(quantity, Observable | Current):
        raise InputError("cumulants are those of an observable or a current, not of a profile")
    settings = Settings(
        tolerance, discretization, False, max_unknowns, max_memory, time_ranks, max_seconds
    )
    with _working_on(system, petsc_options, start):
        question = pose_freely(system, *_sampled(system, quantity, None, start, sampling))
        assert isinstance(question, QuantityQuestion)
        found = cumulants_of(system, question, order, settings)
    if not found.converged:
        warn(system.comm, f"not converged: {found.reason}")
    return found


def modes(
    system: System,
    count: int,
    *,
    tolerance: float | None = None,
    petsc_options: PetscOptions = None,
) -> Modes:
    """The `count` slowest normal modes, with eigenvalues to a relative tolerance.

    Without one they are refined toward 1e-8, and count as converged within 1e-4.
    """
    aim = MODES_AIM if tolerance is None else relative_tolerance(tolerance)
    return modes_within(system, count, aim, tolerance or DEFAULT_TOLERANCE, petsc_options)


def modes_within(
    system: System, count: int, aim: float, tolerance: float, petsc_options: PetscOptions = None
) -> Modes:
    """The modes, refined toward an aim and judged by a tolerance."""
    with _working_on(system, petsc_options):
        found = resolve_modes(system, count, aim)
    found.converged = found.error_estimate <= tolerance
    if not found.converged:
        warn(system.comm, f"not converged: the modes' error is {found.error_estimate:.1e}")
    return found


def local_equilibrium(
    system: System, target: ProfileLike | ModeSum, *, tolerance: float = 1e-6
) -> float:
    """φ as if each point were in equilibrium at its own ρ̄: ∫ f(ρ_f), with f″ = 2D/σ."""
    with _working_on(system, None):
        return approximations.local_equilibrium(
            system, pose(system, target), relative_tolerance(tolerance)
        )


def gaussian(system: System, target: TargetLike, *, tolerance: float = 1e-4) -> float:
    """φ by the linearised dynamics: ½ δρ·C⁻¹δρ, with C the whole two-point correlation."""
    if isinstance(target, Current) or getattr(target, "bias", None) is not None:
        raise InputError("for a current or a bias, `cumulants` gives the mean and the variance")
    with _working_on(system, None):
        return approximations.gaussian(system, pose(system, target), Settings(tolerance=tolerance))


def correlation(system: System, *, mesh_size: float | None = None) -> Correlation:
    """The two-point correlation, with its local and long-range parts apart.

    It has no error control: its long-range part is smoothed over about a cell around x = y.
    """
    with _working_on(system, None):
        return Correlation(system, mesh_size)


def _sampled(
    system: System, target: Any, modes: Any, start: Start | None, sampling: str | None
) -> tuple[TargetLike, Any, Start | None]:
    """The arguments of `pose`, with each array as the profile that it stands for."""
    checked_sampling(sampling)
    given = {"the target": target, "the start": getattr(start, "profile", None)}
    arrays = {name: a for name, a in given.items() if isinstance(a, np.ndarray) and a.ndim}
    if sampling and not arrays:
        raise InputError("sampling says how to read an array, but no profile is a NumPy array")
    for name, array in arrays.items():
        make = functools.partial(array_table, name, array, sampling, system.domain.bounding_box())
        given[name] = made_on_root(system.comm, make)
    if start and "the start" in arrays:
        start = dataclasses.replace(start, profile=given["the start"])
    return given["the target"], modes, start


@contextmanager
def _working_on(
    system: System, petsc_options: PetscOptions, start: Start | None = None
) -> Iterator[None]:
    if not isinstance(petsc_options, Mapping | None):
        raise InputError(f"petsc_options must be a dict, not {petsc_options!r}")
    comm = checked_system(system).comm
    with one_at_a_time():
        if getattr(start, "profile", None) is None:
            system.require_motion()
        system.use_options(petsc_options or {})
        with one_blas_thread(), petsc_settings(petsc_options or {}), calling_back():
            yield
        collect_garbage(comm)
