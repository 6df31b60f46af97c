"""What the command does to its process: standard output, signals, and which rank speaks."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import TextIO

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_STOPS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 2.0


def is_first_rank() -> bool:
    """Whether this is rank 0, as the launcher tells it, for use before MPI is loaded."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def reserve_stdout() -> TextIO:
    """The real standard output. From now on all else, even from C, goes to standard error."""
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")
    os.dup2(2, 1)
    return reserved


def stop_on_signals(farewell: str) -> None:
    """Make Ctrl-C and SIGTERM end the process at once, which every file is written to survive.

    The signals are blocked and a thread waits for them, so call this before any other thread
    starts. Handlers won't do: PETSc and gmsh replace them, and Python runs them only when the
    main thread is back from MPI, which is never if another rank has gone.
    """
    import psutil  # here, to keep --help quick

    def stop() -> None:
        number = signal.sigwait(_STOPS)
        if not is_first_rank():
            time.sleep(_GRACE_SECONDS)  # rank 0's exit ends the job, if it had the signal too
        with suppress(OSError):
            os.write(2, os.fsencode(f"\n{farewell}\n"))
        # A compiler, gmsh or a renderer has inherited the block; its end is no error to report.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(128 + number)

    signal.pthread_sigmask(signal.SIG_BLOCK, [*_STOPS, signal.SIGPIPE])
    threading.Thread(target=stop, daemon=True).start()
