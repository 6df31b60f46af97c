"""What the commands print and tabulate."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TextIO

from mpi4py import MPI

from ldf_fem.errors import SolverError
from ldf_fem.progress import status
from ldf_fem.results.solution import Cumulants, Scan, Solution
from ldf_fem.theory.modes import Modes


@dataclass(frozen=True)
class Printer:
    """Standard output, on the one rank that has it."""

    stream: TextIO | None
    as_json: bool

    def __call__(self, numbers: Mapping[str, Any], words: str) -> None:
        """Print the answer in the form that was asked for."""
        if self.stream is None:
            return
        status(MPI.COMM_SELF, phase="")
        try:
            print(strict_json(numbers) if self.as_json else words, file=self.stream, flush=True)
        except OSError as error:
            with suppress(OSError):
                self.stream.close()
            # If the reader has merely gone, as `head` does, the files are still wanted.
            if not isinstance(error, BrokenPipeError):
                raise SolverError(f"cannot print the answer: {error.strerror}") from error


def strict_json(numbers: Mapping[str, Any]) -> str:
    """One line of JSON, with null for what is not finite."""
    lenient = json.dumps(numbers, default=lambda array: array.tolist())
    return json.dumps(json.loads(lenient, parse_constant=lambda _: None))


def describe_solve(solution: Solution) -> str:
    """A few lines, of which the first is φ, or a bias's generating function, ± its error."""
    summary, is_biased = solution.summary, solution.is_biased
    error, quantity = (
        summary.error_estimate,
        "observable" if solution.histories[0].lift is None else "current",
    )
    margin = " (on a fixed discretisation)" if error is None else f" ± {error:.1e}"
    others = ", ".join(f"{phi:.10g}" for phi in summary.minima[1:])
    rows = {
        "converged": "yes" if summary.converged else f"NO: {summary.reason}",
        "other minima": others or None,
        "search for more": summary.search if summary.search in ("off", "unfinished") else None,
        "φ": summary.phi if is_biased else None,
        quantity: summary.observable_value,
        "its mean": summary.observable_mean,
        "bias" if is_biased else "slope dI/da": summary.slope,
        "beyond the modes": summary.mode_correction,
        "local equilibrium": summary.local_equilibrium,
        "size": f"{summary.dofs} nodes × {summary.slices} slices",
        "time": f"{summary.seconds:.2f} s on {summary.ranks} rank{'s' * (summary.ranks > 1)}",
    }
    lines = [f"  {name:<19}{_cell(value)}" for name, value in rows.items() if value is not None]
    first = (
        f"generating function = {summary.generating_function:.10g}"
        if is_biased
        else f"φ = {summary.phi:.10g}"
    )
    unit = ", per unit time" * solution.histories[0].is_steady
    return "\n".join([first + margin + unit, *lines])


def describe_cumulants(found: Cumulants) -> str:
    errors = [f"{error:.1e}" for error in found.error_estimate or ()] or ["-"] * len(
        found.cumulants
    )
    rows = zip(range(1, len(errors) + 1), found.cumulants, errors, strict=True)
    table = _aligned([("order", "cumulant", "error_estimate"), *rows])
    return table if found.converged else f"{table}\nNOT converged: {found.reason}"


def describe_modes(modes: Modes) -> str:
    table = _aligned([("mode", "eigenvalue"), *enumerate(modes.eigenvalues, 1)])
    verdict = "" if modes.converged else ", NOT converged"
    return f"{table}\nrelative error {modes.error_estimate:.1e}{verdict}"


def describe_scan(scan: Scan) -> str:
    columns = _scan_columns(scan)
    columns["error_estimate"] = [e if e is None else f"{e:.1e}" for e in scan.error_estimate]
    table = _aligned([list(columns), *zip(*columns.values(), strict=True)])
    for found in scan.transitions:
        slope = "" if found["slope"] is None else f", at a slope of {found['slope']:.6g}"
        place = f"{found['fraction']:.6g} ± {found['error_estimate']:.0e}"
        table += f"\nbranches {found['kind']} at fraction {place}{slope}"
    return table if scan.converged else f"{table}\nNOT converged: {scan.reason}"


def scan_csv(scan: Scan) -> str:
    columns, text = _scan_columns(scan), io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _scan_columns(scan: Scan) -> dict[str, Sequence[Any]]:
    names = (
        "fraction",
        "value",
        "phi",
        "error_estimate",
        "slope",
        "gaussian",
        "generating_function",
    )
    return {name: column for name in names if (column := getattr(scan, name)) is not None}


def _aligned(rows: Iterable[Sequence[Any]]) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _cell(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else "-" if value is None else str(value)
