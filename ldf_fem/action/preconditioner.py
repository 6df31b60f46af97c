"""The space-time preconditioner."""

import weakref
from typing import TYPE_CHECKING

import numpy as np

from ldf_fem.action.evolution import Evolution

if TYPE_CHECKING:
    from ldf_fem.action.action import Action


class Preconditioner:
    """The inverse of the Hessian near equilibrium, which is K⁻¹(−∂ₜ² + A²) for a diffusion A.

    With time diagonalised, (DᵀWD) U = W U diag(μ²) and UᵀWU = 1, and with Sⱼ = μⱼ M + A,

        P⁻¹ = U · S⁻¹ · UᵀW blockdiag(Kₖ) U · S⁻ᵀ · Uᵀ.

    It is symmetric and positive definite. Where the history's D is not ρ̄'s, the term in A is off
    by their ratio and the term in ∂ₜ is not; scaling by its root splits the difference.

    Every method is collective.

    Args:
        spacing: The μⱼ are rounded to its powers, so that few factorisations serve them all.

    Attributes:
        shifts: [slice] the rounded μⱼ, descending.
        doubts: [slice] after `apply` to a gradient, this rank's part of the energy by which each
            slice's ψ is still wrong. Half-way through, the product holds that error.
    """

    def __init__(self, action: "Action", spacing: float) -> None:
        self._action, self._state, self._mix = (
            weakref.proxy(action),
            action.state,
            action.layout.mix,
        )
        self.doubts = np.zeros(action.shape[0])
        self._evolution: Evolution | None = None
        grid, roots = action.grid, np.sqrt(action.grid.weights)
        # Twins are one unknown, and a tied slice none. So P⁻¹ is singular, and keeps them so.
        free = np.eye(grid.slices)
        free[:, grid.twins[:1]] += free[:, grid.twins[1:]]
        free = np.delete(free, grid.twins[1:] + [0] * grid.is_tied, axis=1)
        free /= np.sqrt(grid.weights @ free)
        # Singular values rather than eigenvalues of the square, which would lose the slow ones.
        _, mu, modes = np.linalg.svd(roots[:, None] * grid.rates_by_slices @ free)
        mu, modes = action.layout.world.bcast((mu, modes))  # the signs must agree
        spare = (0, grid.slices - len(mu))
        self._U, mu = np.pad(free @ modes.T, [(0, 0), spare]), np.pad(mu, spare, "edge")
        rate = self._state.slowest_rate
        self.shifts = rate * spacing ** np.round(
            np.log(np.maximum(mu / rate, 0.5)) / np.log(spacing)
        )

    @property
    def follows_history(self) -> bool:
        return self._evolution is not None

    def follow_history(self) -> None:
        """From now on invert BᵀK⁻¹B at the history last evaluated, if that is affordable.

        It costs a factorisation in space and time, but knows of drift and of walls that have moved.
        """
        action = self._action
        if self._evolution is None and Evolution.is_affordable(self._state, action.grid):
            self._evolution = Evolution(self._state, action.grid, action.mass_entries()[0])
        if self._evolution is not None:
            self._evolution.update(action.entries("L_psi_rho"))

    def apply(self, gradient: np.ndarray) -> np.ndarray:
        """P⁻¹ times [slice, unknown], with the Kₖ of the history last evaluated."""
        action, U = self._action, self._U
        if self._evolution is not None:
            rows = self._evolution.transpose_solve(gradient) / action.weights[:, None]
            loads = action.K.times(rows)
            self.doubts = np.einsum("ku,ku->k", loads, rows)
            return self._evolution.solve(loads)
        scaling, shifts = action.slowness**0.5, self.shifts[action.mine]
        resolve = self._state.resolve
        rows = self._mix(U.T, scaling * gradient)
        rows = self._mix(U, resolve(shifts, rows, "transpose_solve"))
        loads = action.K.times(rows)
        self.doubts, rows = np.einsum("ku,ku->k", loads, rows), action.weights[:, None] * loads
        return scaling * self._mix(U, resolve(shifts, self._mix(U.T, rows)))
