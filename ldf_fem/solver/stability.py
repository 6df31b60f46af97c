"""The Hessian's lowest eigenvalues, by SLEPc: they tell a minimum from a saddle."""

import numpy as np
from slepc4py import SLEPc

from ldf_fem.algebra.linear import OPTIONS_PREFIX
from ldf_fem.solver.level import Level
from ldf_fem.solver.newton import Shell

SOFT = 0.2  # near equilibrium the spectrum starts at about ½


def lowest_curvature(level: Level, x: np.ndarray, thorough: bool) -> tuple[float, np.ndarray]:
    """The lowest eigenvalue of P⁻¹H at `x`, and its eigenvector. Collective.

    It has the sign of the Hessian's own, but no units, and doesn't shrink with the mesh.

    Args:
        thorough: Whether a negative eigenvalue is possible, and must not be missed.
    """
    unknowns = level.unknowns
    unknowns.value(x)
    unknowns.gradient()
    unknowns.linearise()
    # Random at the nodes, so that the start shares no symmetry with the problem.
    noise = np.random.default_rng(level.comm.rank).standard_normal(len(x))
    start = unknowns.precondition(noise)
    if not thorough:
        return _ritz_pair(level, start, vectors=4, tolerance=np.inf)
    value, vector = _ritz_pair(level, start, vectors=24, tolerance=0.03)
    if value < SOFT:
        value, vector = _ritz_pair(level, vector, vectors=24, tolerance=1e-4)
    return value, vector


def _ritz_pair(
    level: Level, start: np.ndarray, vectors: int, tolerance: float
) -> tuple[float, np.ndarray]:
    unknowns = level.unknowns
    shell = Shell(lambda v: unknowns.precondition(unknowns.hessian_times(v)))
    operator = shell.matrix(len(start), level.comm)
    vector = operator.createVecRight()
    vector.array[:] = start
    eps = SLEPc.EPS().create(level.comm)
    eps.setOptionsPrefix(OPTIONS_PREFIX)
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(1, vectors)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    eps.setInitialSpace(vector)
    for allowed in (min(tolerance, 1e10), 1e10):  # the second takes the best that there is
        eps.setTolerances(allowed, 30)
        eps.setFromOptions()
        eps.solve()
        if eps.getConverged():
            break
    value = eps.getEigenpair(0, vector).real if eps.getConverged() else np.nan
    eps.destroy()
    operator.destroy()
    return value, vector.array.copy()
