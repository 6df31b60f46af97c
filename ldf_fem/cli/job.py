"""Runs a command on all the ranks, with progress from one and no way for a failure to hang."""

import argparse
import importlib
import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from ldf_fem.cli import commands, roll_call
from ldf_fem.cli.reports import Printer
from ldf_fem.cli.status import Status, complain
from ldf_fem.errors import InputError, SolverError
from ldf_fem.progress import LOGGER


def execute(arguments: argparse.Namespace, stdout: TextIO) -> Status:
    """Carry out a command that needs DOLFINx. Collective."""
    comm = MPI.COMM_WORLD
    roll_call.prepare()
    if comm.rank == 0 and arguments.command != "plot":
        importlib.import_module("gmsh")  # with the other imports, which `seconds` leaves out
    printer = Printer(stdout if comm.rank == 0 else None, getattr(arguments, "json", False))
    try:
        with _progress_on_stderr():
            return getattr(commands, arguments.command)(arguments, printer, comm)
    except (InputError, SolverError) as error:
        if not roll_call.all_answer():
            _abort(comm, complain(error))
        return complain(error) if comm.rank == 0 else Status.after(error)
    except Exception:
        if comm.size > 1:
            traceback.print_exc()
            _abort(comm, Status.FAILED)
        raise


def _abort(comm: MPI.Comm, status: Status) -> None:
    sys.stderr.flush()
    time.sleep(0.5)  # the launcher drops whatever output it has not yet passed on
    comm.Abort(status)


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
