"""φ in local equilibrium, and in the Gaussian approximation, each to a tolerance."""

import math
from dataclasses import replace

from petsc4py import PETSc

from ldf_fem.control.descent import Stage
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.control.loop import Solver
from ldf_fem.errors import InputError, SolverError
from ldf_fem.minimise.question import Question
from ldf_fem.parallel import Layout
from ldf_fem.physics.system import System
from ldf_fem.questions.cumulants import interpolated
from ldf_fem.questions.limits import natural_bias
from ldf_fem.questions.profile import ProfileQuestion
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.results.solution import Summary
from ldf_fem.statement.settings import Settings
from ldf_fem.theory.local_equilibrium import LocalEquilibrium

_DEGREES = {1: 6, 2: 5, 3: 3}
_MOST_NODES = 400_000
_MOST_ROUNDS = 15
_MOST_RESCALINGS = 5
_LIMIT_ACCURACY = 1e-6  # what the limit ε → 0 aims for on a fixed discretisation


def local_equilibrium(system: System, question: Question, tolerance: float) -> float:
    """∫ f(ρ_f), refining the mesh until ρ̄ is good enough. Collective."""
    if not isinstance(question, ProfileQuestion):
        raise InputError("for an observable, read `local_equilibrium` from the result of `solve`")
    layout, degree = Layout.split(system.comm, 1), _DEGREES[system.domain.dimension]
    mesh = system.first_mesh(tolerance, question.meshes())
    while degree > 1 and mesh.node_estimate(degree) > _MOST_NODES / 20:
        degree -= 1
    for _ in range(_MOST_ROUNDS):
        if mesh.node_estimate(degree + 1) > _MOST_NODES:
            break
        PETSc.garbage_cleanup(layout.space)  # frees the factorisations of dropped steady states
        pair = [
            LocalEquilibrium(system.steady_state(mesh, p, layout)) for p in (degree, degree + 1)
        ]
        coarse, fine = (e.integrate(question.shape(e), max(tolerance / 10, 1e-13)) for e in pair)
        allowed = tolerance * fine.free_energy + 1e-16 * pair[1].scale
        if fine.error > allowed / 2:
            break
        # The energy of ρ̄'s own error guards against two degrees that agree by luck.
        unresolved = pair[1].state.roughness(system.texture.unresolved(mesh, degree + 1))
        change = (degree + 1) * abs(fine.free_energy - coarse.free_energy)
        error = max(change, 0.1 * unresolved.sum() * fine.free_energy)
        misfit = pair[1].misfit_price(fine.free_energy)
        shares = error * (unresolved + 1e-30) / (unresolved + 1e-30).sum() + misfit
        if shares.sum() <= allowed / 2:
            return float(fine.free_energy)
        mesh = system.adapted(mesh, 2 * shares / allowed)
    raise SolverError(f"the local-equilibrium integral cannot reach a tolerance of {tolerance:g}")


def gaussian(system: System, question: Question, settings: Settings) -> float:
    """½ δρ·C⁻¹δρ, as the limit of φ/ε² for a target shrunk by ε. Collective."""
    solver = Solver(Hierarchy(system, replace(settings, search=False), question))
    tolerance = settings.tolerance or _LIMIT_ACCURACY
    shrink = 0.1 * math.sqrt(tolerance)
    for _ in range(_MOST_RESCALINGS):
        far, near = (_solved(solver, question.partway(s)) for s in (shrink, shrink / 2))
        if (near.error_estimate or 0) > tolerance * near.phi and shrink < 1:
            shrink = min(1000 * shrink, 1)  # the solver took so small a target for ρ̄ itself
        elif abs(4 * near.phi - far.phi) > 0.1 * math.sqrt(tolerance) * far.phi and shrink < 1:
            shrink /= 30
        else:
            return (8 * near.phi - far.phi) / shrink**2  # without φ's cubic term
    raise SolverError("φ is not quadratic in this target's amplitude, however small that is")


def variance(stage: Stage) -> float:
    """The second cumulant of a stage's quantity, as far as its plan holds it. Collective."""
    assert isinstance(stage.question, QuantityQuestion)
    radius = natural_bias(stage.hierarchy.system, stage.question) / 300
    return float(interpolated(stage, radius, count=2, order=2).deriv()(0.0))


def _solved(solver: Solver, question: Question) -> Summary:
    _, summary = solver.answer(question)
    if not summary.converged:
        raise SolverError(f"the Gaussian approximation did not converge: {summary.reason}")
    return summary
