"""PyVista in a process of its own.

Without OpenGL, VTK crashes rather than raises, and it writes to standard error even when all is
well. A child process contains both, and leaves the user's own PyVista settings alone.
"""

import atexit
import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_NO_OPENGL = (
    "PyVista could not render, most likely for want of OpenGL; without a display it needs "
    "OSMesa or EGL (on Debian and Ubuntu: apt install libosmesa6)"
)
_ONE_AT_A_TIME = threading.Lock()


class RenderingError(RuntimeError):
    """A picture cannot be drawn here, for want of OpenGL or of a display."""


def warm_up() -> None:
    """Let PyVista load while the caller does other work."""
    with suppress(OSError):  # the first request will say so
        _server()


def request(task: str, **arguments: Any) -> Any:
    """Call a function of `scenes` in the child process."""
    with _ONE_AT_A_TIME, broken_pipes_raise():
        try:
            failure, reply = _exchange((task, arguments))
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise RenderingError(_NO_OPENGL) from error
    if failure:
        raise RenderingError(failure)
    return reply


@atexit.register
def stop() -> None:
    """End the child process, if there is one; the next request starts another."""
    if _server.cache_info().currsize:
        with broken_pipes_raise(), suppress(BrokenPipeError), _server() as server:
            server.kill()
        _server.cache_clear()


@contextmanager
def broken_pipes_raise() -> Iterator[None]:
    """Survive writing to a dead child: PETSc and gmsh both undo Python's ignoring of SIGPIPE."""
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        yield
    finally:
        if signal.SIGPIPE in signal.sigpending():
            signal.sigwait([signal.SIGPIPE])
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def _exchange(message: object) -> Any:
    if _server().poll() is not None:  # such as after Ctrl-C at a prompt
        stop()
    server = _server()
    assert server.stdin and server.stdout
    try:
        pickle.dump(message, server.stdin)
        server.stdin.flush()
        return pickle.load(server.stdout)
    except BaseException:
        stop()
        raise


@functools.cache
def _server() -> subprocess.Popen[bytes]:
    # Run as a script, it imports neither this package nor MPI, so no launcher takes it for a rank.
    script = Path(__file__).with_name("scenes.py")
    return subprocess.Popen(
        [sys.executable, "-P", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"MPLBACKEND": "agg"},
    )
