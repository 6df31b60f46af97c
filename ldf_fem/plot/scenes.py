"""The PyVista scenes: a script that serves the requests of `renderer` until its input ends."""

import functools
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyvista

type Triangles = tuple[np.ndarray, np.ndarray]
type Lines = list[tuple[np.ndarray, str]]


def paint(
    triangles: Triangles,
    levels: np.ndarray,
    colours: str,
    pixels: tuple[int, int],
    isolines: list[float],
    shaded: bool,
) -> np.ndarray:
    """[row, column, RGBA] levels from 0 to 1, seen down the z axis; lengths are in pixels."""
    plotter, surface = _canvas(), pyvista.PolyData.from_regular_faces(*triangles)
    plotter.clear_actors()
    plotter.window_size = pixels
    surface["level"] = levels
    light = {"ambient": 0.72, "diffuse": 0.36} if shaded else {"lighting": False}
    plotter.add_mesh(surface, cmap=colours, clim=(0, 1), show_scalar_bar=False, **light)
    if isolines and (lines := surface.contour(isolines)).n_points:
        lines.points[:, 2] += 2
        width = max(1, max(pixels) / 500)
        plotter.add_mesh(lines, color="white", opacity=0.3, line_width=width, lighting=False)
    x, y = pixels[0] / 2, pixels[1] / 2
    plotter.camera_position = [(x, y, surface.bounds[5] + max(pixels)), (x, y, 0), (0, 1, 0)]
    plotter.camera.parallel_projection, plotter.camera.parallel_scale = True, y
    plotter.reset_camera_clipping_range()
    plotter.render()
    image = np.array(plotter.screenshot(transparent_background=True))
    if not image[..., 3].any():
        raise RuntimeError("OpenGL gave an empty picture")
    return image


def browse_fields(
    title: str,
    labels: list[str],
    limits: tuple[float, float],
    frames: list[tuple[Triangles, np.ndarray]],
    lines: Lines,
    names: dict[str, np.ndarray],
    eye: np.ndarray,
) -> None:
    """A window on a 2d or 3d history."""
    plotter = _window(title)
    surface = pyvista.PolyData()

    def turn_to(frame: int) -> None:
        surface.copy_from(pyvista.PolyData.from_regular_faces(*frames[frame][0]))
        surface["rho"] = frames[frame][1]

    turn_to(-1)
    bar = {"title": "density", "vertical": True, "position_x": 0.88, "position_y": 0.3}
    plotter.add_mesh(surface, cmap="viridis", clim=limits, lighting=False, scalar_bar_args=bar)
    for segments, colour in lines:
        edges = pyvista.line_segments_from_points(segments.reshape(-1, 3))
        plotter.add_mesh(edges, color=colour, line_width=3, lighting=False)
    plotter.add_point_labels(
        np.array([*names.values()]),
        [name.replace("$", r"\$").replace("|", r"\|") for name in names],
        shape_color="white",
        show_points=False,
        always_visible=True,
    )
    plotter.view_vector(eye, viewup=(0, 0, 1) if eye[:2].any() else (0, 1, 0))
    plotter.camera.zoom(0.75 if eye[:2].any() else 1)
    _browse(plotter, labels, turn_to)


def browse_curves(
    title: str, labels: list[str], limits: tuple[float, float], frames: list[np.ndarray]
) -> None:
    """A window on a 1d history, whose frames are [x or ρ, point]."""
    plotter = _window(title)
    chart = pyvista.Chart2D(size=(0.94, 0.76), loc=(0.03, 0.2), x_label="x", y_label="density")
    chart.line(*frames[0], color="grey", style="--")
    chart.line(*frames[-1], color="grey")
    curve = chart.line(*frames[-1], color="navy", width=3)
    chart.y_range = np.array(limits) + np.ptp(limits) * np.array([-0.05, 0.05])
    chart.x_range = frames[0][0, [0, -1]]
    plotter.add_chart(chart)
    _browse(plotter, labels, lambda frame: curve.update(*frames[frame]))


def _window(title: str) -> pyvista.Plotter:
    plotter = pyvista.Plotter(title=title, off_screen=False, notebook=False)
    if any(kind in plotter.render_window.GetClassName() for kind in ("EGL", "OSOpenGL")):
        raise ConnectionError("there is no display to open a window on; write an animation instead")
    return plotter


def _browse(plotter: pyvista.Plotter, labels: list[str], turn_to: Callable[[int], None]) -> None:
    def slide(position: float) -> None:
        turn_to(round(position))
        plotter.add_text(labels[round(position)], position="lower_edge", font_size=12, name="time")

    last, ends = len(labels) - 1, {"pointa": (0.15, 0.1), "pointb": (0.85, 0.1)}
    slider = plotter.add_slider_widget(
        slide, (0, last), last, style=None, interaction_event="always", **ends
    )
    slider.GetRepresentation().ShowSliderLabelOff()
    plotter.show()


@functools.cache
def _canvas() -> pyvista.Plotter:
    plotter = pyvista.Plotter(off_screen=True, notebook=False, lighting="none")
    plotter.add_light(pyvista.Light(light_type="headlight"))
    plotter.disable_anti_aliasing()
    return plotter


def _serve() -> None:
    # Whatever a driver prints must stay out of the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    tasks: dict[str, Callable[..., Any]] = {
        task.__name__: task for task in (paint, browse_fields, browse_curves)
    }
    _canvas()
    with suppress(EOFError):
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = "", tasks[name](**arguments)
            except ConnectionError as error:
                reply = str(error), None
            except Exception as error:
                reply = f"PyVista could not draw: {error}", None
            pickle.dump(reply, replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
