"""Runs a command on all the ranks, with progress from one and no way for a failure to hang."""

import argparse
import importlib
import sys
import time
import traceback
from typing import TextIO

from mpi4py import MPI

from ldf_fem.cli import commands, roll_call
from ldf_fem.cli.display import showing_progress
from ldf_fem.cli.reports import Printer
from ldf_fem.cli.status import Status, complain
from ldf_fem.errors import InputError, SolverError


def execute(arguments: argparse.Namespace, stdout: TextIO) -> Status:
    """Carry out a command that needs DOLFINx. Collective."""
    comm = MPI.COMM_WORLD
    roll_call.prepare()
    if comm.rank == 0 and arguments.command != "plot":
        importlib.import_module("gmsh")  # with the other imports, which `seconds` leaves out
    printer = Printer(stdout if comm.rank == 0 else None, getattr(arguments, "json", False))
    try:
        with showing_progress(comm.rank == 0):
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
