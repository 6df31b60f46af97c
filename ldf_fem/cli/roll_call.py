"""Tells a failure that every rank shares from one that has left the others waiting."""

import functools
import time

from mpi4py import MPI

_PATIENCE_SECONDS = 5.0


@functools.cache
def prepare() -> MPI.Comm:
    """A communicator on which nothing else can be pending. Collective, the first time."""
    return MPI.COMM_WORLD.Dup()


def all_answer() -> bool:
    """Whether every rank makes this call soon. If not, the job can only be aborted."""
    arrival, deadline = prepare().Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
