"""Runs a command on all the ranks, with progress from one and no way for a failure to hang."""

import argparse
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from ldf_fem.cli import commands
from ldf_fem.cli.reports import Printer
from ldf_fem.cli.status import Status, complain
from ldf_fem.errors import InputError, SolverError
from ldf_fem.parallel import abort_on_uncaught_error
from ldf_fem.progress import LOGGER

_COMMANDS = {
    "solve": commands.solve,
    "modes": commands.modes,
    "scan": commands.scan,
    "plot": commands.plot,
}
_PATIENCE_SECONDS = 5.0


def execute(arguments: argparse.Namespace, stdout: TextIO) -> Status:
    """Carry out a command that needs DOLFINx. Collective."""
    abort_on_uncaught_error()
    comm = MPI.COMM_WORLD
    meeting_place = comm.Dup()
    printer = Printer(stdout if comm.rank == 0 else None, getattr(arguments, "json", False))
    try:
        with _progress_on_stderr():
            status = _COMMANDS[arguments.command](arguments, printer, comm)
    except (InputError, SolverError) as error:
        if not _all_arrive(meeting_place):
            comm.Abort(complain(error))
        status = complain(error) if comm.rank == 0 else Status.after(error)
    meeting_place.Free()
    return status


def _all_arrive(comm: MPI.Comm) -> bool:
    """Whether every rank gets here soon; if not, the rest are waiting for this one elsewhere."""
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "ldf-fem: warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    handler, before = logging.StreamHandler(sys.stderr), (LOGGER.level, LOGGER.propagate)
    handler.setFormatter(_Formatter())
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(before[0])
        LOGGER.propagate = before[1]
