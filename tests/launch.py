"""Runs the command or a script: in this process, in a new one, or under mpiexec."""

import io
import os
import shutil
import subprocess
import sys
import textwrap
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import psutil

from ldf_fem.cli.main import run

TIMEOUT = 200


def in_process(*words):
    """The command, without the cost of a new process."""
    stdout, stderr = io.StringIO(), io.StringIO()
    with redirect_stdout(stdout), redirect_stderr(stderr):
        status = run([str(word) for word in words])
    return subprocess.CompletedProcess(words, status, stdout.getvalue(), stderr.getvalue())


def command(*words, **options):
    """The finished `ldf-fem WORDS`; the options are those of `finished`."""
    return finished([program("ldf-fem"), *words], **options)


def script(source, *words, **options):
    """The finished Python source, given the words as its arguments."""
    return finished([sys.executable, "-c", textwrap.dedent(source), *words], **options)


def finished(words, *, timeout=TIMEOUT, **options):
    """A program's status and output; the other options are those of `started`."""
    with started(words, **options) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(words, process.returncode, stdout, stderr)


@contextmanager
def started(words, *, ranks=1, cwd=None, env=None):
    """A running program, which is killed with its children if it outlives the block."""
    launcher = [program("mpiexec"), "-n", ranks] if ranks > 1 else []
    # A child that inherited these would take itself for a rank of the job that runs the tests.
    inherited = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "OMPI_COMM_", "MPI_LOCAL", "MPIR_CVAR_CH3")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
    with subprocess.Popen(
        [str(word) for word in [*launcher, *words]],
        cwd=cwd,
        env=environment | {name: str(value) for name, value in (env or {}).items()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    """Send SIGKILL to a process and all its descendants, if it is still running."""
    if process.poll() is None:
        parent = psutil.Process(process.pid)
        for member in [*parent.children(recursive=True), parent]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def program(name):
    """The one beside this Python, or else on the PATH."""
    return shutil.which(name, path=Path(sys.executable).parent) or name
