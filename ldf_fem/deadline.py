"""A limit on a solve's time, which the innermost loops check."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

_DEADLINE: ContextVar[float | None] = ContextVar("deadline", default=None)


class OutOfTimeError(Exception):
    """The deadline has passed. It is raised on every rank, and never reaches the user."""


@contextmanager
def enforced(deadline: float | None) -> Iterator[None]:
    """Within the block, `check` raises once `time.perf_counter` has passed the deadline."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def has_passed(deadline: float | None, comm: MPI.Comm) -> bool:
    """By the clock of rank 0. Collective."""
    return deadline is not None and comm.bcast(time.perf_counter() > deadline)


def check(comm: MPI.Comm) -> None:
    """Collective."""
    if has_passed(_DEADLINE.get(), comm):
        raise OutOfTimeError
