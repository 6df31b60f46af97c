"""Rows of unknowns that a split mesh has in parts, dealt out whole to its ranks."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ldf_fem.parallel import share, shared_failure, shares


def fill_reducing_order(matrix: PETSc.Mat) -> np.ndarray:
    """Of a matrix on one rank."""
    kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return matrix.getOrdering(kind)[0].indices


class Transposition:
    """For a mesh so small that a distributed back-substitution would be all latency. Collective.

    Args:
        pattern: A matrix with the sparsity of those that are to be factorised.
    """

    def __init__(self, pattern: PETSc.Mat, comm: MPI.Comm) -> None:
        self._comm, self._cuts = comm, pattern.getOwnershipRanges().astype(np.int64)
        self._order = np.arange(self._cuts[-1], dtype=PETSc.IntType)
        self._order = fill_reducing_order(self.whole(pattern))

    def whole(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy on each rank, in a fill-reducing order."""
        everything = PETSc.IS().createStride(len(self._order), comm=MPI.COMM_SELF)
        order = PETSc.IS().createGeneral(self._order, MPI.COMM_SELF)
        return matrix.createSubMatrices([everything])[0].permute(order, order)

    def apply(
        self, rows: np.ndarray, task: Callable[[slice, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The [row, unknown] that `task` makes of some of the rows, which it is given whole."""
        comm, mine = self._comm, share(len(rows), self._comm)
        height, widths = mine.stop - mine.start, np.diff(self._cuts)
        in_parts = np.diff(shares(len(rows), comm.size)) * rows.shape[1]
        blocks, result = np.empty(height * len(self._order)), np.empty(rows.shape)
        comm.Alltoallv([np.ascontiguousarray(rows), in_parts], [blocks, height * widths])
        pieces = zip(np.split(blocks, height * self._cuts[1:-1]), widths, strict=True)
        whole = np.hstack([piece.reshape(height, width) for piece, width in pieces])
        with shared_failure(comm):
            whole[:, self._order] = task(mine, whole.take(self._order, axis=1))
        blocks = np.concatenate([b.ravel() for b in np.split(whole, self._cuts[1:-1], axis=1)])
        comm.Alltoallv([blocks, height * widths], [result, in_parts])
        return result
