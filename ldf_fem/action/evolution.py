"""A factorisation of the linearised dynamics along a history, in space and time at once.

It is for small problems, which every rank holds whole. Arrays that are passed in and out are
this rank's [slice, unknown] or [slice, entry], and every method is collective.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share
from ldf_fem.physics.steady_state import SteadyState

_MOST_UNKNOWNS = {1: 300_000, 2: 60_000, 3: 0}


class Evolution:
    """B = L_ψρ + M ∂ₜ, which takes a change of the history to that of the problem for ψ.

    Each interval depends only on the end of the one before, so they are solved in turn.
    """

    @staticmethod
    def is_affordable(state: SteadyState, grid: TimeGrid) -> bool:
        most = 0 if grid.start else _MOST_UNKNOWNS[state.nodes.mesh.dimension]
        return state.nodes.count * grid.slices < most

    def __init__(self, state: SteadyState, grid: TimeGrid, mass: np.ndarray) -> None:
        """`mass` has the mass matrix's entries, in the order of the slice assembler's pattern."""
        self._layout, self._grid, space = state.layout, grid, state.layout.space
        sizes = np.cumsum([0, *space.allgather(state.assembler.size)])
        self._size, self._mine = sizes[-1], slice(*sizes[space.rank : space.rank + 2])
        self._pattern = np.hstack(space.allgather(np.array(state.slice_assembler.pattern)))
        self._mass = self._diagonal(np.hstack(space.allgather(mass))[None])
        self._in_time = sparse.kron(sparse.csr_array(grid.rates_by_slices), self._mass, "csr")

    def update(self, in_space: np.ndarray) -> None:
        """Take the entries of L_ψρ."""
        matrix = self._in_time + self._diagonal(self._whole(in_space))
        grid, width = self._grid, self._grid.degree * self._size
        spans = [slice(i * width, (i + 1) * width) for i in range(grid.intervals)]
        self._steps = [splu(matrix[span, span].T, "MMD_AT_PLUS_A", 0.1) for span in spans]
        blocks = grid.rates.reshape(grid.intervals, grid.degree, -1)
        self._links = [block[:, i * grid.degree] for i, block in enumerate(blocks)]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        loads, last = self._by_interval(rows), np.zeros(self._size)
        for step, link, load in zip(self._steps, self._links, loads, strict=True):
            load -= np.outer(link, self._mass @ last)
            load.flat = step.solve(load.ravel(), "T")
            last = load[-1]
        return self._own(loads)

    def transpose_solve(self, rows: np.ndarray) -> np.ndarray:
        loads, carried = self._by_interval(rows), np.zeros(self._size)
        for step, link, load in zip(self._steps[::-1], self._links[::-1], loads[::-1], strict=True):
            load[-1] -= self._mass @ carried
            load.flat = step.solve(load.ravel())
            carried = link @ load
        return self._own(loads)

    def _diagonal(self, entries: np.ndarray) -> sparse.csr_array:
        """The block-diagonal matrix with these entries [block, entry]."""
        rows, columns = self._pattern[:, None] + self._size * np.arange(len(entries))[:, None]
        shape = (self._size * len(entries),) * 2
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        if self._layout.world.size == 1:
            return rows.copy()
        return np.vstack(self._layout.time.allgather(np.hstack(self._layout.space.allgather(rows))))

    def _by_interval(self, rows: np.ndarray) -> np.ndarray:
        return self._whole(rows).reshape(self._grid.intervals, self._grid.degree, -1)

    def _own(self, whole: np.ndarray) -> np.ndarray:
        slices = share(self._grid.slices, self._layout.time)
        return whole.reshape(self._grid.slices, -1)[slices, self._mine].copy()
