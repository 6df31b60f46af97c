"""Large data that rank 0 makes and every rank reads, with one copy on each machine."""

import mmap
import pickle
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ldf_fem.parallel import shared_failure

_ALIGNMENT = 64
_WORTH_MAPPING = 2**20  # bytes


def made_on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """As `on_root`, but the other ranks map the value's arrays from one file. Collective.

    A rank then holds only the pages that it reads, and holds them in common with its neighbours.
    """
    arrays: list[pickle.PickleBuffer] = []
    with shared_failure(comm):
        value = task() if comm.rank == 0 else None
        skeleton = pickle.dumps(value, 5, buffer_callback=arrays.append) if comm.size > 1 else b""
    if comm.size == 1:
        return value  # type: ignore[return-value]
    skeleton, sizes = comm.bcast((skeleton, [array.raw().nbytes for array in arrays]))
    starts = np.cumsum([0, *(size + -size % _ALIGNMENT for size in sizes)]).tolist()
    block = np.zeros(starts[-1] * (comm.rank == 0), dtype=np.uint8)
    for start, size, array in zip(starts, sizes, arrays, strict=False):
        block[start : start + size] = array.raw()
    del value, arrays
    shared = _on_each_machine(comm, block, starts[-1])
    buffers = (shared[start : start + size] for start, size in zip(starts, sizes, strict=False))
    return pickle.loads(skeleton, buffers=buffers)


def _on_each_machine(comm: MPI.Comm, block: np.ndarray, size: int) -> memoryview:
    """Rank 0's bytes on every rank: mapped where that can be done, and else copied."""
    with ExitStack() as stack:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
        firsts = comm.Split(min(machine.rank, 1), comm.rank)
        stack.callback(machine.free)
        stack.callback(firsts.free)
        path, mapped = None, None
        if machine.rank == 0:
            block = block if comm.rank == 0 else np.empty(size, dtype=np.uint8)
            _broadcast(firsts, block)
            with suppress(OSError):  # a full or read-only folder
                if size >= _WORTH_MAPPING:
                    file = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
                    block.tofile(file.file)
                    path = file.name
        if path := machine.bcast(path):
            with suppress(OSError, ValueError), Path(path).open("rb") as opened:
                mapped = mmap.mmap(opened.fileno(), size, access=mmap.ACCESS_COPY)
        if all(machine.allgather(mapped is not None)) and mapped is not None:
            return memoryview(mapped)
        block = block if machine.rank == 0 else np.empty(size, dtype=np.uint8)
        _broadcast(machine, block)
        return block.data


def _broadcast(comm: MPI.Comm, block: np.ndarray) -> None:
    for start in range(0, len(block), 2**30):  # older MPIs count in 32 bits
        comm.Bcast(block[start : start + 2**30])
