"""How the command ends."""

import sys
from enum import IntEnum

from ldf_fem.errors import InputError


class Status(IntEnum):
    """The exit statuses."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    SHORT_OF_TOLERANCE = 3

    @staticmethod
    def of(converged: bool) -> "Status":
        return Status.DONE if converged else Status.SHORT_OF_TOLERANCE

    @staticmethod
    def after(error: Exception) -> "Status":
        return Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED


def complain(error: Exception) -> Status:
    """Print an error as the command's one message, and return the status that goes with it."""
    print(f"ldf-fem: error: {error}", file=sys.stderr, flush=True)
    return Status.after(error)
