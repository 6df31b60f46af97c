"""A fresh and silent gmsh, which disturbs no session that the user's script has open.

gmsh has one global state, and a file can change any of it, call `Exit` or crash the reader. So
gmsh runs in a child process, where it can also be stopped, unless it only meshes a shape of ours.
"""

import functools
import mmap
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldf_fem.errors import InputError

type Gmsh = Any  # the gmsh module, or a stand-in with the same functions


class GmshTimeoutError(Exception):
    """One call of gmsh took longer than its session allows."""


@contextmanager
def gmsh_session(*, isolated: bool = False, seconds: float = 60.0) -> Iterator[Gmsh]:
    """An initialised gmsh with an empty model. Its errors become InputError.

    Args:
        seconds: How long any one call may take, in a child process.
    """
    in_use = "gmsh" in sys.modules and sys.modules["gmsh"].isInitialized()
    # A gmsh that was built with MPI would finalise it; signal handlers are the main thread's alone.
    may_share = (
        not (isolated or in_use or _has_mpi())
        and threading.current_thread() is threading.main_thread()
    )
    with _in_child(seconds) if not may_share else _in_this_process() as gmsh:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            reset_options(gmsh)
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises nothing more specific
                raise
            raise InputError(f"gmsh: {error}") from None


def reset_options(gmsh: Gmsh) -> None:
    """Make gmsh silent, serial and strict."""
    set_options(gmsh, "General", Terminal=0, Verbosity=1, NumThreads=1, AbortOnError=2)


def set_options(gmsh: Gmsh, category: str, **values: float) -> None:
    for name, value in values.items():
        gmsh.option.setNumber(f"{category}.{name}", value)


@functools.cache
def _has_mpi() -> bool:
    """Whether gmsh's library calls MPI, as its file shows without running it."""
    import gmsh

    with suppress(OSError, ValueError, TypeError), Path(gmsh.libpath).open("rb") as file:
        library = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        # The table of the symbols that it imports comes first.
        return library.find(b"\0MPI_Finalize\0", 0, 16 * 2**20) >= 0
    return True


@contextmanager
def _in_this_process() -> Iterator[Gmsh]:
    import gmsh

    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    try:
        yield gmsh
    finally:
        gmsh.finalize()
        for number, handler in handlers.items():  # which gmsh's PETSc has replaced
            if handler not in (None, signal.SIG_DFL):
                signal.signal(number, handler)
        # gmsh lengthens these behind Python's back each time it starts.
        for name in ("PATH", "PYTHONPATH"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)


@contextmanager
def _in_child(seconds: float) -> Iterator[Gmsh]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("server.py"))]
    pipe = subprocess.PIPE
    child: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    try:
        pickle.dump(sys.path, child.stdin)
        yield _Remote(child, seconds)
    finally:
        child.kill()
        child.wait()
        child.stdout.close()
        with suppress(BrokenPipeError):
            child.stdin.close()


@dataclass(frozen=True)
class _Remote:
    """A part of gmsh's API in a child process."""

    child: Any
    seconds: float
    names: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> "_Remote":
        return _Remote(self.child, self.seconds, (*self.names, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            pickle.dump((".".join(self.names), arguments, keywords), self.child.stdin)
            self.child.stdin.flush()
            if not select.select([self.child.stdout], [], [], self.seconds)[0]:
                raise GmshTimeoutError
            message, value = pickle.load(self.child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            status = self.child.wait()
            cause = f"crashed (status {status})" if status else "was stopped by an Exit command"
            raise InputError(f"gmsh {cause}") from None
        if message is not None:
            raise Exception(message)
        return value
