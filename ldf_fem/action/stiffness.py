"""The problem for ψ, K ψ = r with K = ∫ σ(ρ) ∇u·∇v, on all of a rank's slices at once."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ldf_fem.algebra.linear import SHARED_FROM, Operator, Shell, calling_back
from ldf_fem.errors import SolverError
from ldf_fem.physics.steady_state import SteadyState

type OnRows = Callable[[np.ndarray], np.ndarray]

_SLOW = 25  # iterations that cost as much as assembling and factorising every slice
MOST_OWN_NODES = {1: np.inf, 2: 60_000, 3: 2_500}  # beyond these, that takes too much memory
_GOOD_CONTRACTION = 0.25


class Stiffness:
    """K, factorised slice by slice where that is cheap or has proved necessary.

    Otherwise K is never assembled. It differs from ρ̄'s by a weight, so that one factorisation,
    scaled on both sides by the weight's root, preconditions conjugate gradients on all the slices.
    Arrays are [slice, unknown], and every method is collective in space.

    Args:
        weights: The slices' weights in the action, and so in the norm of a solve's error.
        least: If not 0, about the least σ; ρ̄'s may vanish, and its D takes that place.
    """

    def __init__(self, state: SteadyState, weights: np.ndarray, least: float) -> None:
        self._state, self._weights, self._least = state, weights[:, None], least
        self._shape = len(weights), state.assembler.size
        dimension, nodes = state.nodes.mesh.dimension, state.nodes.count
        self.is_shared = self.may_be_shared = nodes >= SHARED_FROM[dimension]
        self._may_factorise = nodes < MOST_OWN_NODES[dimension]
        self._own: Operator | None = None
        self._contraction = 1.0

    def update(self, times: OnRows, entries: Callable[[], np.ndarray], rho: np.ndarray) -> None:
        """Go on to another history, given K's product, its entries, and the density."""
        self._times, self._entries, self._contraction = times, entries, 1.0
        if self.is_shared:
            model, steady = self._state.model, self._state.assembler.restrict(self._state.nodal)
            at_rest, sigma = (model.mobility(np.clip(r, *model.inner_range)) for r in (steady, rho))
            weight = (
                model.diffusivity(np.clip(steady, *model.inner_range)) if self._least else at_rest
            )
            self._scaling = np.sqrt(weight / np.fmax(sigma, self._least or 0.1 * at_rest))
        else:
            self._assemble()

    def times(self, rows: np.ndarray) -> np.ndarray:
        if self._own is None:
            return self._times(rows)
        return self._own.times(rows.ravel()).reshape(self._shape)

    def solve(self, loads: np.ndarray, relative: float, energy: float = 0.0) -> np.ndarray:
        """K⁻¹ times the loads, to this relative error in the energy norm, or absolute energy.

        Raises:
            SolverError: If that fails.
        """
        if not len(loads):
            return loads
        if self._own is not None:
            return self._own.solve(loads.ravel()).reshape(self._shape)
        if self._contraction < min(2.5 * relative, _GOOD_CONTRACTION):
            return self._precondition(loads)
        solution = self._iterate(loads, relative, energy)
        if solution is not None:
            return solution
        if not self._may_factorise:
            raise SolverError("a linear solve failed: the problem for ψ did not converge")
        self.is_shared = False
        self._assemble()
        return self.solve(loads, relative)

    def _assemble(self) -> None:
        if self._own is None:
            self._own = Operator(
                self._state.slice_assembler.stack(self._shape[0]), self._state.assembler.method
            )
        self._own.matrix.setValuesCOO(self._entries().ravel())

    def _precondition(self, loads: np.ndarray) -> np.ndarray:
        shared = self._state.stiffness if self._least else self._state.noise
        return self._scaling * shared.precondition(self._scaling * loads)

    def _iterate(self, loads: np.ndarray, relative: float, energy: float) -> np.ndarray | None:
        def flat(function: OnRows) -> Shell:
            return Shell(lambda x: function(x.reshape(self._shape)).ravel())

        comm, roots = self._state.space.comm, np.sqrt(self._weights)
        matrix, ksp = flat(self._times).matrix(loads.size, comm), PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(flat(self._precondition))
        ksp.setTolerances(
            relative, np.sqrt(2 * energy), max_it=_SLOW if self._may_factorise else 1000
        )
        ksp.setConvergenceHistory()
        x, b = matrix.createVecs()
        b.array[:] = (roots * loads).ravel()
        with calling_back():
            ksp.solve(b, x)
        norms, has_converged = ksp.getConvergenceHistory(), ksp.getConvergedReason() > 0
        if has_converged and len(norms) > 1:
            self._contraction = (norms[-1] / norms[0]) ** (1 / (len(norms) - 1))
        solution = x.array.reshape(self._shape) / roots
        for petsc_object in (ksp, matrix, x, b):
            petsc_object.destroy()
        return solution if has_converged else None
