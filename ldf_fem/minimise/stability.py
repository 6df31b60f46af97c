"""The Hessian's lowest eigenvalues, by SLEPc: they tell a minimum from a saddle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from slepc4py import SLEPc

from ldf_fem.algebra.linear import Shell, calling_back
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.level import Level

SOFT = 0.15  # near equilibrium the spectrum starts at about ½
LINGERING = 0.003  # below this, it needs a preconditioner that follows the history


def lowest_curvature(level: Level, branch: Branch, thorough: bool) -> tuple[float, np.ndarray]:
    """The lowest eigenvalue of P⁻¹H at a branch, and its eigenvector. Collective.

    It has the sign of the Hessian's own, but no units, and doesn't shrink with the mesh.

    Args:
        thorough: Whether a negative eigenvalue is possible, and must not be missed.
    """
    unknowns = level.unknowns
    # A high floor would soften the Hessian.
    level.action.anchor(
        branch.guess.floor / 10, branch.psi, branch.guess.bias or 0.0, 0 * branch.slices
    )
    unknowns.value(branch.descent.x)
    unknowns.gradient()
    if unknowns.preconditioner.follows_history:
        unknowns.preconditioner.follow_history()
    level.action.sharpness = 1e-6 if thorough else 0.1
    level.action.linearise()
    # White noise in space and time shares no symmetry with the problem, and favours slow modes.
    action = level.action
    noise = np.random.default_rng(level.comm.rank).standard_normal(action.shape)
    volumes = np.abs(action.state.mass.matrix.getDiagonal().array)
    start = unknowns.as_gradient(noise * np.sqrt(np.outer(action.weights, volumes)))
    value, load = _ritz_pair(level, start, *((24, 0.03) if thorough else (3, 1e10)))
    if thorough and value < SOFT:
        value, load = _ritz_pair(level, load, 32, max(0.05 * abs(value), 1e-5))
    if abs(value) < LINGERING:
        branch.guess = replace(branch.guess, is_hard=True)
    return value, unknowns.precondition(load)


def _ritz_pair(
    level: Level, start: np.ndarray, vectors: int, tolerance: float
) -> tuple[float, np.ndarray]:
    """Lanczos's method on H P⁻¹, which is symmetric in the inner product P⁻¹.

    Its value is thus a Rayleigh quotient: if that is negative, the Hessian is indefinite. SLEPc
    applies B⁻¹A in the inner product B, so A and B are both P⁻¹, and "solving" multiplies by H.
    """
    unknowns = level.unknowns
    failures: list[BaseException] = []
    inverse = Shell(_deferring(unknowns.precondition, failures)).matrix(len(start), level.comm)
    vector = inverse.createVecRight()
    vector.array[:] = start
    eps = SLEPc.EPS().create(level.comm)  # it reads no options, which could disarm the check
    eps.setOperators(inverse, inverse)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setPurify(False)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(_deferring(unknowns.hessian_times, failures)))
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(1, vectors)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    for allowed in (tolerance, 1e10):  # the second takes the best that there is
        eps.setInitialSpace(vector)
        eps.setTolerances(allowed, 4)
        with calling_back():
            eps.solve()
        if eps.getConverged():
            break
    value = eps.getEigenpair(0, vector).real if eps.getConverged() else np.nan
    eps.destroy()
    inverse.destroy()
    if failures:
        raise failures[0]
    return value, vector.array.copy()


def _deferring(function: Callable, failures: list[BaseException]) -> Callable:
    """SLEPc can't be left in mid-step, so an exception waits while it finishes on the identity."""

    def apply(x: np.ndarray) -> np.ndarray:
        try:
            return x if failures else function(x)
        except BaseException as failure:
            failures.append(failure)
            return x

    return apply
