import base64
import dataclasses
import re
import subprocess
import sys

import imageio.v2
import imageio.v3
import matplotlib
import numpy as np
import pytest
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.plot import captions, figures, renderer, story
from ldf_fem.plot import pictures as plot
from ldf_fem.plot.maps import Stage
from ldf_fem.plot.sheet import Sheet
from ldf_fem.plot.story import Film, Story
from ldf_fem.plot.surface import curve
from ldf_fem.results.solution import Solution

WORLD = MPI.COMM_WORLD
ENDS = {"left": 0.2, "right": 0.8}
WAVE = "rho_bar + 0.15*sin(pi*x)*cos(pi*y)"
MICRON = 1e-6


def solve(domain, reservoirs, target, mesh_size, degree=4, **options):
    system = ldf.System(ldf.SSEP, domain, reservoirs=reservoirs)
    grid = ldf.Discretization(degree=degree, mesh_size=mesh_size, time_intervals=5, time_degree=3)
    return ldf.solve(system, target, discretization=grid, search=False, **options).solution


def overview(solution):
    return figures.overview(solution, [*map(Story.of, solution.histories)], dpi=80)


def colour_at(axes, *position):
    """The colour of the field there; a median, which passes over any isoline."""
    (image,) = axes.images
    pixels, (left, right, bottom, top) = np.asarray(image.get_array()), image.get_extent()
    pixels = pixels[::-1] if image.origin == "upper" else pixels
    column = int((position[0] - left) / (right - left) * pixels.shape[1])
    row = int((position[1] - bottom) / (top - bottom) * pixels.shape[0])
    colour = np.median(pixels[row - 2 : row + 3, column - 2 : column + 3], axis=(0, 1))
    return colour / 255 if pixels.dtype == np.uint8 else colour


def value_at(axes, bar, *position, colours="viridis"):
    """What a reader would take from the colour bar."""
    table = matplotlib.colormaps[colours](np.arange(256))
    misses = np.abs(table - colour_at(axes, *position)).max(axis=1)
    assert misses.min() < 0.03
    return np.interp(misses.argmin() + 0.5, (0, 256), bar.get_ylim())


def texts(sheet):
    return {text.get_text() for text in sheet.figure.findobj(matplotlib.text.Text)}


@pytest.fixture(scope="module")
def square():
    return solve(ldf.rectangle(), ENDS, WAVE, 0.5)


@pytest.fixture(scope="module")
def line():
    return solve(ldf.interval(), ENDS, "rho_bar + 0.2*sin(pi*x)", 0.25)


@pytest.fixture
def broken_opengl(tmp_path, monkeypatch):
    """A PyVista that complains and dies, as VTK does without OpenGL."""
    (tmp_path / "pyvista.py").write_text("import os\nos.write(2, b'ERR')\nos.kill(os.getpid(), 9)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    renderer.stop()
    yield
    renderer.stop()


def test_snapshots_share_one_scale_and_show_the_history(square):
    sheet, history = overview(square), square.histories[0]
    *panels, bar, flow, _, flow_bar = sheet.figure.axes
    times = Story.of(history).snapshots.times

    for x, y in [(0.3, 0.1), (0.55, 0.9), (0.8, 0.3)]:
        steady = 0.2 + 0.6 * x
        final = steady + 0.15 * np.sin(np.pi * x) * np.cos(np.pi * y)
        between = [history.nodes.field(history.density(t))(np.c_[[x, y]])[0] for t in times[1:-1]]
        shown = [value_at(panel, bar, x, y) for panel in panels]
        assert shown == pytest.approx([steady, *between, final], abs=0.008)
        assert np.diff(shown) / (final - steady) == pytest.approx([0.2] * 5, abs=0.12)

    (arrows,) = flow.findobj(matplotlib.quiver.Quiver)
    assert np.mean(arrows.U < 0) > 0.9  # on the whole, from the dense side to the thin
    current = history.current(times[3])
    J = [
        dataclasses.replace(history.fit_final(), mesh=history.nodes.mesh, values=current[..., a])
        for a in (0, 1)
    ]
    size = np.hypot(*(component(np.c_[[0.4, 0.3]])[0] for component in J))
    assert value_at(flow, flow_bar, 0.4, 0.3, colours="magma") == pytest.approx(size, rel=0.03)
    assert {"left", "right", captions.headline(square)} <= texts(sheet)


def test_a_tiny_ring_is_round_with_an_empty_hole_and_a_constant_field():
    ring = ldf.annulus(0.5 * MICRON, MICRON, center=(30 * MICRON, 0))
    sheet = overview(solve(ring, {"outer": 0.4}, "0.4", 0.5 * MICRON))
    panel, bar = sheet.figure.axes[5:7]

    for angle in np.linspace(0, 2 * np.pi, 23):
        rim, inside, hole = (
            MICRON * (np.array([30, 0]) + r * np.array([np.cos(angle), np.sin(angle)]))
            for r in (0.97, 0.53, 0.47)
        )
        assert value_at(panel, bar, *rim) == pytest.approx(0.4, abs=1e-3)
        assert colour_at(panel, *inside)[3] == 1
        assert colour_at(panel, *hole)[3] == 0


def test_a_long_strip_shows_a_jump_sharply_and_any_name(tmp_path):
    strip = ldf.rectangle([[0, 100], [0, 1]])
    solution = solve(strip, ENDS, "where(x < 43, 0.3, 0.7)", 10)
    names = ["$\\frac{a_b$", "<b>V_g</b>"]
    contacts = dict(zip(names, solution.histories[0].contacts.values(), strict=True))
    history = dataclasses.replace(solution.histories[0], contacts=contacts)
    sheet = overview(Solution(solution.summary, [history]))
    panel, bar = sheet.figure.axes[5:7]

    assert value_at(panel, bar, 42, 0.5) == pytest.approx(0.3, abs=0.01)
    assert value_at(panel, bar, 44, 0.5) == pytest.approx(0.7, abs=0.01)
    assert panel.get_position().height > 0.5
    assert set(names) <= texts(sheet)
    sheet.save(tmp_path / "strip.png", "png")
    assert "&lt;b&gt;V_g" in captions.table(Solution(solution.summary, [history]))


def test_slices_of_a_box_show_its_inside():
    solution = solve(ldf.box(), ENDS, "rho_bar + 2*x*(1 - x)*y*(1 - y)", 0.5, degree=3)
    film = Film.at(solution.histories[0], np.array([]))
    stage, scale = Stage.of(film), figures.density_scale(film)
    (panel,) = stage.panels(Sheet(dpi=100), 1)
    stage.paint(panel, film.frames[-1], scale)

    x, y, z = 0.85, stage.view.cut[1], 0.9
    colour = colour_at(panel, *stage.view.chart(np.array([x, y, z])))[:3]
    expected = scale.to_rgba(0.2 + 0.6 * x + 2 * x * (1 - x) * y * (1 - y))[:3]
    assert colour == pytest.approx(expected, abs=0.03)
    assert colour_at(panel, *stage.view.chart(np.array([0.03, 0.03, 0.03])))[3] == 0


def test_a_1d_overview_shows_every_branch(line):
    other = solve(ldf.interval(), ENDS, "rho_bar - 0.1*sin(pi*x)", 0.25, modes=2)
    summary = dataclasses.replace(line.summary, converged=False, error_estimate=2e-4)
    sheet = overview(Solution(summary, line.histories + other.histories))
    profiles, space_time, bar, second, *_, action = sheet.figure.axes

    x, final = profiles.lines[5].get_data()
    assert final == pytest.approx(0.2 + 0.6 * x + 0.2 * np.sin(np.pi * x), abs=1e-4)
    assert np.interp(0.5, *second.lines[5].get_data()) == pytest.approx(0.4, abs=0.02)
    halfway = np.log(0.5) / np.pi**2  # a small wave would grow as exp(π²t)
    assert value_at(space_time, bar, 0.5, halfway) == pytest.approx(0.6, abs=0.015)
    assert action.lines[0].get_ydata()[[0, -1]] == pytest.approx([0, summary.phi], abs=1e-4)
    assert action.lines[1].get_linestyle() == "--"
    assert any(text.endswith("± 2.0e-04, not converged") for text in texts(sheet))


@pytest.mark.parametrize(
    ("numbers", "title"),
    [
        ({"phi": 0.123456789, "error_estimate": 3.2e-5}, "φ = 0.123457 ± 3.2e-05"),
        ({"phi": 0.0, "error_estimate": 0.0}, "φ = 0 ± 0"),
        ({"phi": 2.5, "observable_value": 0.7}, "I(0.7) = 2.5 (fixed discretisation)"),
    ],
)
def test_the_title_gives_the_digits_that_the_error_allows(line, numbers, title):
    summary = dataclasses.replace(line.summary, **numbers)
    assert captions.headline(Solution(summary, line.histories)) == title


def test_the_gallery_has_a_file_for_each_part(tmp_path):
    solution = solve(ldf.interval(), ENDS, ldf.ModeSum([0.1, -0.05]), 0.25, modes=2)
    paths = plot.gallery(solution, tmp_path)

    names = {"overview", "profiles", "snapshots", "current", "action", "amplitudes"}
    assert {path.stem for path in paths} == names
    assert set(tmp_path.iterdir()) == set(paths)
    assert all(imageio.v3.imread(path).shape[1] > 1000 for path in paths)
    assert Story.of(solution.histories[0]).amplitudes[-1] == pytest.approx([0.1, -0.05], abs=1e-4)


def test_a_film_slows_down_as_the_history_speeds_up(line):
    film = Film.of(line.histories[0])
    heights = [frame(np.array([[0.5]]))[0] - 0.5 for frame in film.frames]
    assert heights == pytest.approx(np.linspace(0, 0.2, len(heights)), abs=0.015)


def test_a_gif_moves_on_a_fixed_scale_and_holds_its_end(square, tmp_path, monkeypatch):
    monkeypatch.setattr(story, "_FRAMES", 4)
    plot.animate(square, path := tmp_path / "history.GIF")
    frames = imageio.v3.imread(path, index=None, mode="RGB").astype(float)

    assert len(frames) == 4
    distances = np.abs(frames - frames[0]).mean(axis=(1, 2, 3))
    assert np.all(np.diff(distances) > 1)
    scale = frames[:, :, -60:]
    assert np.abs(scale - scale[0]).mean() < 1
    assert imageio.v3.immeta(path, index=3, exclude_applied=False)["duration"] >= 2000


def test_an_mp4_plays(line, tmp_path, monkeypatch):
    monkeypatch.setattr(story, "_FRAMES", 4)
    plot.animate(line, path := tmp_path / "history.mp4")
    with imageio.v2.get_reader(path) as movie:
        frames = np.array([*movie.iter_data()], dtype=float)

    moved = (np.abs(np.diff(frames, axis=0)) > 100).sum(axis=(1, 2, 3))
    assert np.all(moved[:3] > 500)
    assert len(moved) > 20
    assert not moved[3:].any()


def test_modes_are_signed_and_labelled(tmp_path, monkeypatch):
    system = ldf.System(ldf.SSEP, ldf.rectangle([[0, 2], [0, 1]]), reservoirs={"all": 0.5})
    sheets = []
    monkeypatch.setattr(Sheet, "save", lambda sheet, *_: sheets.append(sheet))
    plot.modes_picture(ldf.modes(system, 2, tolerance=1e-4).shapes(), tmp_path / "modes.png")
    first, second, bar = sheets[0].figure.axes

    lobes = [value_at(second, bar, x, 0.5, colours="RdBu_r") for x in (0.5, 1.5)]
    assert sorted(lobes) == pytest.approx([-np.sqrt(2), np.sqrt(2)], abs=0.03)
    assert f"= {1.25 * np.pi**2:.5g}$" in first.get_title()


def test_a_scan_chart_dashes_higher_minima_and_draws_the_parabola():
    scan = ldf.Scan(
        fraction=[0, 0.5, 1],
        phi=[0, 1, 5],
        error_estimate=[None] * 3,
        minima=[[0], [1], [5, 6]],
        converged=False,
        reason="no memory",
        value=[3, 2, 1],
        slope=[0, -2, -7],
        gaussian=[0, 1, 4],
        generating_function=[0, -5, -12],
    )
    sheet = figures.scan(scan, "a", False, dpi=80)
    rate, generating = sheet.figure.axes
    lines = {line.get_label(): line for line in rate.lines}

    a, parabola = lines["Gaussian"].get_data()
    assert parabola == pytest.approx((a - 3) ** 2)
    assert lines["higher minima"].get_linestyle() == "--"
    assert lines["higher minima"].get_xydata()[-1] == pytest.approx([1, 6])
    assert generating.lines[-1].get_xydata()[-1] == pytest.approx([-7, -7 * 3 + 49 / 4])
    assert "not converged" in texts(sheet)


def test_html_embeds_the_overview_whatever_the_users_settings(line):
    with matplotlib.rc_context({"figure.facecolor": "black", "text.usetex": True}):
        settings = dict(matplotlib.rcParams.copy())
        page = plot.html(line)
        assert dict(matplotlib.rcParams.copy()) == settings

    picture = imageio.v3.imread(base64.b64decode(re.search(r'base64,([^"]+)', page)[1]))
    assert np.all(picture[0, 0] == 255)
    assert picture.std() > 20
    assert f"{line.summary.phi:.6g}" in page


@pytest.mark.parallel
def test_all_ranks_draw_what_one_does(square, tmp_path, capfd):
    plot.overview(square, tmp_path / "all.png")
    if WORLD.rank == 0:
        alone = solve(ldf.rectangle(comm=MPI.COMM_SELF), ENDS, WAVE, 0.5)
        plot.overview(alone, tmp_path / "one.png")
        together, apart = (imageio.v3.imread(tmp_path / f"{n}.png") for n in ("all", "one"))
        assert np.abs(together.astype(float) - apart).mean() < 0.05
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_without_opengl_every_rank_is_told(square, line, broken_opengl, tmp_path, capfd):
    with pytest.raises(renderer.RenderingError, match="OSMesa"):
        plot.overview(square, tmp_path / "out" / "square.png")
    assert not [*tmp_path.glob("out/*")]
    assert re.search("<table.*No picture", plot.html(square))
    plot.overview(line, tmp_path / "line.pdf")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_bad_requests_are_refused_on_every_rank(line, tmp_path, monkeypatch):
    with pytest.raises(ldf.InputError, match=r"\.gif, \.mp4"):
        plot.animate(line, tmp_path / "history.avi")
    (tmp_path / "file").touch()
    with pytest.raises(ldf.InputError, match="cannot write"):
        plot.overview(line, tmp_path / "file" / "line.png")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(renderer.RenderingError, match="no display"):
        plot.show(line)


def test_importing_loads_no_graphics():
    script = "import sys, ldf_fem.plot; assert not {'matplotlib', 'pyvista'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_current_on_a_line_is_drawn_beside_the_steady_state():
    system = ldf.System(ldf.SSEP, ldf.interval(), ENDS)
    profiles = overview(ldf.solve(system, ldf.Current("right", bias=1)).solution).figure.axes[0]
    steady, optimal = profiles.lines[:2]
    assert (steady.get_label(), optimal.get_label()) == ("steady state", "optimal")
    assert steady.get_ydata() == pytest.approx(0.2 + 0.6 * steady.get_xdata())


def test_nothing_is_drawn_between_two_pieces_of_a_line():
    ends = np.array([[0.0, 1], [2, 4]])
    mesh = SimplexMesh(np.array([[0, 1], [2, 3]]), ends[..., None], 1, np.zeros((2, 2), int), {})
    x, rho = curve(Field(mesh, 1, ends))
    assert x[np.isnan(rho)].tolist() == [1.5]
    assert np.nanmax(abs(rho - x)) < 1e-12
