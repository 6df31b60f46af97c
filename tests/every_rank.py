"""Runs the tests marked `parallel` on every rank: mpiexec -n 3 python tests/every_rank.py [ARGS]"""

import contextlib
import io
import os
import sys

import pytest


class AbortOnFailure:
    """Ends the job when one rank fails, since the others may be waiting for it."""

    def __init__(self, comm):
        self.comm = comm
        self.stderr = os.fdopen(os.dup(2), "w")  # beyond the reach of pytest's capture

    def pytest_runtest_logreport(self, report):
        if report.failed:
            heading = f"FAILED on rank {self.comm.rank}: {report.nodeid}"
            print("", report.longreprtext, heading, sep="\n", file=self.stderr, flush=True)
            os._exit(1)  # mpiexec then ends the other ranks

    pytest_collectreport = pytest_runtest_logreport


def main(arguments):
    # There may be more ranks than cores, and MPICH's would spin while they wait.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "64")
    import ldf_fem.stack  # noqa: F401, I001
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    sys.stdout.reconfigure(line_buffering=True)  # another rank may end the job at any moment
    options = ["-m", "parallel", "-p", "no:cacheprovider", "--timeout-method", "thread"]
    with contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
        status = pytest.main([*arguments, *options], plugins=[AbortOnFailure(comm)])
    # A selection of tests need not hold a parallel one.
    return 0 if arguments and status == pytest.ExitCode.NO_TESTS_COLLECTED else status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
