"""A fresh and silent gmsh, which disturbs no session that the user's script has open.

gmsh has one global state, and a file can change any of it, call `Exit` or crash the reader. So
gmsh runs in a child process whenever it reads a file or is already in use.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldf_fem.errors import InputError

type Gmsh = Any  # the gmsh module, or a stand-in with the same functions


@contextmanager
def gmsh_session(*, isolated: bool = False) -> Iterator[Gmsh]:
    """An initialised gmsh with an empty model. Its errors become InputError."""
    in_use = "gmsh" in sys.modules and sys.modules["gmsh"].isInitialized()
    with _in_child() if isolated or in_use else _in_this_process() as gmsh:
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


@contextmanager
def _in_this_process() -> Iterator[Gmsh]:
    import gmsh

    try:
        yield gmsh
    finally:
        gmsh.finalize()
        # gmsh lengthens these behind Python's back each time it starts.
        for name in ("PATH", "PYTHONPATH"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)


@contextmanager
def _in_child() -> Iterator[Gmsh]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("server.py"))]
    pipe = subprocess.PIPE
    child: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    try:
        pickle.dump(sys.path, child.stdin)
        yield _Remote(child)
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
    names: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> "_Remote":
        return _Remote(self.child, (*self.names, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            pickle.dump((".".join(self.names), arguments, keywords), self.child.stdin)
            self.child.stdin.flush()
            message, value = pickle.load(self.child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            status = self.child.wait()
            cause = f"crashed (status {status})" if status else "was stopped by an Exit command"
            raise InputError(f"gmsh {cause}") from None
        if message is not None:
            raise Exception(message)
        return value
