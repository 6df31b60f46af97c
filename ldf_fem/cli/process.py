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

    A thread does it, because Python's handlers wait until the main thread is back from MPI, and
    that is never if another rank has gone.
    """
    received, sent = os.pipe()
    os.set_blocking(sent, False)
    signal.set_wakeup_fd(sent)
    take_signals()

    def stop() -> None:
        while (number := os.read(received, 1)[0]) not in _STOPS:
            pass
        if not is_first_rank():
            time.sleep(_GRACE_SECONDS)  # rank 0's exit ends the job, if it had the signal too
        with suppress(OSError):
            os.write(2, os.fsencode(f"\n{farewell}\n"))
        os._exit(128 + number)

    threading.Thread(target=stop, daemon=True).start()


def take_signals() -> None:
    """Send the signals to `stop_on_signals`; needed again once PETSc has set its own handlers."""
    for number in _STOPS:
        signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
