"""The command line. Nothing here loads MPI or DOLFINx, so that --help answers at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ldf_fem import __version__
from ldf_fem.errors import InputError

_EXIT_STATUS = (
    "Exit status: 0 done; 1 the computation failed; 2 bad input; "
    "3 short of the tolerance, with the best result still written."
)
_OUT_SUFFIXES = {
    "solve": ".out",
    "modes": ".modes.out",
    "scan": ".scan.out",
    "cumulants": ".cumulants.out",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments, with defaults filled in. --help and --version print and exit."""
    parser = _Parser(
        prog="ldf-fem",
        description="Large-deviation functions of boundary-driven diffusive systems.",
        epilog=f"Start with `ldf-fem new case.toml`. {_EXIT_STATUS}",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ldf-fem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    def on_a_case(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = command(name, purpose)
        sub.epilog = _EXIT_STATUS
        sub.add_argument("case", type=_path, metavar="CASE.toml", help="the case file")
        where = f"the folder to write in (default: CASE{_OUT_SUFFIXES[name]}, in the current one)"
        sub.add_argument("--out", type=_path, metavar="DIR", help=where)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument("--no-plots", action="store_true", help="draw no pictures")
        return sub

    new = command("new", "write a commented case that runs as it stands")
    new.add_argument("case", type=_path, metavar="CASE.toml", help="a file that doesn't exist yet")

    solve = on_a_case("solve", "find how improbable a target is, and how it arises")
    solve.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")

    modes = on_a_case("modes", "find the slowest normal modes")
    modes.add_argument("--count", type=_count, required=True, metavar="M", help="how many")

    scan = on_a_case("scan", "tabulate phi along the line from the steady state to the target")
    scan.add_argument("--steps", type=_count, required=True, metavar="N", help="how many steps")

    cumulants = on_a_case("cumulants", "find the cumulants of a current or an observable")
    cumulants.add_argument(
        "--order", type=_count, default=4, metavar="N", help="how many (default: 4)"
    )

    plot = command("plot", "draw a stored result, and write its time series for ParaView")
    plot.add_argument("folder", type=_path, metavar="DIR", help="the folder that solve wrote")
    plot.add_argument("--animate", type=_path, metavar="FILE", help="also write a .gif or .mp4")
    plot.add_argument("--show", action="store_true", help="also open a window with a time slider")

    arguments = parser.parse_args(words)
    if arguments.command in _OUT_SUFFIXES and arguments.out is None:
        arguments.out = Path(arguments.case.stem + _OUT_SUFFIXES[arguments.command])
    return arguments


def _path(word: str) -> Path:
    # An unset shell variable gives "", which Path would take for the current folder.
    if not word:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(word)


def _count(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {word!r}")
    return int(word)
