"""Whether a steady profile is indeed the likeliest way to carry a current over long times.

It is not if a small oscillation does better; nor, for a given value, if it does better to spend
part of the time in each of two phases.
"""

from dataclasses import replace

import numpy as np

from ldf_fem.control.descent import Stage, descend
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.loop import Solver
from ldf_fem.mesh.time_grid import Cycle
from ldf_fem.minimise.search import FLAT, explore
from ldf_fem.minimise.stability import lowest_curvature
from ldf_fem.progress import report, status
from ldf_fem.questions.current import CurrentQuestion
from ldf_fem.results.solution import Summary

_FREQUENCY_RATIO, _MOST_FREQUENCIES = 1.35, 24
_UNKNOWNS_AT_ONCE = 300_000
_MOST_CUTS = 30


def oscillates(stage: Stage, question: CurrentQuestion) -> bool:
    """Whether the lowest branch is unstable at some frequency, at its own bias. Collective."""
    status(stage.hierarchy.system.comm, phase="checking against oscillation")
    branch, frequencies = stage.branches[0], _frequencies(stage)
    biased = stage.asking(question.demanding(bias=branch.ending.figures["slope"]))
    unknowns = 3 * len(frequencies) * branch.guess.remainder.nodes.count
    for some in np.array_split(
        frequencies, min(1 + unknowns // _UNKNOWNS_AT_ONCE, len(frequencies))
    ):
        level = biased.level(grid=Cycle.of(*some))
        repeated = level.settle(level.glance(level.start(replace(branch.guess, is_hard=True))))
        if not lowest_curvature(level, repeated, thorough=True)[0] > -100 * FLAT:
            return True
    return False


def has_rival(stage: Stage, question: CurrentQuestion) -> bool:
    """Whether, at the bias that a value needs, another profile is likelier. Collective."""
    branch, settings = stage.branches[0], stage.hierarchy.settings
    bias, value = (branch.ending.figures[name] for name in ("slope", "observable_value"))
    biased = descend(stage.asking(question.demanding(bias=bias)), [branch.guess], None)
    best = explore(biased.level(), biased.branches, True, settings.search, None)[0]
    margin = biased.level().tolerance * branch.phi / 10 + 1e-12 * abs(bias * value)
    return best.cost + bias * value < branch.cost - margin


def coexistence(stage: Stage, question: CurrentQuestion, found: Summary) -> tuple[Stage, Summary]:
    """The convex envelope of I at a value, with the two phases. Collective.

    Each solve at a bias gives a tangent to the envelope, and a point on it. The chord between
    points on either side lies above it; and the next bias to try is that chord's slope.
    """
    system, settings = stage.hierarchy.system, stage.hierarchy.settings
    report(system.comm, "another phase is likelier at this bias: finding the convex envelope")
    tolerance, value, bias = settings.tolerance, found.observable_value or 0.0, found.slope or 0.0
    solver = Solver(
        Hierarchy(system, replace(settings, tolerance=tolerance and tolerance / 30), question)
    )
    solver.resume([branch.guess for branch in stage.finished])
    sides: dict[bool, tuple[float, float]] = {}
    step, chord, allowed = abs(bias) / 50, found.phi, (tolerance or 1e-8) * found.phi
    for _ in range(_MOST_CUTS):
        stage, summary = solver.answer(question.demanding(bias=bias))
        own, tangent = summary.observable_value or 0.0, bias * value + stage.branches[0].limit
        sides[own > value] = own, summary.phi
        if len(sides) < 2:
            bias, step = bias + np.sign(value - own) * step, 2 * step
            continue
        (low, below), (high, above) = sides[False], sides[True]
        bias = (above - below) / (high - low)
        chord = below + bias * (value - low)
        if chord - tangent <= allowed / 10:
            break
    error = abs(chord - tangent) + 2 * (summary.error_estimate or 0.0)
    reason = summary.reason or (
        None if error <= allowed else "the two phases' crossing is uncertain"
    )
    slope = summary.slope or 0.0
    return stage, replace(
        summary,
        phi=tangent,
        error_estimate=tolerance and error,
        error_sources=summary.error_sources
        and summary.error_sources | {"envelope": error - (summary.error_estimate or 0)},
        converged=reason is None,
        reason=reason,
        minima=[slope * value + branch.limit for branch in stage.finished],
        observable_value=value,
    )


def _frequencies(stage: Stage) -> np.ndarray:
    """From the slowest rate to the fastest at which the drive could outdo diffusion."""
    action, branch = stage.level().action, stage.branches[0]
    state, model = action.state, action.state.model
    rho = state.nodal + state.assembler.nodal(branch.slices[0])
    margin = 0.01 * action.equilibrium.room
    low, high = np.clip([rho.min() - margin, rho.max() + margin], *model.inner_range)
    rho = np.linspace(low, high, 50)
    sigma = model.mobility(rho)
    slope = np.gradient(sigma, rho)
    response = np.max((slope**2 + sigma * np.abs(np.gradient(slope, rho))) / model.diffusivity(rho))
    assert action.lift
    weight = branch.ending.figures["slope"] * action.lift.nodal + state.assembler.nodal(
        branch.psi[0]
    )
    force = (
        state.transport(weight)[2]
        / model.mobility(state.nodal).mean()
        / state.nodes.mesh.volumes.sum()
    )
    field = np.max(
        state.field_strength**2 * np.linalg.eigvalsh(state.conductivity)[..., -1], initial=0
    )
    fastest = 4 * state.slowest_rate + response * (
        4 * force + max(action.layout.world.allgather(field))
    )
    count = np.log(2 * fastest / state.slowest_rate) / np.log(_FREQUENCY_RATIO)
    return action.layout.world.bcast(
        np.geomspace(state.slowest_rate / 2, fastest, min(int(count) + 1, _MOST_FREQUENCIES))
    )
