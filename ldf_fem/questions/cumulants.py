"""Cumulants: the derivatives of a quantity's value with respect to its bias, at zero.

On one plan that value is an analytic function, which a few Chebyshev points determine. What the
plan itself is worth shows on richer ones; the loop of error control then makes a finer one.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from ldf_fem import deadline
from ldf_fem.action.roughness import TOP_DEGREES
from ldf_fem.control.descent import Stage
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.indicators import of_the_reservoirs
from ldf_fem.control.loop import MISHAPS, Solver
from ldf_fem.control.sources import of_the_medium
from ldf_fem.errors import SolverError
from ldf_fem.physics.system import System
from ldf_fem.progress import report, status
from ldf_fem.questions.limits import natural_bias
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.results.series import Guess
from ldf_fem.results.solution import Cumulants, Summary
from ldf_fem.statement.settings import Settings

MOST_ORDER = 8
_MOST_ROUNDS = 5
_VANISHING = 1e-3  # of its natural size, below which a cumulant is judged against that
_EXACT = 1e-24  # the optimiser's best accuracy
_MAGNIFIED = 50


def cumulants_of(
    system: System, question: QuantityQuestion, order: int, settings: Settings
) -> Cumulants:
    """The first few cumulants, to the settings' tolerance. Collective."""
    tolerance, reach = settings.tolerance, natural_bias(system, question)
    if not (question.weight or any(question.frame.weights.values())):  # the currents cancel
        zeros = [0.0] * order
        return Cumulants(
            cumulants=zeros, error_estimate=zeros if tolerance else None, converged=True
        )
    settings, guesses = replace(settings, search=False), list[Guess]()
    first = solver = Solver(Hierarchy(system, settings, question))
    best: tuple[float, Cumulants] | None = None
    for _ in range(_MOST_ROUNDS):
        for sign in (1, -1):
            stage, summary = solver.answer(question.demanding(bias=sign * reach / 3))
        status(system.comm, phase="finding the cumulants")
        rough = None
        try:
            with deadline.enforced(first.deadline if best else None):
                rough = _differentiated(stage, order, reach, first.deadline)
            values, errors = rough.values, rough.errors
            with deadline.enforced(first.deadline):
                errors = (
                    errors + _of_the_plan(stage, summary, rough, reach) if tolerance else errors
                )
        except MISHAPS as mishap:
            if best:
                return replace(best[1], reason=first.in_words(mishap))
            if rough is None:
                raise
            return Cumulants(
                cumulants=rough.values[:order].tolist(),
                error_estimate=_sizes(rough.values, reach)[:order].tolist(),
                converged=False,
                reason=first.in_words(mishap),
            )
        if not tolerance:
            return Cumulants(
                cumulants=values[:order].tolist(),
                error_estimate=None,
                converged=summary.converged,
                reason=summary.reason,
            )
        excess = float(np.max((errors / _sizes(values, reach))[:order])) / tolerance
        report(system.comm, f"the cumulants' largest relative error is {excess * tolerance:.1e}")
        reason = summary.reason or "refining has stopped helping" if excess > 1 else None
        found = Cumulants(
            cumulants=values[:order].tolist(),
            error_estimate=errors[:order].tolist(),
            converged=reason is None,
            reason=reason,
        )
        has_stalled = best is not None and excess > best[0] / 1.5
        best = (excess, found) if best is None or excess < best[0] else best
        if excess <= 1 or has_stalled or not summary.converged:
            break
        reached = min(
            (summary.error_estimate or 0) / stage.branches[0].size, settings.tolerance or 1
        )
        settings = replace(settings, tolerance=max(reached / min(3 * excess, 1000), 1e-11))
        guesses, solver = [stage.branches[0].guess], Solver(Hierarchy(system, settings, question))
        solver.deadline = first.deadline
        solver.resume(guesses)
    assert best
    return best[1]


def interpolated(stage: Stage, radius: float, count: int, order: int, **changes: Any) -> Chebyshev:
    """The quantity's value against its bias, on a stage's plan or on one with these changes."""
    question, guess = stage.question, None
    assert isinstance(question, QuantityQuestion)
    # The value's error is the root of the optimiser's, and each derivative magnifies it.
    noise = (stage.hierarchy.settings.tolerance or 0) / 100 / _MAGNIFIED ** (order - 1)
    biases, values = radius * chebyshev.chebpts1(count), []
    for bias in biases:
        level = stage.asking(question.demanding(bias=float(bias))).level(**changes)
        level.unknowns.settle_for(stage.branches[0].size)
        descent = level.descend(level.start(guess), accuracy=max(noise**2, _EXACT), least_steps=1)
        if descent.failure and not descent.decrement < 1e-14 * level.unknowns.scale:
            raise SolverError(
                f"the minimiser stopped short at a bias of {bias:.3g} ({descent.failure})"
            )
        values.append(level.unknowns.ending(descent.x).figures["observable_value"])
        guess = level.guess(descent.x)
    return Chebyshev.fit(biases, values, count - 1, domain=(-radius, radius))


class _Derivatives(NamedTuple):
    """At least two cumulants on one plan, from so many biases within a radius."""

    values: np.ndarray
    errors: np.ndarray
    radius: float
    points: int


def _derivatives(series: Chebyshev, count: int) -> np.ndarray:
    return np.array([series.deriv(n)(0.0) for n in range(count)])


def _differentiated(stage: Stage, order: int, reach: float, end: float | None) -> _Derivatives:
    order, tolerance = max(order, 2), stage.hierarchy.settings.tolerance
    fewest, tries = 2 * math.ceil(order / 2) + 4, []
    # Noise spoils a narrow span, and truncation a wide one.
    for more, width in ((0, 0.1), (4, 0.2), (10, 0.5), (10, 0.1), (14, 0.8)):
        count, radius = fewest + more, width * reach
        series = interpolated(stage, radius, count, order)
        values = _derivatives(series, order)
        errors = np.abs(values - _derivatives(series.truncate(count - 2), order))
        worst = float(np.max(errors / _sizes(values, reach)))
        tries.append((worst, _Derivatives(values, errors, radius, count)))
        if worst < (tolerance or 1e-6) / 3 or deadline.has_passed(end, stage.level().comm):
            break
    return min(tries, key=lambda attempt: attempt[0])[1]


def _of_the_plan(stage: Stage, summary: Summary, found: _Derivatives, reach: float) -> np.ndarray:
    """The errors that richer plans show."""
    plan, values, errors = stage.plan, found.values, 0 * found.values
    grid, dimension = plan.grid, plan.mesh.dimension
    degree = plan.degree + TOP_DEGREES[dimension]
    probes: list[tuple[int, dict[str, Any]]] = [(plan.degree + 1, {"degree": degree})]
    if grid.start or grid.has_past:
        richer = replace(grid, degree=grid.degree + 1)
        probes.append((5, {"grid": richer.extended(2) if grid.has_past else richer}))
    if plan.inset:
        probes.append((3, {"inset": 4 * plan.inset}))
    for safety, changes in probes:
        series = interpolated(stage, found.radius, found.points, len(values), **changes)
        errors += safety * np.abs(_derivatives(series, len(values)) - values)
    sources = summary.error_sources or {}
    # What no richer plan shows may be anything, if the solve fell short.
    names, branch = ("geometry", "quadrature") if summary.converged else sources, stage.branches[0]
    unseen = sum(sources.get(name, 0) for name in names) + of_the_medium(stage, branch).sum()
    # A shift of the reservoirs moves even a cumulant that vanishes.
    shift = of_the_reservoirs(stage.level()).sum() / abs(summary.slope or reach)
    errors += shift * reach ** -np.arange(len(values), dtype=float)
    return errors + (unseen / branch.size + 1e-13) * _sizes(values, reach)


def _sizes(values: np.ndarray, reach: float) -> np.ndarray:
    natural = abs(values[1]) * reach ** (1.0 - np.arange(len(values)))
    return np.maximum(np.abs(values), _VANISHING * natural) + 1e-300
