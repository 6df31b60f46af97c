"""The layout of ranks over time and space, and failures that reach every rank."""

import functools
import gc
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from types import TracebackType
from typing import cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg.blas import dgemm
from threadpoolctl import ThreadpoolController

from ldf_fem.errors import InputError
from ldf_fem.stack import USER_CHOSE_THREADS


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0; every rank returns its value or raises its exception. Collective."""
    with shared_failure(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value)


@contextmanager
def shared_failure(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any. Collective."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@functools.cache
def abort_on_uncaught_error() -> None:
    """End the whole job when one rank dies, since the others would wait for it for ever."""
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stderr.flush()
        time.sleep(0.5)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from competing with the other ranks, unless the user has set a thread count."""
    with nullcontext() if USER_CHOSE_THREADS else _thread_pools().limit(limits=1):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Refuse a second thread, since PETSc has one state for the whole process."""
    if not _BUSY.acquire(blocking=False):
        raise InputError("another thread is solving, and PETSc is not thread-safe; use processes")
    try:
        yield
    finally:
        _BUSY.release()


def collect_garbage(world: MPI.Comm) -> None:
    """In parallel PETSc frees its objects, and their communicators, only when asked. Collective."""
    if world.size > 1:
        gc.collect()
        for layout in cast(dict[int, Layout], world.Get_attr(_LAYOUTS) or {}).values():
            PETSc.garbage_cleanup(layout.space)
        PETSc.garbage_cleanup(world)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all that have these ranks: DOLFINx gives every mesh a new one."""
    for known in _LASTING:
        if MPI.Comm.Compare(comm, known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks. Collective."""
    result = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def shares(count: int, parts: int) -> np.ndarray:
    """The offsets that cut `count` items into `parts` nearly equal runs."""
    return np.arange(parts + 1) * count // parts


def share(count: int, comm: MPI.Comm) -> slice:
    """This rank's run of `count` items."""
    offsets = shares(count, comm.size)
    return slice(int(offsets[comm.rank]), int(offsets[comm.rank + 1]))


@dataclass(frozen=True, eq=False)
class Layout:
    """Ranks as a grid: each holds some time slices of one part of the mesh.

    Attributes:
        world: All the ranks.
        time: The ranks that hold the same part of the mesh, at other times.
        space: The ranks that hold the same slices, on other parts of the mesh.
    """

    world: MPI.Comm
    time: MPI.Comm
    space: MPI.Comm

    @staticmethod
    def split(world: MPI.Comm, time_ranks: int) -> "Layout":
        """Cut `world` into `time_ranks` groups of neighbouring ranks. Collective."""
        if time_ranks < 1 or world.size % time_ranks:
            fault = f"time_ranks = {time_ranks} must divide the {world.size} rank(s)"
            raise InputError(fault, subject="time_ranks")
        # Kept on the communicator, because MPI can make only a few thousand of them.
        layouts = cast(dict[int, Layout], world.Get_attr(_LAYOUTS) or {})
        if time_ranks not in layouts:
            group, member = divmod(world.rank, world.size // time_ranks)
            layouts[time_ranks] = Layout(world, world.Split(member), world.Split(group))
            world.Set_attr(_LAYOUTS, layouts)
        return layouts[time_ranks]

    def mix(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`matrix @ rows`, where the rows of both `rows` and the product are shared out in time.

        Collective. No rank ever holds much more than its own share.
        """
        size = self.time.size
        if size == 1:
            return matrix @ rows
        # Passing rows round needs no repacking, but moves more when many ranks need them all.
        is_banded = np.count_nonzero(matrix) < matrix.size / 3
        return (self._by_ring if size <= 3 or is_banded else self._by_transpose)(matrix, rows)

    def _by_ring(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        comm = self.time
        outs, ins = (shares(n, comm.size) for n in matrix.shape)

        def block(taker: int, giver: int) -> np.ndarray:
            return matrix[outs[taker] : outs[taker + 1], ins[giver] : ins[giver + 1]]

        product = block(comm.rank, comm.rank) @ rows
        for shift in range(1, comm.size):
            taker, giver = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
            given, taken = block(taker, comm.rank).any(axis=0), block(comm.rank, giver).any(axis=0)
            received = np.empty((taken.sum(), rows.shape[1]))
            sent = np.ascontiguousarray(rows if given.all() else rows[given])
            comm.Sendrecv(sent, taker, recvbuf=received, source=giver)
            if received.size and product.size:  # in place, which saves two passes through memory
                weights = block(comm.rank, giver)[:, taken]
                product = dgemm(1.0, received.T, weights.T, 1.0, product.T, overwrite_c=True).T
        return product

    def _by_transpose(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        comm = self.time
        cuts = shares(rows.shape[1], comm.size)
        widths = np.diff(cuts)
        width = widths[comm.rank]
        heights_out, heights_in = (np.diff(shares(n, comm.size)) for n in matrix.shape)

        blocks = np.concatenate([block.ravel() for block in np.split(rows, cuts[1:-1], axis=1)])
        columns = np.empty((matrix.shape[1], width))
        comm.Alltoallv([blocks, len(rows) * widths], [columns, heights_in * width])

        height = heights_out[comm.rank]
        blocks = np.empty(height * rows.shape[1])
        comm.Alltoallv([matrix @ columns, heights_out * width], [blocks, height * widths])
        pieces = zip(np.split(blocks, height * cuts[1:-1]), widths, strict=True)
        return np.hstack([piece.reshape(height, n) for piece, n in pieces])


_LAYOUTS = MPI.Comm.Create_keyval()
_LASTING: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]
_BUSY = threading.RLock()
