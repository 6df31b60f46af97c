"""The commands that need DOLFINx. Each is collective, and returns its exit status."""

import dataclasses
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ldf_fem import api
from ldf_fem.cli import reports, resuming, roll_call
from ldf_fem.cli.briefing import briefing
from ldf_fem.cli.reports import Printer
from ldf_fem.cli.status import Status
from ldf_fem.errors import InputError, SolverError
from ldf_fem.files import stored
from ldf_fem.files.case import Case, read_case
from ldf_fem.files.folders import Folder
from ldf_fem.plot import pictures
from ldf_fem.plot.renderer import RenderingError, warm_up
from ldf_fem.progress import report, status, warn
from ldf_fem.results.solution import Solution
from ldf_fem.statement.settings import DEFAULT_TOLERANCE
from ldf_fem.theory.modes import MODES_AIM


def solve(arguments: Namespace, printer: Printer, comm: MPI.Comm) -> Status:
    started = time.perf_counter()
    case = _understood(arguments.case, comm)
    if not arguments.no_plots and comm.size == 1 and case.system.domain.dimension > 1:
        warm_up()  # on another core, meanwhile
    with _output(arguments.out, comm, stored.RESULT, "result.json") as folder:
        fingerprint = case.fingerprint()
        if earlier := resuming.begin(folder, fingerprint, arguments.resume):
            _print_solution(printer, earlier)
        solution = earlier or _solve_and_store(case, fingerprint, folder, printer, started)
    if not arguments.no_plots:
        with _optional(folder, "time series"):
            _write_time_series(folder, solution)
        # Drawing it again would remove the rest of a gallery.
        if not (earlier and folder.on_disk((folder.path / "overview.png").exists)):
            _draw(
                folder, stored.PICTURES, "overview.png", lambda at: pictures.overview(solution, at)
            )
    report(comm, f"the result is in {folder.path}")
    return Status.of(solution.summary.converged)


def modes(arguments: Namespace, printer: Printer, comm: MPI.Comm) -> Status:
    case = _understood(arguments.case, comm, needs_target=False)
    tolerance = case.options.get("tolerance", DEFAULT_TOLERANCE)
    with _output(arguments.out, comm, "modes", "modes.json") as folder:
        with case.explained(about_target=False):
            found = api.modes_within(
                case.system, arguments.count, min(tolerance, MODES_AIM), tolerance
            )
        numbers = {
            key: getattr(found, key) for key in ("eigenvalues", "error_estimate", "converged")
        }
        printer(numbers, reports.describe_modes(found))
        _write_texts(folder, "modes", {"modes.json": reports.strict_json(numbers) + "\n"})
    if not arguments.no_plots:
        shapes = found.shapes()
        _draw(folder, "modes-picture", "modes.png", lambda at: pictures.modes_picture(shapes, at))
    report(comm, f"the modes are in {folder.path}")
    return Status.of(found.converged)


def scan(arguments: Namespace, printer: Printer, comm: MPI.Comm) -> Status:
    case = _understood(arguments.case, comm)
    with _output(arguments.out, comm, "scan", "scan.csv", "scan.json") as folder:
        with case.explained():
            table = api.scan(case.system, case.target, arguments.steps, **case.options)
        numbers = dataclasses.asdict(table)
        printer(numbers, reports.describe_scan(table))
        as_json = reports.strict_json(numbers) + "\n"
        _write_texts(folder, "scan", {"scan.csv": reports.scan_csv(table), "scan.json": as_json})
    if not arguments.no_plots:
        letter, is_biased = (
            "q" if "current" in case.tables else "a",
            getattr(case.target, "bias", None) is not None,
        )
        _draw(
            folder,
            "scan-picture",
            "scan.png",
            lambda at: pictures.scan_chart(table, at, comm, letter, is_biased),
        )
    report(comm, f"the scan is in {folder.path}")
    return Status.of(table.converged)


def cumulants(arguments: Namespace, printer: Printer, comm: MPI.Comm) -> Status:
    case = _understood(arguments.case, comm)
    options = {key: value for key, value in case.options.items() if key != "search"}
    with _output(arguments.out, comm, "cumulants", "cumulants.json") as folder:
        with case.explained():
            if options.pop("modes", None):
                raise InputError("cumulants cannot be restricted to modes", subject="modes")
            quantity: Any = case.target
            found = api.cumulants(case.system, quantity, arguments.order, **options)
        numbers = dataclasses.asdict(found)
        printer(numbers, reports.describe_cumulants(found))
        _write_texts(folder, "cumulants", {"cumulants.json": reports.strict_json(numbers) + "\n"})
    report(comm, f"the cumulants are in {folder.path}")
    return Status.of(found.converged)


def plot(arguments: Namespace, printer: Printer, comm: MPI.Comm) -> Status:
    solution, _ = stored.load(arguments.folder, comm)
    folder, written = Folder(arguments.folder, comm), []
    try:
        if arguments.animate:
            pictures.animate(solution, arguments.animate)
            written.append(arguments.animate)
        # A result in a read-only folder can still be watched.
        is_aside = arguments.animate or arguments.show
        with _optional(folder, "gallery") if is_aside else nullcontext():
            folder.claim(adopt=True)
            written.append(_write_time_series(folder, solution))
            with folder.replacing(stored.PICTURES) as stage:
                stills = pictures.gallery(solution, stage)
            written += [folder.path / still.relative_to(stage) for still in stills]
        printer({}, "\n".join(map(str, written)))
        if arguments.show:
            pictures.show(solution)
    except RenderingError as error:
        raise SolverError(str(error)) from error
    return Status.DONE


def _understood(path: Path, comm: MPI.Comm, needs_target: bool = True) -> Case:
    case = read_case(path, comm, needs_target=needs_target)
    report(comm, briefing(case))
    status(comm, phase="solving")
    return case


@contextmanager
def _output(path: Path, comm: MPI.Comm, part: str, *names: str) -> Iterator[Folder]:
    """The folder, checked before any work is done; a refused case leaves none behind."""
    folder = Folder(path, comm)
    is_new = not folder.on_disk(path.exists)
    folder.claim()
    folder.reserve(part, names)
    try:
        yield folder
    except (InputError, SolverError):
        if is_new and comm.rank == 0:
            folder.abandon()
        raise


def _solve_and_store(
    case: Case, fingerprint: str, folder: Folder, printer: Printer, started: float
) -> Solution:
    with case.explained():
        result = api.solve(case.system, case.target, checkpoint=folder.path, **case.options)
    solution = result.solution.timed(folder.comm.bcast(time.perf_counter() - started))
    # The file has words for a shape or a table, which the solver sees only as objects.
    statement = dict(result.case)
    statement |= {
        name: case.tables[name]
        for name in ("domain", "boundaries", "target", "start")
        if name in case.tables
    }
    try:
        stored.save(solution, statement, folder.path, inputs=case.inputs, fingerprint=fingerprint)
    finally:
        _print_solution(printer, solution)
    if result.converged:
        resuming.finish(folder)
    return solution


def _print_solution(printer: Printer, solution: Solution) -> None:
    printer(dataclasses.asdict(solution.summary), reports.describe_solve(solution))


def _write_texts(folder: Folder, part: str, texts: dict[str, str]) -> None:
    with folder.replacing(part, outdates=[f"{part}-picture"]) as stage:
        folder.on_disk(lambda: [(stage / name).write_text(text) for name, text in texts.items()])


def _write_time_series(folder: Folder, solution: Solution) -> Path:
    from ldf_fem.files.time_series import write

    with folder.replacing(stored.TIME_SERIES) as stage:
        index = write(solution, stage)
    return folder.path / index.relative_to(stage)


def _draw(folder: Folder, part: str, name: str, draw: Callable[[Path], object]) -> None:
    with _optional(folder, name), folder.replacing(part) as stage:
        draw(stage / name)


@contextmanager
def _optional(folder: Folder, what: str) -> Iterator[None]:
    """Turn any failure into a warning, since the result stands without its pictures."""
    status(folder.comm, phase=f"writing the {Path(what).stem}")
    try:
        yield
    except Exception as error:
        if not roll_call.all_answer():
            raise
        warn(folder.comm, f"no {what} was written: {error}")
