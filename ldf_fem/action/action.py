"""The action beyond local equilibrium, G = Σₖ wₖ Lₖ, with its gradient and exact Hessian."""

from collections.abc import Callable, Iterable

import dolfinx
import numpy as np
from dolfinx.fem import assemble_scalar
from mpi4py import MPI

from ldf_fem.action.lagrangian import slice_forms
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.algebra.linear import SHARED_FROM, Follower, Operator
from ldf_fem.errors import SolverError
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share, total
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.theory.local_equilibrium import LocalEquilibrium


class Action:
    """G as a function of a history's deviation from ρ̄.

    A history is `slices` [slice, unknown], shared out over time and space, and `final`
    [unknown], its value at t = 0. Its far end is free. Every method is collective.

    Attributes:
        psi: [slice, unknown] the momentum of the history last evaluated.
        running: [slice] that history's Lₖ, for this rank's slices and part of the mesh.
        slowness: [slice, unknown] about D(ρ̄)/D(ρ) along that history.
        K: For each of this rank's slices, the operator ∫ σ(ρ) ∇u·∇v of the problem for ψ.
    """

    def __init__(self, state: SteadyState, grid: TimeGrid, floor: float, spacing: float) -> None:
        self.state, self.grid, self.layout = state, grid, state.layout
        self._assembler = assembler = state.assembler
        self.equilibrium = LocalEquilibrium(state)
        self.mine = share(grid.slices, self.layout.time)
        self.weights = grid.weights[self.mine]
        self.shape = (len(self.weights), assembler.size)

        fields = [dolfinx.fem.Function(state.space.V) for _ in range(3)]
        self._deviation, self._rate, self._psi = fields
        self._forms, constants = state.bind(slice_forms, *fields)
        constants[state.symbols.floor].value = floor

        # L and its slopes vanish at ρ̄, but their discrete values don't quite. Subtracting them
        # makes resting at ρ̄ exactly free, however long the horizon and small the target.
        self._at_rest = assemble_scalar(self._forms["L"])
        self._psi_slope = assembler.vector(self._forms["L_psi"])
        self._rho_slope = assembler.vector(self._forms["L_rho"])

        self.slowness: np.ndarray | float = 1.0
        self._final, self._value = np.full(assembler.size + 1, np.nan), np.nan
        self.K: list[Operator] = []
        if state.nodes.count >= SHARED_FROM[state.nodes.mesh.dimension]:
            at_rest = state.operator(self._forms["K"])
            self.K = [Follower(assembler.blank(), at_rest) for _ in self.weights]
        self._mixed: list[Operator] = []
        self._curvature: list[Operator] = []
        self.psi, self.running = np.zeros(self.shape), np.zeros(self.shape[0])
        self._slices, self._energies = np.zeros(self.shape), np.zeros(self.shape[0])
        self.preconditioner = Preconditioner(self, spacing)

    def evaluate(self, slices: np.ndarray, final: np.ndarray, faint: bool = False) -> float:
        """G, after solving K ψ = ∂L/∂ψ on each slice; NaN where that fails.

        Args:
            faint: The history is so near ρ̄ that L's value would drown in rounding.
        """
        is_known = np.array_equal(slices, self._slices) and np.array_equal(final, self._final)
        if self.layout.world.allreduce(is_known, MPI.LAND):
            return self._value
        self._slices, self._final = slices.copy(), final.copy()
        if (model := self.state.model).D.variables:
            steady = self._assembler.restrict(self.state.nodal)
            at_rest, D = (
                model.diffusivity(np.clip(rho, *model.inner_range))
                for rho in (steady, steady + slices)
            )
            self.slowness = np.clip(at_rest / np.maximum(D, 1e-300), 0.01, 10)
        rates = self.rates(slices, final)
        self._assembler.fill(self._psi, 0.0)
        for k in range(len(slices)):
            self._assembler.fill(self._rate, rates[k])
            self._assembler.fill(self._deviation, slices[k])
            source = self._assembler.vector(self._forms["L_psi"]) - self._psi_slope
            self._assemble("K", self.K, k)
            try:
                self.psi[k] = self.K[k].solve(source)
            except SolverError:
                self.psi[k] = np.nan
            self._energies[k] = source @ self.psi[k]
            self.running[k] = self._energies[k] / 2 + self._potential(slices[k], faint)
        self._value = self.layout.world.allreduce(float(self.weights @ self.running))
        return self._value

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """∂G/∂slices and ∂G/∂final at the history last evaluated: no adjoint is needed."""
        slopes = np.empty(self.shape)
        for k in self._each_slice():
            slopes[k] = self._assembler.vector(self._forms["L_rho"]) - self._rho_slope
        return self._with_time_derivative(slopes, self.psi)

    def linearise(self, cautiously: bool = False) -> None:
        """Assemble the Hessian at the history last evaluated.

        Args:
            cautiously: Only just after preconditioning the gradient. Where most of ψ is error, the
                exact Hessian would steer toward σ = 0, so ψ is damped; at a minimum nothing is.
        """
        trust = np.ones(self.shape[0])
        if cautiously:
            parts = np.array([self.preconditioner.doubts, self._energies])
            doubts, energies = total(self.layout.space, parts)
            trust = np.clip(1 - 4 * doubts / (energies + 1e-300), 0.25, 1)
        for k in self._each_slice():
            self._assembler.fill(self._psi, trust[k] * self.psi[k])
            self._assemble("L_psi_rho", self._mixed, k)
            self._assemble("L_rho_rho", self._curvature, k)

    def hessian_times(self, slices: np.ndarray, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian, L_ρρ + Bᵀ K⁻¹ B, times a direction. B is L_ψρ plus the term in ρ̇."""
        psi, slopes = self.rates(slices, final), np.empty(self.shape)
        for k, rho in enumerate(slices):
            load = self.state.mass.times(psi[k]) + self._mixed[k].times(rho)
            psi[k] = self.K[k].solve(load, roughly=True)
            slopes[k] = self._curvature[k].times(rho) + self._mixed[k].transpose_times(psi[k])
        return self._with_time_derivative(slopes, psi)

    def floor_price(self) -> np.ndarray:
        """What the floor under σ took from each entry of `running`."""
        return np.array([assemble_scalar(self._forms["price"]) for _ in self._each_slice()])

    def rates(self, slices: np.ndarray, final: np.ndarray) -> np.ndarray:
        """∂ₜρ on this rank's slices."""
        rates = self.grid.rates
        return self.layout.mix(rates[:, 1:], slices) + np.outer(rates[self.mine, 0], final)

    def _with_time_derivative(
        self, slopes: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weight the slices' slopes, and add those of Σₖ wₖ ∫ ψₖ ρ̇ₖ."""
        rates, weights = self.grid.rates, self.weights[:, None]
        loads = weights * each_row(self.state.mass.times, psi)
        by_slices = weights * slopes + self.layout.mix(rates[:, 1:].T, loads)
        return by_slices, total(self.layout.time, rates[self.mine, 0] @ loads)

    def _potential(self, deviation: np.ndarray, faint: bool) -> float:
        """L at ψ = 0, of the density now in place."""
        if not faint:
            return assemble_scalar(self._forms["L"]) - self._at_rest - self._rho_slope @ deviation
        # Simpson's rule on the slope, which loses half as many digits as the value.
        value = 0.0
        for fraction, weight in ((0.5, 4 / 6), (1.0, 1 / 6)):
            self._assembler.fill(self._deviation, fraction * deviation)
            slope = self._assembler.vector(self._forms["L_rho"]) - self._rho_slope
            value += weight * slope @ deviation
        return value

    def _each_slice(self) -> Iterable[int]:
        """Put each slice of the history last evaluated into the forms, in turn."""
        for k, deviation in enumerate(self._slices):
            self._assembler.fill(self._deviation, deviation)
            self._assembler.fill(self._psi, self.psi[k])
            yield k

    def _assemble(self, form: str, operators: list[Operator], k: int) -> None:
        if k < len(operators):
            self._assembler.matrix(self._forms[form], operators[k].matrix)
        else:
            operators.append(self.state.operator(self._forms[form]))


def each_row(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """A function of one vector, applied to each of the rows, of which there may be none."""
    return np.array([function(row) for row in rows]).reshape(rows.shape)
