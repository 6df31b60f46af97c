"""Where a history is unresolved: by cell and by interval, from its highest-degree parts.

At a saddle point of L, the error in φ is L's second variation on the errors in ρ and ψ:

    ∫∫ e_ψ ė_ρ + D ∇e_ρ·∇e_ψ + ½ σ |∇e_ψ|²,   up to signs.

Every term has a factor e_ψ, which is why a rough target, whose ψ is smooth, converges quickly.
"""

from functools import cached_property

import numpy as np

from ldf_fem.action.drive import Lift
from ldf_fem.mesh.adaptivity import CellIntegrals
from ldf_fem.mesh.time_grid import Cycle, TimeGrid
from ldf_fem.parallel import share
from ldf_fem.physics.steady_state import SteadyState

# How many degrees count as the highest. In 1d one degree adds only even or only odd functions,
# and would be blind to a feature in the middle of a cell.
TOP_DEGREES = {1: 2, 2: 1, 3: 1}


class Roughness:
    """That variation on one discretisation, with D and σ taken at each cell's mean density.

    Each method gives this rank's part, and is collective.

    Attributes:
        steady: [cell, node] ρ̄.
    """

    def __init__(self, state: SteadyState, grid: TimeGrid, lift: Lift | None) -> None:
        self._lift = lift
        self._state, self._grid, self._by_cell = state, grid, state.assembler.by_cell
        self.steady = state.nodal[state.nodes.of_cell[state.space.cells]]
        self.intervals = share(grid.intervals, state.layout.time)

    @cached_property
    def cells(self) -> CellIntegrals:
        return self._state.cell_integrals(TOP_DEGREES[self._state.nodes.mesh.dimension])

    def in_cells(
        self, slices: np.ndarray, rates: np.ndarray, psi: np.ndarray, bias: float
    ) -> np.ndarray:
        """[cell] what lower degrees in space would miss."""
        rho, psi, top = self._by_cell(slices), self._by_cell(psi), self.cells.top
        if self._lift:
            psi += bias * self._lift.block.T[:, self._state.space.V.dofmap.list]
        # Only on the way back to ρ̄ is its own error the reference from which all is measured.
        rough = top(rho if self._grid.is_endless else rho + self.steady)
        errors = self._variation(rho, rough, top(self._by_cell(rates)), top(psi))
        return self._grid.weights[share(self._grid.slices, self._state.layout.time)] @ errors

    def in_intervals(self, slices: np.ndarray, rates: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """[interval] what a lower degree in time would miss."""
        if isinstance(self._grid, Cycle):
            return np.zeros(0)
        top = self._grid.degree - 1
        wanted = [(0, slices), (top, slices), (max(top - 1, 0), rates), (top, psi)]
        errors = self._variation(*(self.component(degree, rows) for degree, rows in wanted))
        return np.diff(self._grid.edges)[self.intervals] * errors.sum(axis=1)

    def component(self, degree: int, rows: np.ndarray) -> np.ndarray:
        """[interval, cell, node] the slices' Legendre coefficient of this degree."""
        return self._by_cell(self._state.layout.mix(self._grid.components(degree), rows))

    def mean(self, deviation: np.ndarray | float = 0.0) -> np.ndarray:
        """[..., cell] the mean density, for a deviation [..., cell, node]."""
        return np.clip(self.cells.mean(self.steady + deviation), *self._state.model.inner_range)

    def _variation(
        self, deviation: np.ndarray, rho: np.ndarray, rate: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        model, mean = self._state.model, self.mean(deviation)
        return (
            np.abs(self.cells.product(psi, rate))
            + model.diffusivity(mean) * np.abs(self.cells.gradient_product(rho, psi))
            + model.mobility(mean) / 2 * self.cells.gradient_product(psi, psi)
        )
