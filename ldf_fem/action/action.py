"""The action beyond local equilibrium, G = Σₖ wₖ Lₖ, with its gradient and exact Hessian."""

import functools
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from ldf_fem import deadline
from ldf_fem.action.drive import Drive, Lift
from ldf_fem.action.lagrangian import FIELDS, slice_forms
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.action.roughness import Roughness
from ldf_fem.action.stiffness import Stiffness
from ldf_fem.action.turn import Turn
from ldf_fem.algebra.kernels import kernels
from ldf_fem.errors import SolverError
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share, total
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.symbols import symbols_for
from ldf_fem.theory.local_equilibrium import LocalEquilibrium

LEAST_FLOOR = 1e-6
_LASTING_VOID = 1e-2  # of a typical σ: in place of ρ̄'s, which says nothing of such a history


class Action:
    """G as a function of a history's deviation from ρ̄.

    A history is `slices` [slice, unknown], shared out over time and space, and `ends`
    [end, unknown]: its value at t = 0, and at the start if it has one. Every method is collective.

    Args:
        weights: Those of the reservoirs in a current that is counted.
        densities: The least and greatest of a given start.

    Attributes:
        psi: [slice, unknown] the momentum of the history last evaluated, without the lift.
        bias: The factor on the lift there.
        running: [slice] that history's Lₖ, for this rank's slices and part of the mesh.
        slowness: [slice, unknown] about D(ρ̄)/D(ρ) along that history.
        precision: The error in G that solving for ψ may leave.
        sharpness: The relative error that it may leave in a product with the Hessian.
    """

    def __init__(
        self,
        state: SteadyState,
        grid: TimeGrid,
        spacing: float,
        weights: Mapping[str, float],
        densities: Sequence[float],
    ) -> None:
        self.state, self.grid, self.layout = state, grid, state.layout
        self._assembler, self._spread = state.slice_assembler, state.assembler.spread
        self.equilibrium = LocalEquilibrium(state, densities)
        self.mine = share(grid.slices, self.layout.time)
        self.weights = grid.weights[self.mine]
        self.shape = (len(self.weights), state.assembler.size)

        self._symbols = symbols = symbols_for(state.model, state.nodes.mesh.dimension, 1, 1)
        self._kernels = kernels(slice_forms, symbols, FIELDS, self.layout.world)
        usual = state.model.mobility(np.array(self.equilibrium.typical))
        self._least = grid.is_unsplit * _LASTING_VOID * float(usual)
        self._numbers = symbols.values(LEAST_FLOOR, self._least)
        self._given: dict[str, np.ndarray] = {}  # the fields that no unknown changes

        # L and its slopes vanish at ρ̄, but their discrete values don't quite. Subtracting them
        # makes resting at ρ̄ exactly free, however long the horizon and small the target.
        rest, is_split = self._spread(np.zeros((1, self.shape[1]))), ~grid.is_forward[self.mine]
        self._at_rest = is_split * self._scalars("L", deviation=rest)
        self._psi_slope = self._vectors("L_psi", deviation=rest)[0]
        self._rho_slope = np.outer(is_split, self._vectors("L_rho", deviation=rest))
        self._forward = {} if is_split.all() else {"forward": (1 + rest) * ~is_split}
        self._given = self._forward

        self.lift = Lift(state, weights, grid.is_counted[self.mine]) if weights else None
        rows = (twin - self.mine.start for twin in grid.twins[:1])
        self._turns = {row: Turn(self.equilibrium) for row in rows if 0 <= row < self.shape[0]}
        self.K, self._steady = (
            Stiffness(state, self.weights, self._least),
            state.assembler.restrict(state.nodal),
        )
        self.precision, self.sharpness = 0.0, 1e-11

        self.mass_entries = functools.partial(
            self._assembler.entries, self._kernels["L_psi_rate"], self._numbers, {"rate": rest}
        )
        self.slowness: np.ndarray | float = 1.0
        self._ends, self._value, self._drive = np.full(1, np.nan), np.nan, Drive(0.0)
        self.psi, self.running, self.bias = np.zeros(self.shape), np.zeros(self.shape[0]), 0.0
        self._slices = np.zeros(self.shape)
        self._price: np.ndarray | None = None
        self.roughness = Roughness(state, grid, self.lift)
        self.preconditioner = Preconditioner(self, spacing)

    def anchor(
        self, floor: float, psi: np.ndarray, bias: float, relaxed: np.ndarray | None
    ) -> None:
        """Set the floor under σ, anchored at this momentum.

        Where σ is far less than it might be, a step can't see the wall at σ = 0 until it hits it.
        So the floor is a fraction of σ at rest, or along the `relaxed` slices if that is more.
        Without those it has no anchor either, which saves time where it does not act.
        """
        self._numbers = self._symbols.values(max(floor, LEAST_FLOOR), self._least)
        self._given = dict(self._forward)
        if relaxed is not None and floor > LEAST_FLOOR:
            self._given |= {"anchor": self._lifted(psi, bias), "relaxed": self._spread(relaxed)}
        self._ends, self._value, self.psi, self.bias = np.full(1, np.nan), 0.0, psi, bias

    def nears_floor(self, floor: float, slices: np.ndarray, relaxed: np.ndarray) -> bool:
        """Whether σ comes within twice this floor at any node."""
        model = self.state.model
        sigma, at_rest, typical = (
            model.mobility(np.clip(self._steady + rows, *model.inner_range))
            for rows in (slices, 0, relaxed)
        )
        is_near = sigma < 2 * floor * np.maximum(self._least or at_rest, typical)
        return self.layout.world.allreduce(bool(is_near.any()), MPI.LOR)

    def evaluate(
        self, slices: np.ndarray, ends: np.ndarray, faint: bool = False, drive: Drive | None = None
    ) -> float:
        """G, after solving K ψ = ∂L/∂ψ on each slice; NaN where that fails.

        Args:
            faint: The history is so near ρ̄ that L's value would drown in rounding.
            drive: With a transfer Q, the bias is one more part of ψ, and G includes λQ.
        """
        deadline.check(self.layout.world)
        drive = drive or Drive(0.0)
        is_known = np.array_equal(slices, self._slices) and np.array_equal(ends, self._ends)
        if self.layout.world.allreduce(is_known and drive == self._drive, MPI.LAND):
            return self._value
        self._slices, self._ends, self._drive = slices.copy(), ends.copy(), drive
        self._price = None
        self._rates = self.rates(slices, ends)
        self._deviation, rate = self._spread(slices), self._spread(self._rates)
        self._update_stiffness()
        # L is quadratic in ψ. An iteration starts from the last ψ, and finds the correction.
        is_warm = self.K.may_be_shared and not faint and np.isfinite(self._value)
        self.psi = self.psi if is_warm else np.zeros(self.shape)
        self.bias = drive.bias if drive.transfer is None else self.bias if is_warm else 0.0
        fields = {"deviation": self._deviation, "rate": rate}
        if drive.transfer is not None:
            self._match(drive.transfer, fields)
        fields |= {"psi": self._lifted(self.psi, self.bias)} if is_warm or self.lift else {}
        residual = self._vectors("L_psi", **fields) - self._psi_slope
        correction = self._solved(residual)
        if faint:
            self.running = self._faint_potential()
        else:
            linear = np.einsum("ku,ku->k", slices, self._rho_slope) + self.psi @ self._psi_slope
            self.running = self._scalars("L", **fields) - self._at_rest - linear
        self.running += np.einsum("ku,ku->k", residual, correction) / 2
        self.running -= self.bias * self.lift.overlaps(self._rates) if self.lift else 0
        self.psi = self.psi + correction
        value = self.weights @ self.running + sum(
            t.value(slices[k]) for k, t in self._turns.items()
        )
        self._value = self.layout.world.allreduce(float(value)) + self.bias * (drive.transfer or 0)
        return self._value

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """∂G/∂slices and ∂G/∂ends at the history last evaluated: no adjoint is needed."""
        psi = self._lifted(self.psi, self.bias)
        slopes = self._vectors("L_rho", deviation=self._deviation, psi=psi) - self._rho_slope
        by_slices, by_ends = self._with_time_derivative(slopes, psi, self.bias)
        for row, turn in self._turns.items():
            by_slices[row] += turn.gradient()
        return by_slices, by_ends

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
        psi = self._lifted(trust[:, None] * self.psi, self.bias)
        self._about = {"deviation": self._deviation, "psi": psi}

    def hessian_times(
        self, slices: np.ndarray, ends: np.ndarray, transfer: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The Hessian, L_ρρ + Bᵀ K⁻¹ B, times a direction. B is L_ψρ plus the term in ρ̇.

        The last part is the change of the bias, where a transfer is given.
        """
        deadline.check(self.layout.world)
        d_rho, rates = self._spread(slices), self.rates(slices, ends)
        load = self._sums("d_L_psi", **self._about, d_rho=d_rho, d_rate=self._spread(rates))
        d_bias = 0.0 if self._drive.transfer is None else self._bias_for(transfer, load, rates)
        d_psi = self._spread(self.K.solve(self.state.assembler.collect(load), self.sharpness))
        d_psi = d_psi + d_bias * self._balanced if d_bias else d_psi
        slopes = self._vectors("d_L_rho", **self._about, d_rho=d_rho, d_psi=d_psi)
        by_slices, by_ends = self._with_time_derivative(slopes, d_psi, d_bias)
        for row, turn in self._turns.items():
            by_slices[row] += turn.hessian_times(slices[row])
        return by_slices, by_ends, d_bias

    def flows(self) -> np.ndarray:
        """[slice] this rank's part of ∫ J·∇lift along the history last evaluated."""
        if self.lift is None:
            return np.zeros(self.shape[0])
        fields = {"deviation": self._deviation, "psi": self._lifted(self.psi, self.bias)}
        return -np.einsum("dk,dk->k", self.lift.block, self._sums("L_psi", **fields))

    def over_time(self, parts: np.ndarray) -> float:
        """The integral of what has these [slice] parts on the ranks."""
        return self.layout.world.allreduce(float(self.weights @ parts))

    def floor_price(self) -> np.ndarray:
        """What the floor under σ took from each entry of `running`."""
        if self._price is None:
            psi = self._lifted(self.psi, self.bias)
            self._price = self._scalars("price", deviation=self._deviation, psi=psi)
        return self._price

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """[slice] this rank's part of the term of L that is quadratic in ρ̇, and of H = ∫ ψρ̇ − L."""
        loads = self.mass_times(self._rates)
        with suppress(SolverError):
            kinetic = np.einsum("ku,ku->k", loads, self.K.solve(loads, 0.1)) / 2
            return kinetic, np.einsum("ku,ku->k", loads, self.psi) - self.running
        return self.running, self.running

    def unresolved(self) -> float:
        """About how far G is from the true action of the history last evaluated, at worst."""
        history, rough = (self._slices, self._rates, self.psi), self.roughness
        parts = rough.in_cells(*history, self.bias).sum() + rough.in_intervals(*history).sum()
        return self.layout.world.allreduce(float(parts + self.weights @ self.floor_price() / 3))

    def mass_times(self, rows: np.ndarray) -> np.ndarray:
        """[row, unknown] ∫ row · v."""
        return self._vectors("L_rate", psi=self._spread(rows))

    def entries(self, form: str) -> np.ndarray:
        """[slice, entry] a bilinear form's matrices along the history last evaluated."""
        fields = {"deviation": self._deviation, "psi": self._lifted(self.psi, self.bias)}
        return self._assembler.entries(self._kernels[form], self._numbers, fields | self._given)

    def rates(self, slices: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """∂ₜρ on this rank's slices."""
        grid = self.grid
        return self.layout.mix(grid.rates_by_slices, slices) + grid.rates_by_ends[self.mine] @ ends

    def _update_stiffness(self) -> None:
        rho, model = self._steady + self._slices, self.state.model
        if model.D.variables:
            at_rest, D = (
                model.diffusivity(np.clip(r, *model.inner_range)) for r in (self._steady, rho)
            )
            self.slowness = np.clip(at_rest / np.maximum(D, 1e-300), 0.01, 10)
        # Through a proxy, since a cycle would keep factorisations alive until Python looks for it.
        this, about = weakref.proxy(self), {"deviation": self._deviation} | self._given
        self.K.update(
            lambda rows: this._vectors("K_psi", d_psi=this._spread(rows), **about),
            lambda: this._assembler.entries(this._kernels["K"], this._numbers, about),
            rho,
        )

    def _solved(self, loads: np.ndarray, weight: float = 1.0) -> np.ndarray:
        try:
            return self.K.solve(loads, 1e-11, self.precision / self.layout.time.size / weight)
        except SolverError:
            return np.full(self.shape, np.nan)

    def _match(self, transfer: float, fields: dict[str, np.ndarray]) -> None:
        """Maximise over the bias, along the change of ψ with it that leaves all else stationary."""
        assert self.lift
        about = {"deviation": self._deviation}
        load = self._vectors("K_psi", d_psi=self.lift.block, **about)
        answer = self._solved(load, weight=(self.bias or self._drive.bias) ** 2 or 1e300)
        self._balanced = self._lifted(-answer, 1.0)
        energy = self._balanced * self._sums("K_psi", d_psi=self._balanced, **about)
        self._conductance = self.over_time(energy.sum(axis=0))
        slopes = self._sums("L_psi", psi=self._lifted(self.psi, self.bias), **fields)
        change = self._bias_for(transfer, slopes, self._rates)
        self.psi, self.bias = self.psi - change * answer, self.bias + change

    def _bias_for(self, transfer: float, slopes: np.ndarray, rates: np.ndarray) -> float:
        assert self.lift
        pull = np.einsum("dk,dk->k", self._balanced, slopes) - self.lift.overlaps(rates)
        return (transfer + self.over_time(pull)) / self._conductance

    def _lifted(self, psi: np.ndarray, bias: float) -> np.ndarray:
        """[dof, slice] the whole momentum."""
        return self._spread(psi) + bias * self.lift.block if self.lift else self._spread(psi)

    def _with_time_derivative(
        self, slopes: np.ndarray, psi: np.ndarray, bias: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weight the slices' slopes, and add those of Σₖ wₖ ∫ ψₖ ρ̇ₖ."""
        grid, weights, loads = self.grid, self.weights[:, None], self._vectors("L_rate", psi=psi)
        if self.lift:
            loads -= bias * np.outer(self.lift.is_counted, self.lift.moments)
        loads *= weights
        by_slices = weights * slopes + self.layout.mix(grid.rates_by_slices.T, loads)
        return by_slices, total(self.layout.time, grid.rates_by_ends[self.mine].T @ loads)

    def _faint_potential(self) -> np.ndarray:
        """[slice] L at ψ = 0, by Simpson's rule on its slope, which loses half as many digits."""
        half, whole = (
            self._vectors("L_rho", deviation=fraction * self._deviation) - self._rho_slope
            for fraction in (0.5, 1.0)
        )
        return np.einsum("ku,ku->k", (4 * half + whole) / 6, self._slices)

    def _scalars(self, form: str, **fields: np.ndarray) -> np.ndarray:
        kernel = self._kernels[form]
        return self._assembler.scalars(kernel, self._numbers, fields | self._given).sum(axis=0)

    def _sums(self, form: str, **fields: np.ndarray) -> np.ndarray:
        return self._assembler.sums(self._kernels[form], self._numbers, fields | self._given)

    def _vectors(self, form: str, **fields: np.ndarray) -> np.ndarray:
        return self.state.assembler.collect(self._sums(form, **fields))
