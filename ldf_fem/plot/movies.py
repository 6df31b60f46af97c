"""A history in motion: as a file, or in a window."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import imageio.v2
import numpy as np
from matplotlib import colormaps
from PIL import Image

from ldf_fem.plot import captions, charts, renderer
from ldf_fem.plot.figures import density_scale
from ldf_fem.plot.maps import Stage
from ldf_fem.plot.sheet import Sheet, colour_bar, house_style, moment
from ldf_fem.plot.story import Film
from ldf_fem.plot.surface import curve
from ldf_fem.results.solution import Solution

_DPI = 120
_FRAME_RATE = 10
_HELD_SECONDS = 2


def write(solution: Solution, film: Film, path: Path, kind: str) -> None:
    """Write a "gif" or an "mp4"."""
    with house_style():
        sheet = Sheet(_DPI)
        poses = _curves(sheet, film) if _is_line(film) else _maps(sheet, film)
        frames: list[Image.Image] = []
        for t in poses:
            if not frames:
                sheet.title(captions.headline(solution), alarming=not solution.summary.converged)
            sheet.figure.axes[0].set_title(moment(t))
            frames.append(sheet.image())
    frames += frames[-1:] * (_HELD_SECONDS * _FRAME_RATE)
    (_write_gif if kind == "gif" else _write_mp4)(frames, path)


def show(solution: Solution, film: Film) -> None:
    """Open a window, and wait until it is closed."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise renderer.RenderingError(
            "there is no display for a window (DISPLAY isn't set); write an animation instead"
        )
    labels = [f"t = {t:.3g}" if np.isfinite(t) else "steady state" for t in film.times]
    title = captions.headline(solution).replace("φ", "phi").replace("μ", "mu").replace("±", "+/-")
    window = {"title": title, "labels": labels, "limits": film.limits}
    if _is_line(film):
        renderer.request("browse_curves", frames=[curve(frame) for frame in film.frames], **window)
        return
    stage = Stage.of(film)
    model = stage.view.model
    surfaces = [stage.surface(frame.mesh, frame.degree) for frame in film.frames]
    triangles = {surface: (model(surface.x), surface.triangles) for surface in set(surfaces)}
    renderer.request(
        "browse_fields",
        frames=[
            (triangles[surface], surface.sample(frame.values))
            for surface, frame in zip(surfaces, film.frames, strict=True)
        ],
        lines=[(model(np.concatenate([b.near, b.far])), b.colour) for b in stage.borders],
        names={b.name: model(b.anchor).mean(axis=0) for b in stage.borders if b.name is not None},
        eye=stage.view.eye,
        **window,
    )


def _is_line(film: Film) -> bool:
    return film.frames[0].mesh.dimension == 1


def _curves(sheet: Sheet, film: Film) -> Iterator[float]:
    """Pose each frame of a 1d history in turn, and give its time."""
    (axes,) = sheet.row([(4.6, 3.2)], gap=0)
    charts.profiles(axes, film)
    *between, final = axes.lines[1 : len(film.frames)]
    for line in between:
        line.remove()
    final.set(color="0.75", linewidth=1)
    (mean,) = axes.plot([], [], color="C1", linewidth=1.2)
    (moving,) = axes.plot([], [], color=charts.INK, linewidth=2.2)
    if film.mean:
        axes.legend([moving, mean], ["optimal", "undisturbed"], loc="upper right")
    for index, t in enumerate(film.times):
        moving.set_data(*curve(film.frames[index]))
        if film.mean:
            mean.set_data(*curve(film.mean.frames[index]))
        yield t


def _maps(sheet: Sheet, film: Film) -> Iterator[float]:
    """Pose each frame of a 2d or 3d history in turn, and give its time."""
    stage, scale = Stage.of(film), density_scale(film)
    films = [film, film.mean] if film.mean else [film]
    panels = stage.panels(sheet, len(films), side=3.6 if len(films) == 1 else 2.8)
    stage.name_reservoirs(panels[0])
    colour_bar(panels, scale, r"$\rho$")
    panels[-1].set_title("undisturbed")
    for index, t in enumerate(film.times):
        for axes, shown in zip(panels, films, strict=True):
            stage.paint(axes, shown.frames[index], scale)
        yield t


def _write_gif(frames: list[Image.Image], path: Path) -> None:
    # One palette, half of it the colour map, so that the colour bar stays true and still.
    sample = Image.fromarray(np.vstack([np.asarray(frames[0]), np.asarray(frames[-1])]))
    palette = sample.quantize(128, Image.Quantize.MAXCOVERAGE)
    ramp = colormaps["viridis"](np.linspace(0, 1, 128), bytes=True)[:, :3]
    palette.putpalette([*(palette.getpalette() or []), *ramp.tobytes()])
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=1000 / _FRAME_RATE, loop=0)


def _write_mp4(frames: list[Image.Image], path: Path) -> None:
    even = (0, 0, frames[0].width // 2 * 2, frames[0].height // 2 * 2)  # as H.264 demands
    with renderer.broken_pipes_raise():
        imageio.v2.mimwrite(
            path,
            [np.asarray(frame.crop(even)) for frame in frames],
            fps=_FRAME_RATE,
            quality=8,
            macro_block_size=2,
        )
