"""Which panels make up each picture."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ldf_fem.mesh.field import Field
from ldf_fem.plot import captions, charts
from ldf_fem.plot.maps import Stage
from ldf_fem.plot.sheet import STEADY_NAMES, Sheet, colour_bar, house_style, moment, number
from ldf_fem.plot.story import Film, Story
from ldf_fem.results.solution import Scan, Solution

type Chart = Callable[[Axes], None]
type Part = Callable[[Sheet], None]

_CHART = (3.2, 2.3)
_GAP = 1.8  # inches between charts: room for a legend or a colour bar, and the next one's ticks


def density_scale(*films: Film) -> ScalarMappable:
    limits = np.array([film.limits for film in films])
    return ScalarMappable(Normalize(limits.min(), limits.max()), "viridis")


def overview(solution: Solution, stories: list[Story], dpi: int) -> Sheet:
    with house_style():
        sheet = Sheet(dpi)
        if stories[0].momentum:
            _overview_of_current(sheet, stories)
        elif stories[0].densities:
            _overview_of_line(sheet, stories)
        else:
            _overview_of_region(sheet, stories)
        sheet.title(captions.headline(solution), alarming=not solution.summary.converged)
    return sheet


def gallery(solution: Solution, stories: list[Story], dpi: int) -> Iterator[tuple[str, Sheet]]:
    """The overview and its parts, by name; a higher minimum's end in its number."""
    yield "overview", overview(solution, stories, dpi)
    if stories[0].momentum:
        return
    parts: dict[str, Part] = {name: partial(_alone, c) for name, c in _totals(stories).items()}
    scale = density_scale(*(story.snapshots for story in stories))
    for index, story in enumerate(stories):
        for name, part in _parts(story, scale).items():
            parts[f"{name}-{index + 1}" if index else name] = part
    for name, part in parts.items():
        with house_style():
            part(sheet := Sheet(dpi))
        yield name, sheet


def modes(
    fields: list[Field], eigenvalues: np.ndarray, contacts: dict[str, np.ndarray], dpi: int
) -> Sheet:
    top = max(np.abs(field.values).max() for field in fields)
    scale, mesh = ScalarMappable(Normalize(-top, top), "RdBu_r"), fields[0].mesh
    with house_style():
        sheet, panels = Sheet(dpi), []
        if mesh.dimension == 1:
            columns = 2 if len(fields) == 4 else 3
            for start in range(0, len(fields), columns):
                panels += sheet.row([(2.3, 1.4)] * len(fields[start:][:columns]), 0.3, 0.45)
            for index, (axes, field) in enumerate(zip(panels, fields, strict=True)):
                charts.mode(axes, field, scale)
                is_lowest = index + columns >= len(fields)
                axes.tick_params(labelleft=index % columns == 0, labelbottom=is_lowest)
                axes.set_xlabel("$x$" if is_lowest else "")
        else:
            stage = Stage(mesh, contacts, _off_centre(fields[0]))
            panels = stage.panels(sheet, len(fields))
            for axes, field in zip(panels, fields, strict=True):
                stage.paint(axes, field, scale)
            stage.name_reservoirs(panels[0])
            colour_bar(panels, scale, r"$\rho_i$")
        for i, (axes, rate) in enumerate(zip(panels, eigenvalues, strict=False), start=1):
            axes.set_title(rf"$\rho_{{{i}}}$,  $\lambda_{{{i}}} = {number(rate, 5)}$")
        if len(fields) < len(eigenvalues):
            sheet.title(f"the slowest {len(fields)} of {len(eigenvalues)} modes")
    return sheet


def scan(table: Scan, letter: str, is_biased: bool, dpi: int) -> Sheet:
    with house_style():
        sheet = Sheet(dpi)
        panels = sheet.row([_CHART] * (2 if table.value else 1), gap=0.9)
        charts.rate(panels[0], table, letter, is_biased)
        if table.value:
            charts.generating_function(panels[1], table, is_biased)
        if not table.converged:
            sheet.title("not converged", alarming=True)
    return sheet


def _overview_of_current(sheet: Sheet, stories: list[Story]) -> None:
    """Each optimal profile with its current, beside the steady state with its own."""
    scale, nodes = (
        density_scale(*(story.snapshots for story in stories)),
        stories[0].snapshots.history.nodes,
    )
    if nodes.mesh.dimension == 1:
        for index, story in enumerate(stories):
            left, right = sheet.row([_CHART] * 2, _GAP)
            _profiles(left, story)
            charts.momentum(right, story)
            left.set_title(f"minimum {index + 1}" * (len(stories) > 1))
        return
    stage = Stage.of(stories[0].snapshots)
    shown = [(stories[0], 0, STEADY_NAMES[0])]
    shown += [
        (story, -1, f"minimum {n}" if stories[1:] else STEADY_NAMES[1])
        for n, story in enumerate(stories, 1)
    ]
    panels = stage.panels(sheet, len(shown), side=2.8)
    for axes, (story, frame, title) in zip(panels, shown, strict=True):
        stage.paint(axes, story.snapshots.frames[frame], scale)
        stage.name_reservoirs(axes)
        axes.set_title(title)
        if nodes.mesh.dimension == 2:
            stage.current_lines(axes, nodes, story.currents[story.snapshots.times[frame]])
    colour_bar(panels, scale, r"$\rho$")
    if nodes.mesh.dimension == 3:
        for axes, t in zip(
            sheet.row([stage.size(2.4)] * 2, gap=1.2), stories[0].currents, strict=True
        ):
            stage.flow(axes, stories[0], t)


def _overview_of_line(sheet: Sheet, stories: list[Story]) -> None:
    scale = density_scale(*(story.snapshots for story in stories))
    panels = []
    for index, story in enumerate(stories):
        panels += sheet.row([_CHART] * 2, _GAP)
        _profiles(panels[-2], story)
        charts.space_time(panels[-1], story, scale)
        if len(stories) > 1:
            phi = number(story.snapshots.history.phi, 7)
            panels[-2].set_title(f"minimum {index + 1}, with action ${phi}$")
    rest: list[Chart] = [partial(charts.currents, story=stories[0]), *_totals(stories).values()]
    if stories[0].snapshots.mean:
        rest.insert(0, partial(_undisturbed, story=stories[0]))
        panels[0].set_title(panels[0].get_title() or "optimal")
    for pair in (rest[:2], rest[2:]):
        if pair:
            for axes, chart in zip(sheet.row([_CHART] * len(pair), _GAP), pair, strict=True):
                chart(axes)


def _overview_of_region(sheet: Sheet, stories: list[Story]) -> None:
    story, totals = stories[0], _totals(stories)
    stage = Stage.of(story.snapshots)
    _snapshots(sheet, stage, story.snapshots, density_scale(story.snapshots))
    if mean := story.snapshots.mean:
        _snapshots(sheet, stage, mean, density_scale(story.snapshots), (0, 2, -1), "undisturbed, ")
    size = stage.size(2.0)
    room = sheet.figure.axes[-1].get_position().x0 - size[0] - _GAP
    width = max(2.0, (room - 0.9 * (len(totals) - 1)) / len(totals))
    flow, *others = sheet.row([size, *[(width, 2.0)] * len(totals)], gap=0.9)
    stage.flow(flow, story)
    for axes, chart in zip(others, totals.values(), strict=True):
        axes.set_position(axes.get_position().translated(_GAP - 1.2, 0))
        chart(axes)


def _totals(stories: list[Story]) -> dict[str, Chart]:
    """The charts against time, which show all the minima together."""
    totals: dict[str, Chart] = {"action": partial(charts.action, stories=stories)}
    if stories[0].amplitudes is not None:
        totals["amplitudes"] = partial(charts.amplitudes, stories=stories)
    return totals


def _parts(story: Story, scale: ScalarMappable) -> dict[str, Part]:
    """The pictures of one history."""
    if story.densities:
        return {
            "profiles": partial(_alone, partial(_profiles, story=story)),
            "snapshots": partial(_alone, partial(charts.space_time, story=story, scale=scale)),
            "current": partial(_alone, partial(charts.currents, story=story)),
        }
    film, stage = story.snapshots, Stage.of(story.snapshots)
    return {
        "profiles": lambda sheet: _snapshots(sheet, stage, film, scale, frames=(0, -1)),
        "snapshots": lambda sheet: _snapshots(sheet, stage, film, scale),
        "current": lambda sheet: stage.flow(sheet.row([stage.size(3.0)], gap=0)[0], story),
    }


def _alone(chart: Chart, sheet: Sheet) -> None:
    chart(sheet.row([_CHART], gap=0)[0])


def _profiles(axes: Axes, story: Story) -> None:
    charts.profiles(axes, story.snapshots)
    charts.legend_beside(axes)


def _undisturbed(axes: Axes, story: Story) -> None:
    assert story.snapshots.mean
    charts.profiles(axes, story.snapshots.mean, story.snapshots.limits)
    axes.set_title("undisturbed")


def _snapshots(
    sheet: Sheet,
    stage: Stage,
    film: Film,
    scale: ScalarMappable,
    frames: Sequence[int] = (),
    prefix: str = "",
) -> None:
    frames = frames or range(len(film.frames))
    panels = stage.panels(sheet, len(frames))
    for axes, frame in zip(panels, frames, strict=True):
        stage.paint(axes, film.frames[frame], scale)
        axes.set_title(
            prefix + moment(film.times[frame]).split(", ")[-1]
            if prefix
            else moment(film.times[frame])
        )
    stage.name_reservoirs(panels[0])
    stage.name_reservoirs(panels[-1])
    colour_bar(panels, scale, r"$\rho$")


def _off_centre(field: Field) -> np.ndarray:
    """A point to slice through: many modes vanish on a symmetric domain's middle planes."""
    x = field.mesh.corners.reshape(-1, field.mesh.dimension)
    return x.min(axis=0) + np.ptp(x, axis=0) * np.array([0.3, 0.7, 0.3])[: x.shape[1]]
