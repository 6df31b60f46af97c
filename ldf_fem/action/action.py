"""The action beyond local equilibrium, G = Σₖ wₖ Lₖ, with its gradient and exact Hessian."""

import functools
import weakref
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from ldf_fem import deadline
from ldf_fem.action.lagrangian import FIELDS, slice_forms
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.action.roughness import Roughness
from ldf_fem.action.stiffness import Stiffness
from ldf_fem.algebra.kernels import kernels
from ldf_fem.errors import SolverError
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share, total
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.symbols import symbols_for
from ldf_fem.theory.local_equilibrium import LocalEquilibrium

LEAST_FLOOR = 1e-6


class Action:
    """G as a function of a history's deviation from ρ̄.

    A history is `slices` [slice, unknown], shared out over time and space, and `final`
    [unknown], its value at t = 0. Its far end is free. Every method is collective.

    Attributes:
        psi: [slice, unknown] the momentum of the history last evaluated.
        running: [slice] that history's Lₖ, for this rank's slices and part of the mesh.
        slowness: [slice, unknown] about D(ρ̄)/D(ρ) along that history.
        precision: The error in G that solving for ψ may leave.
        sharpness: The relative error that it may leave in a product with the Hessian.
    """

    def __init__(self, state: SteadyState, grid: TimeGrid, spacing: float) -> None:
        self.state, self.grid, self.layout = state, grid, state.layout
        self._assembler, self._spread = state.slice_assembler, state.assembler.spread
        self.equilibrium = LocalEquilibrium(state)
        self.mine = share(grid.slices, self.layout.time)
        self.weights = grid.weights[self.mine]
        self.shape = (len(self.weights), state.assembler.size)

        self._symbols = symbols = symbols_for(state.model, state.nodes.mesh.dimension, 1, 1)
        self._kernels = kernels(slice_forms, symbols, FIELDS, self.layout.world)
        self._numbers = symbols.values(LEAST_FLOOR)
        self._floor: dict[str, np.ndarray] = {}

        # L and its slopes vanish at ρ̄, but their discrete values don't quite. Subtracting them
        # makes resting at ρ̄ exactly free, however long the horizon and small the target.
        rest = self._spread(np.zeros((1, self.shape[1])))
        self._at_rest = self._scalars("L", deviation=rest)
        self._psi_slope = self._vectors("L_psi", deviation=rest)[0]
        self._rho_slope = self._vectors("L_rho", deviation=rest)[0]

        self.K, self._steady = Stiffness(state, self.weights), state.assembler.restrict(state.nodal)
        self.precision, self.sharpness = 0.0, 1e-11

        self.mass_entries = functools.partial(
            self._assembler.entries, self._kernels["L_psi_rate"], self._numbers, {"rate": rest}
        )
        self.slowness: np.ndarray | float = 1.0
        self._final, self._value = np.full(self.shape[1] + 1, np.nan), np.nan
        self.psi, self.running = np.zeros(self.shape), np.zeros(self.shape[0])
        self._slices = np.zeros(self.shape)
        self.roughness = Roughness(state, grid)
        self.preconditioner = Preconditioner(self, spacing)

    def anchor(self, floor: float, psi: np.ndarray, relaxed: np.ndarray | None) -> None:
        """Set the floor under σ, anchored at this momentum.

        Where σ is far less than it might be, a step can't see the wall at σ = 0 until it hits it.
        So the floor is a fraction of σ at rest, or along the `relaxed` slices if that is more.
        Without those it has no anchor either, which saves time where it does not act.
        """
        self._numbers = self._symbols.values(max(floor, LEAST_FLOOR))
        fields = (
            {} if relaxed is None or floor <= LEAST_FLOOR else {"anchor": psi, "relaxed": relaxed}
        )
        self._floor = {name: self._spread(rows) for name, rows in fields.items()}
        self._final, self._value, self.psi = np.full(self.shape[1] + 1, np.nan), 0.0, psi

    def nears_floor(self, floor: float, slices: np.ndarray, relaxed: np.ndarray) -> bool:
        """Whether σ comes within twice this floor at any node."""
        model = self.state.model
        sigma, *typical = (
            model.mobility(np.clip(self._steady + rows, *model.inner_range))
            for rows in (slices, 0, relaxed)
        )
        return self.layout.world.allreduce(
            bool(np.any(sigma < 2 * floor * np.maximum(*typical))), MPI.LOR
        )

    def evaluate(self, slices: np.ndarray, final: np.ndarray, faint: bool = False) -> float:
        """G, after solving K ψ = ∂L/∂ψ on each slice; NaN where that fails.

        Args:
            faint: The history is so near ρ̄ that L's value would drown in rounding.
        """
        deadline.check(self.layout.world)
        is_known = np.array_equal(slices, self._slices) and np.array_equal(final, self._final)
        if self.layout.world.allreduce(is_known, MPI.LAND):
            return self._value
        self._slices, self._final = slices.copy(), final.copy()
        self._price: np.ndarray | None = None
        if (model := self.state.model).D.variables:
            at_rest, D = (
                model.diffusivity(np.clip(rho, *model.inner_range))
                for rho in (self._steady, self._steady + slices)
            )
            self.slowness = np.clip(at_rest / np.maximum(D, 1e-300), 0.01, 10)
        self._deviation, rate = self._spread(slices), self._spread(self.rates(slices, final))
        about, rho = {"deviation": self._deviation} | self._floor, self._steady + slices
        # Through a proxy, since a cycle would keep factorisations alive until Python looks for it.
        this = weakref.proxy(self)
        self.K.update(
            lambda rows: this._vectors("K_psi", d_psi=this._spread(rows), **about),
            lambda: this._assembler.entries(this._kernels["K"], this._numbers, about),
            rho,
        )
        # L is quadratic in ψ. An iteration starts from the last ψ, and finds the correction.
        is_warm = self.K.may_be_shared and not faint and np.isfinite(self._value)
        guess = self.psi if is_warm else np.zeros(self.shape)
        fields = {"deviation": self._deviation, "rate": rate}
        fields |= {"psi": self._spread(guess)} if is_warm else {}
        residual = self._vectors("L_psi", **fields) - self._psi_slope
        try:
            correction = self.K.solve(residual, 1e-11, self.precision / self.layout.time.size)
        except SolverError:
            correction = np.full(self.shape, np.nan)
        self.psi = guess + correction
        if faint:
            self.running = self._faint_potential()
        else:
            linear = slices @ self._rho_slope + guess @ self._psi_slope
            self.running = self._scalars("L", **fields) - self._at_rest - linear
        self.running += np.einsum("ku,ku->k", residual, correction) / 2
        self._value = self.layout.world.allreduce(float(self.weights @ self.running))
        return self._value

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """∂G/∂slices and ∂G/∂final at the history last evaluated: no adjoint is needed."""
        psi = self._spread(self.psi)
        slopes = self._vectors("L_rho", deviation=self._deviation, psi=psi) - self._rho_slope
        return self._with_time_derivative(slopes, psi)

    def linearise(self, cautiously: bool = False) -> None:
        """Take the Hessian at the history last evaluated.

        Args:
            cautiously: Only just after preconditioning the gradient. Where most of ψ is error, the
                exact Hessian would steer toward σ = 0, so ψ is damped; at a minimum nothing is.
        """
        trust = np.ones(self.shape[0])
        if cautiously:
            energies = np.einsum("ku,ku->k", self.psi, self.K.times(self.psi))
            parts = np.array([self.preconditioner.doubts, energies])
            doubts, energies = total(self.layout.space, parts)
            trust = np.clip(1 - 4 * doubts / (energies + 1e-300), 0.25, 1)
        self._about = {"deviation": self._deviation, "psi": self._spread(trust[:, None] * self.psi)}

    def hessian_times(self, slices: np.ndarray, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian, L_ρρ + Bᵀ K⁻¹ B, times a direction. B is L_ψρ plus the term in ρ̇."""
        deadline.check(self.layout.world)
        d_rho, d_rate = self._spread(slices), self._spread(self.rates(slices, final))
        load = self._vectors("d_L_psi", **self._about, d_rho=d_rho, d_rate=d_rate)
        d_psi = self._spread(self.K.solve(load, self.sharpness))
        slopes = self._vectors("d_L_rho", **self._about, d_rho=d_rho, d_psi=d_psi)
        return self._with_time_derivative(slopes, d_psi)

    def floor_price(self) -> np.ndarray:
        """What the floor under σ took from each entry of `running`."""
        if self._price is None:
            self._price = self._scalars(
                "price", deviation=self._deviation, psi=self._spread(self.psi)
            )
        return self._price

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """[slice] this rank's part of the term of L that is quadratic in ρ̇, and of H = ∫ ψρ̇ − L."""
        loads = self.mass_times(self.rates(self._slices, self._final))
        with suppress(SolverError):
            kinetic = np.einsum("ku,ku->k", loads, self.K.solve(loads, 0.1)) / 2
            return kinetic, np.einsum("ku,ku->k", loads, self.psi) - self.running
        return self.running, self.running

    def unresolved(self) -> float:
        """About how far G is from the true action of the history last evaluated, at worst."""
        history = (self._slices, self.rates(self._slices, self._final), self.psi)
        parts = (
            self.roughness.in_cells(*history).sum() + self.roughness.in_intervals(*history).sum()
        )
        return self.layout.world.allreduce(float(parts + self.weights @ self.floor_price() / 3))

    def mass_times(self, rows: np.ndarray) -> np.ndarray:
        """[row, unknown] ∫ row · v."""
        return self._vectors("L_rate", psi=self._spread(rows))

    def entries(self, form: str) -> np.ndarray:
        """[slice, entry] a bilinear form's matrices along the history last evaluated."""
        fields = {"deviation": self._deviation, "psi": self._spread(self.psi)} | self._floor
        return self._assembler.entries(self._kernels[form], self._numbers, fields)

    def rates(self, slices: np.ndarray, final: np.ndarray) -> np.ndarray:
        """∂ₜρ on this rank's slices."""
        rates = self.grid.rates
        return self.layout.mix(rates[:, 1:], slices) + np.outer(rates[self.mine, 0], final)

    def _with_time_derivative(
        self, slopes: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weight the slices' slopes, and add those of Σₖ wₖ ∫ ψₖ ρ̇ₖ."""
        rates, weights = self.grid.rates, self.weights[:, None]
        loads = weights * self._vectors("L_rate", psi=psi)
        by_slices = weights * slopes + self.layout.mix(rates[:, 1:].T, loads)
        return by_slices, total(self.layout.time, rates[self.mine, 0] @ loads)

    def _faint_potential(self) -> np.ndarray:
        """[slice] L at ψ = 0, by Simpson's rule on its slope, which loses half as many digits."""
        half, whole = (
            self._vectors("L_rho", deviation=fraction * self._deviation) - self._rho_slope
            for fraction in (0.5, 1.0)
        )
        return np.einsum("ku,ku->k", (4 * half + whole) / 6, self._slices)

    def _scalars(self, form: str, **fields: np.ndarray) -> np.ndarray:
        return self._assembler.scalars(
            self._kernels[form], self._numbers, fields | self._floor
        ).sum(axis=0)

    def _vectors(self, form: str, **fields: np.ndarray) -> np.ndarray:
        return self._assembler.vectors(self._kernels[form], self._numbers, fields | self._floor)
