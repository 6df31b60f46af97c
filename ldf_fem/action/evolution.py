"""The linearised dynamics along one history, factorised in space and time together."""

import numpy as np
from petsc4py import PETSc

from ldf_fem.algebra.linear import Method, Operator
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share
from ldf_fem.physics.steady_state import SteadyState

_MOST_UNKNOWNS = {1: 300_000, 2: 60_000, 3: 0}


class Evolution:
    """B = L_ψρ + M ∂ₜ, which takes a change of the history to that of the problem for ψ.

    Arrays are [slice, unknown], and every method is collective.
    """

    @staticmethod
    def is_affordable(state: SteadyState, grid: TimeGrid) -> bool:
        size = state.nodes.count * np.count_nonzero(grid.rates) / (grid.degree + 1)
        is_small = bool(size < _MOST_UNKNOWNS[state.nodes.mesh.dimension])
        return is_small and PETSc.Sys.hasExternalPackage("mumps")

    def __init__(self, state: SteadyState, grid: TimeGrid, mass: np.ndarray) -> None:
        """`mass` has the mass matrix's entries, in the order of the slice assembler's pattern."""
        layout, mine = state.layout, share(grid.slices, state.layout.time)
        self._shape = mine.stop - mine.start, state.assembler.size
        # Where each unknown of each slice stands in the ranks' rows, laid end to end.
        first = sum(layout.world.allgather(np.prod(self._shape))[: layout.world.rank])
        places = first + np.arange(np.prod(self._shape)).reshape(self._shape)
        places = np.vstack(layout.time.allgather(np.hstack(layout.space.allgather(places))))

        rates = grid.rates[:, 1:]
        now, then = np.nonzero((np.abs(rates) + np.eye(grid.slices))[mine])
        rows, columns = state.slice_assembler.pattern
        matrix = PETSc.Mat().create(layout.world)
        matrix.setSizes([(int(np.prod(self._shape)), None)] * 2)
        matrix.setType("aij")
        indices = places[now + mine.start][:, rows], places[then][:, columns]
        matrix.setPreallocationCOO(*(index.ravel().astype(PETSc.IntType) for index in indices))
        self._in_time, self._is_own = (
            np.outer(rates[mine][now, then], mass),
            now + mine.start == then,
        )
        self._operator = Operator(matrix, Method.MUMPS, symmetric=False, is_ordered=False)

    def update(self, in_space: np.ndarray) -> None:
        """Take the entries [slice, entry] of L_ψρ."""
        entries = self._in_time.copy()
        entries[self._is_own] += in_space
        self._operator.matrix.setValuesCOO(entries.ravel())

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._operator.solve(rows.ravel()).reshape(self._shape)

    def transpose_solve(self, rows: np.ndarray) -> np.ndarray:
        return self._operator.transpose_solve(rows.ravel()).reshape(self._shape)
