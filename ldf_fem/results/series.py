"""Rows of nodal values, such as a history's slices, stored apart from any solver's layout."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ldf_fem.mesh.space import Nodes
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import share, shares
from ldf_fem.physics.steady_state import SteadyState


@dataclass(frozen=True, eq=False)
class Series:
    """A value in each row of a time grid, at every node. Every method is collective.

    Attributes:
        rows: [row, node] for all the rows, and this rank's run of the nodes.
    """

    comm: MPI.Comm
    nodes: Nodes
    grid: TimeGrid
    rows: np.ndarray

    @staticmethod
    def collect(
        state: SteadyState, grid: TimeGrid, ends: np.ndarray, slices: np.ndarray
    ) -> "Series":
        """The series of this rank's unknowns; it is zero at the reservoirs."""
        comm, nodes, (held, unknowns) = state.layout.world, state.nodes, state.assembler.held
        first_row = share(grid.slices, state.layout.time).start + 1
        parcels = [
            (first_row, held[wanted], ends[:, unknowns[wanted]], slices[:, unknowns[wanted]])
            for wanted in _by_owner(held, nodes.count, comm)
        ]
        mine = share(nodes.count, comm)
        rows = np.zeros((grid.slices + len(ends), mine.stop - mine.start))
        for first_row, numbers, ends, slices in _exchange(comm, parcels):
            rows[np.ix_(grid.end_rows, numbers - mine.start)] = ends
            rows[first_row : first_row + len(slices), numbers - mine.start] = slices
        return Series(comm, nodes, grid, rows)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """[node] the sum of the rows with these weights, on every rank."""
        return np.concatenate(self.comm.allgather(weights @ self.rows))

    def sample(self, weights: np.ndarray, state: SteadyState) -> np.ndarray:
        """[sum, unknown] sums of the rows, interpolated to another steady state's unknowns.

        Args:
            weights: [sum, row] the sums that this rank wants.
        """
        interpolator = self.nodes.interpolator(state.nodes, state.assembler.node_of_unknown)
        needed = np.unique(interpolator.indices)
        requests = [(weights, needed[w]) for w in _by_owner(needed, self.nodes.count, self.comm)]
        start = share(self.nodes.count, self.comm).start
        replies = [
            asked @ self.rows[:, numbers - start]
            for asked, numbers in _exchange(self.comm, requests)
        ]
        sums = np.hstack(_exchange(self.comm, replies))
        return np.ascontiguousarray((interpolator[:, needed] @ sums.T).T)


@dataclass(frozen=True, eq=False)
class Guess:
    """A history from one level, as a start for any other level or question.

    Attributes:
        remainder: The history less the relaxation of its ends, which holds all that is rough in it.
            The ends' own rows have the potentials that decide them, if they are free.
        psi, floor, bias: Its momentum, the floor under σ that suited it, and its bias, if known.
        kinetic: [slice] the part of its Lagrangian that is quadratic in ρ̇, if that is known.
        is_stray: Whether its descent stopped short, so that it may yet join another branch.
        is_hard: Whether it needs a preconditioner that follows the history.
    """

    remainder: Series
    psi: Series | None = None
    floor: float = 0.0
    kinetic: np.ndarray | None = None
    is_stray: bool = False
    is_hard: bool = False
    bias: float | None = None


def _by_owner(numbers: np.ndarray, count: int, comm: MPI.Comm) -> list[np.ndarray]:
    """For each rank, which of these node numbers lie in its run."""
    owners = np.searchsorted(shares(count, comm.size), numbers, side="right") - 1
    return [owners == rank for rank in range(comm.size)]


def _exchange[T](comm: MPI.Comm, parcels: list[T]) -> list[T]:
    return comm.alltoall(parcels) if comm.size > 1 else parcels
