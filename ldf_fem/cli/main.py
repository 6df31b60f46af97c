"""The entry point: from the command line to an exit status."""

import argparse
import gc
import io
import shlex
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import TextIO

from ldf_fem.cli import process
from ldf_fem.cli.arguments import parse
from ldf_fem.cli.status import Status, complain
from ldf_fem.cli.template import write_template
from ldf_fem.errors import InputError


def main() -> int:
    """The `ldf-fem` command."""
    return run(sys.argv[1:], own_process=True)


def run(words: Sequence[str], *, own_process: bool = False) -> int:
    """Carry out a command line, and return its exit status. Collective.

    Args:
        words: The arguments, without the program's name.
        own_process: Take over standard output and signals, for the rest of the process's life.
    """
    speaks = process.is_first_rank()
    try:
        with redirect_stdout(sys.stdout if speaks else io.StringIO()):
            arguments = parse(words)
        if arguments.command == "new":
            if speaks:
                write_template(arguments.case)
            return Status.DONE
    except InputError as error:
        # The others leave quietly, or the launcher might end rank 0 before it has spoken.
        return complain(error) if speaks else Status.DONE

    stdout: TextIO = sys.stdout
    if own_process:
        stdout = process.reserve_stdout()
        process.stop_on_signals(_farewell(arguments, words))
    try:
        import ldf_fem.stack  # noqa: F401
    except ImportError as error:
        return complain(error) if speaks else Status.DONE
    from ldf_fem.cli.job import execute

    if own_process:
        gc.freeze()  # so that collecting a level's garbage need not walk through all the imports
    return execute(arguments, stdout)


def _farewell(arguments: argparse.Namespace, words: Sequence[str]) -> str:
    if arguments.command != "solve":
        return "ldf-fem: interrupted"
    again = shlex.join(["ldf-fem", *words, *["--resume"] * (not arguments.resume)])
    return f"ldf-fem: interrupted; to go on from the last checkpoint, run: {again}"
