"""The pictures on offer. Every function is collective: all ranks sample, and rank 0 draws.

Each raises `InputError` if its file cannot be written, and `RenderingError` if a 2d or 3d field
cannot be drawn for want of OpenGL.
"""

import importlib
import io
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

from ldf_fem.errors import InputError
from ldf_fem.parallel import on_root
from ldf_fem.plot import captions, renderer
from ldf_fem.plot.story import Film, Story
from ldf_fem.results.solution import ModeShapes, Scan, Solution

type PathLike = str | os.PathLike[str]

_PICTURES, _MOVIES = ("png", "pdf", "svg", "jpg"), ("gif", "mp4")
_SCREEN_DPI, _PRINT_DPI, _NOTEBOOK_DPI = 150, 300, 100
_MOST_MODES = 24


def overview(solution: Solution, path: PathLike) -> None:
    """The history, its current and its action in one picture."""
    kind, parts = _format(path, _PICTURES), (solution, _stories(solution), _SCREEN_DPI)
    on_root(_comm(solution), lambda: _save(_load("figures").overview(*parts), path, kind))


def gallery(solution: Solution, folder: PathLike) -> list[Path]:
    """The overview and each of its parts, as PNG files fit for print."""
    stories = _stories(solution)

    def draw() -> list[Path]:
        sheets = _load("figures").gallery(solution, stories, _PRINT_DPI)
        return [_save(sheet, Path(folder, f"{name}.png"), "png") for name, sheet in sheets]

    return on_root(_comm(solution), draw)


def animate(solution: Solution, path: PathLike) -> None:
    """The lowest history as a GIF or an MP4, slowed down wherever it moves fast."""
    kind, film = _format(path, _MOVIES), Film.of(solution.histories[0])

    def draw() -> None:
        with _output(path) as draft:
            _load("movies").write(solution, film, draft, kind)

    on_root(_comm(solution), draw)


def show(solution: Solution) -> None:
    """Open the lowest history in a window with a time slider, until the user closes it."""
    film = Film.of(solution.histories[0])
    on_root(_comm(solution), lambda: _load("movies").show(solution, film))


def modes_picture(modes: ModeShapes, path: PathLike) -> None:
    """The slowest modes ρᵢ, two dozen at most, each labelled with its λᵢ."""
    kind, fields = _format(path, _PICTURES), map(modes.nodes.field, modes.densities[:_MOST_MODES])
    parts = (list(fields), modes.eigenvalues, modes.contacts, _SCREEN_DPI)
    on_root(modes.comm, lambda: _save(_load("figures").modes(*parts), path, kind))


def scan_chart(
    scan: Scan, path: PathLike, comm: MPI.Comm, letter: str = "a", is_biased: bool = False
) -> None:
    """φ along a scan; for a quantity of this letter, I and μ beside their Gaussians."""
    kind = _format(path, _PICTURES)
    on_root(
        comm, lambda: _save(_load("figures").scan(scan, letter, is_biased, _PRINT_DPI), path, kind)
    )


def html(solution: Solution) -> str:
    """A table of the numbers for a notebook, with the overview if it can be drawn."""
    stories = _stories(solution)

    def draw() -> str:
        try:
            sheet = _load("figures").overview(solution, stories, _NOTEBOOK_DPI)
        except renderer.RenderingError as error:
            return captions.table(solution) + captions.apology(error)
        sheet.save(png := io.BytesIO(), "png")
        return captions.table(solution) + captions.image(png.getvalue())

    return on_root(_comm(solution), draw)


def _load(module: str) -> ModuleType:
    """A module that needs Matplotlib, which only the rank that draws should load."""
    return importlib.import_module(f"ldf_fem.plot.{module}")


def _save(sheet: Any, path: PathLike, kind: str) -> Path:
    with _output(path) as draft:
        sheet.save(draft, kind)
    return Path(path)


def _comm(solution: Solution) -> MPI.Comm:
    return solution.histories[0].deviation.comm


def _stories(solution: Solution) -> list[Story]:
    if solution.histories[0].nodes.mesh.dimension > 1:
        on_root(_comm(solution), renderer.warm_up)
    return [Story.of(history) for history in solution.histories]


def _format(path: PathLike, formats: Collection[str]) -> str:
    if (kind := Path(path).suffix.lower().removeprefix(".")) not in formats:
        endings = ", ".join(f".{known}" for known in formats)
        raise InputError(f"cannot write {path}: the name must end in one of {endings}")
    return kind


@contextmanager
def _output(path: PathLike) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    path = Path(path)
    draft = path.with_name(f".draft-{os.getpid()}{path.suffix.lower()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
