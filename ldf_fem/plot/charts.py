"""Line charts, each drawn on the axes that it is given."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy.interpolate import CubicHermiteSpline

from ldf_fem.mesh.field import Field
from ldf_fem.plot.outline import RESERVOIR_COLOURS
from ldf_fem.plot.sheet import ISOLINES, STEADY_NAMES, colour_bar, moment, number
from ldf_fem.plot.story import Film, Story
from ldf_fem.plot.surface import curve
from ldf_fem.results.solution import Scan

_MOST_AMPLITUDES = 8
INK = "#1f4e8c"


def profiles(axes: Axes, film: Film, limits: tuple[float, float] | None = None) -> None:
    """A 1d history's frames, with the reservoirs marked and named."""
    for index, (t, frame) in enumerate(zip(film.times, film.frames, strict=True)):
        label = STEADY_NAMES[index] if film.history.is_steady else moment(t)
        axes.plot(*curve(frame), label=label, **_pen(index, len(film.frames)))
    low, high = limits or film.limits
    axes.set(xlabel="$x$", ylabel=r"$\rho$")
    axes.set_ylim(low - 0.12 * (high - low), high + 0.12 * (high - low))
    steady = film.history.nodes.field(film.history.steady)
    middle = steady.mesh.corners.mean()
    for colour, (name, facets) in zip(
        RESERVOIR_COLOURS, film.history.contacts.items(), strict=False
    ):
        for cell, opposite in zip(*np.nonzero(facets), strict=True):
            x, rho = steady.mesh.corners[cell, 1 - opposite, 0], steady.values[cell, 1 - opposite]
            axes.plot(x, rho, "s", color=colour, markersize=5)
            axes.annotate(
                str(name),
                (x, rho),
                (0, 9 if rho > (low + high) / 2 else -9),
                textcoords="offset points",
                size=9,
                color=colour,
                ha="left" if x < middle else "right",
                va="center",
                parse_math=False,
            )


def legend_beside(axes: Axes) -> None:
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.4, handletextpad=0.5)


def currents(axes: Axes, story: Story) -> None:
    """A 1d history's J, in the colours of its profiles."""
    nodes = story.snapshots.history.nodes
    for index, (t, current) in enumerate(
        story.currents.items(), int(story.snapshots.times[0] > -np.inf)
    ):
        field = Field(nodes.mesh, nodes.degree, current[..., 0])
        axes.plot(*curve(field), label=moment(t), **_pen(index, len(story.snapshots.frames)))
    axes.set(xlabel="$x$", ylabel="$J$")
    legend_beside(axes)


def momentum(axes: Axes, story: Story) -> None:
    """A steady 1d profile's ρ̂, whose gradient is the force that keeps it up."""
    assert story.momentum
    axes.plot(*curve(story.momentum), color=INK)
    axes.set(xlabel="$x$", ylabel=r"$\hat\rho$")


def space_time(axes: Axes, story: Story, scale: ScalarMappable) -> None:
    """A 1d history as a map."""
    graphs = np.array([curve(field) for field in story.densities])
    x, rho = graphs[0, 0], graphs[:, 1]
    # Equal pixels, so that colours come from interpolated values and not the other way round.
    across = np.linspace(x[0], x[-1], 400)
    rho = np.array([np.interp(across, x, row) for row in rho])
    times = np.linspace(story.times[0], 0, 400)
    rho = np.array([np.interp(times, story.times, column) for column in rho.T]).T
    extent = (x[0], x[-1], times[0], 0)
    axes.imshow(scale.to_rgba(rho), aspect="auto", origin="lower", extent=extent)
    levels = np.interp(ISOLINES, (0, 1), scale.get_clim())
    axes.contour(
        across, times, rho, levels, colors="white", linewidths=0.4, alpha=0.4, linestyles="-"
    )
    axes.set(xlabel="$x$", ylabel="$t$")
    colour_bar([axes], scale, r"$\rho$")


def action(axes: Axes, stories: list[Story]) -> None:
    """The action accumulated along each history; the higher minima are dashed."""
    for index, story in enumerate(stories):
        label = f"minimum {index + 1}: ${number(story.snapshots.history.phi, 7)}$"
        dashes, colour = ("--", f"C{index}") if index else ("-", INK)
        axes.plot(story.times, story.actions, dashes, color=colour, label=label)
    lowest = stories[0]
    marks = lowest.snapshots.times[1:]
    axes.plot(marks, np.interp(marks, lowest.times, lowest.actions), "o", color=INK, markersize=3.5)
    axes.set(xlabel="$t$", ylabel="accumulated action")
    axes.locator_params(axis="x", nbins=5)
    if len(stories) > 1:
        axes.legend(loc="upper left")


def amplitudes(axes: Axes, stories: list[Story]) -> None:
    """The largest aᵢ(t) of histories that were restricted to modes; higher minima are dashed."""
    paths = [(story.times, story.amplitudes) for story in stories if story.amplitudes is not None]
    sizes = np.max([np.abs(path).max(axis=0) for _, path in paths], axis=0)
    for pen, mode in enumerate(np.sort(np.argsort(-sizes, kind="stable")[:_MOST_AMPLITUDES])):
        for index, (times, path) in enumerate(paths):
            label = None if index else f"$a_{{{mode + 1}}}$"
            axes.plot(times, path[:, mode], "--" if index else "-", color=f"C{pen}", label=label)
    axes.set(xlabel="$t$", ylabel="amplitude")
    axes.locator_params(axis="x", nbins=5)
    legend_beside(axes)


def mode(axes: Axes, field: Field, scale: ScalarMappable) -> None:
    """A 1d mode, filled with the colours of its signs."""
    x, rho = curve(field)
    for sign in (-1, 1):
        colour = scale.cmap(0.5 + 0.2 * sign)
        axes.fill_between(x, sign * np.maximum(sign * rho, 0), color=colour, linewidth=0)
    axes.plot(x, rho, color="black", linewidth=1)
    axes.set(xlim=(x[0], x[-1]), ylim=1.1 * np.array(scale.get_clim()))


def rate(axes: Axes, scan: Scan, letter: str, is_biased: bool) -> None:
    """φ along a scan, or I against a quantity of this letter, with any higher minima dashed."""
    along, symbol = scan.value or scan.fraction, f"$I({letter})$" if scan.value else r"$\varphi$"
    _smoothly(axes, along, scan.phi, scan.slope, symbol)
    if not is_biased:
        _error_bars(axes, along, scan.phi, scan)
    for rank in range(1, max(map(len, scan.minima)) * (not is_biased)):
        higher = [minima[rank] if rank < len(minima) else np.nan for minima in scan.minima]
        label = "higher minima" if rank == 1 else None
        axes.plot(along, higher, "o--", color="C1", markersize=5, fillstyle="none", label=label)
    if scan.gaussian:
        fractions = np.linspace(0, 1, 100)
        values = along[0] + fractions * (along[-1] - along[0])
        axes.plot(values, scan.gaussian[-1] * fractions**2, ":", color="0.3", label="Gaussian")
    xlabel = f"${letter}$" if scan.value else "fraction of the way to the target"
    axes.set(xlabel=xlabel, ylabel=symbol)
    _mark_transitions(axes, scan, "value" if scan.value else "fraction")


def generating_function(axes: Axes, scan: Scan, is_biased: bool) -> None:
    """μ against the bias, beside that of the Gaussian with the same mean and variance."""
    assert scan.value and scan.slope and scan.generating_function and scan.gaussian
    _smoothly(axes, scan.slope, scan.generating_function, scan.value, r"$\mu(\lambda)$")
    if is_biased:
        _error_bars(axes, scan.slope, scan.generating_function, scan)
    mean, biases = scan.value[0], np.linspace(0, scan.slope[-1], 100)
    variance = (scan.value[-1] - mean) ** 2 / (2 * scan.gaussian[-1] or np.inf)
    axes.plot(biases, mean * biases + variance * biases**2 / 2, ":", color="0.3", label="Gaussian")
    axes.set(xlabel=r"bias $\lambda$", ylabel=r"$\mu(\lambda)$")
    _mark_transitions(axes, scan, "slope")


def _error_bars(axes: Axes, x: list[float], y: list[float], scan: Scan) -> None:
    errors = [error or 0.0 for error in scan.error_estimate]
    axes.errorbar(x, y, errors, fmt="none", color=INK, linewidth=0.8)


def _smoothly(
    axes: Axes, x: list[float], y: list[float], slopes: list[float] | None, label: str
) -> None:
    """Points, joined by their known slopes: chords would lie above a parabola that y is on."""
    order = np.argsort(x)
    is_smooth = slopes is not None and bool(np.all(np.diff(np.array(x)[order]) > 1e-6 * np.ptp(x)))
    axes.plot(x, y, "o" if is_smooth else "o-", color=INK, markersize=3.5, label=label, zorder=3)
    if is_smooth:
        spline, between = (
            CubicHermiteSpline(*np.array([x, y, slopes])[:, order]),
            np.linspace(min(x), max(x), 200),
        )
        axes.plot(between, spline(between), color=INK)


def _mark_transitions(axes: Axes, scan: Scan, key: str) -> None:
    for index, found in enumerate(scan.transitions):
        is_new = found["kind"] not in [other["kind"] for other in scan.transitions[:index]]
        label = f"branches {found['kind']}" if is_new else None
        axes.axvline(found[key], color="C3", linewidth=0.8, linestyle="--", label=label)
    if len(axes.get_legend_handles_labels()[1]) > 1:
        axes.legend()


def _pen(index: int, count: int) -> dict[str, Any]:
    """The steady state is dashed, and the frames darken toward the final profile."""
    if index == 0:
        return {"color": "0.45", "linestyle": "--"}
    if index == count - 1:
        return {"color": "black", "linewidth": 1.8}
    return {"color": colormaps["viridis"](0.95 - 0.9 * index / (count - 1))}
