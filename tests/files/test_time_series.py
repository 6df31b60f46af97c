import numpy as np
import pytest
import pyvista
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.files import time_series


def solve(domain, reservoirs, target, **grid):
    system = ldf.System(ldf.SSEP, domain, reservoirs=reservoirs)
    grid = ldf.Discretization(**{"degree": 4, "time_intervals": 3, "time_degree": 2} | grid)
    return ldf.solve(system, target, discretization=grid, search=False).solution


def wave(domain, **grid):
    return solve(domain, {"left": 0.2, "right": 0.8}, "rho_bar + 0.2*sin(pi*x)", **grid)


def frames(index):
    reader = pyvista.get_reader(index)
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()[0]


def files(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def line():
    return wave(ldf.interval(), mesh_size=0.25)


@pytest.mark.parallel
def test_every_frame_holds_the_history(tmp_path):
    solution = wave(ldf.rectangle(), mesh_size=0.5)
    history, folder = solution.histories[0], MPI.COMM_WORLD.bcast(tmp_path)
    series = dict(frames(time_series.write(solution, folder)))

    assert list(series) == list(history.times)
    for t, grid in series.items():
        for name, nodal in (("rho", history.density(t)), ("rho_hat", history.momentum(t))):
            assert grid[name] == pytest.approx(history.nodes.field(nodal)(grid.points.T), abs=1e-9)
    earliest = series[history.times[0]]
    assert np.abs(earliest["J"] - [-0.6, 0, 0]).max() < 0.02


@pytest.mark.parametrize(("shape", "degree"), [(ldf.interval, 5), (ldf.rectangle, 4), (ldf.box, 3)])
def test_vtk_interpolates_at_the_elements_full_degree(tmp_path, shape, degree):
    domain = shape()
    target = "rho_bar + x*(1 - x)*(x - 0.3)"
    solution = solve(domain, {"left": 0.2, "right": 0.8}, target, degree=degree, mesh_size=1)
    *_, (_, grid) = frames(time_series.write(solution, tmp_path))

    points = np.random.default_rng(0).uniform(0.05, 0.95, (30, 3))
    points[:, domain.dimension :] = 0
    x = points[:, 0]
    probed = pyvista.PolyData(points).sample(grid)["rho"]
    assert probed == pytest.approx(0.2 + 0.6 * x + x * (1 - x) * (x - 0.3), abs=1e-6)
    size = ("Length", "Area", "Volume")[domain.dimension - 1]
    assert grid.compute_cell_sizes()[size].sum() == pytest.approx(1)


def test_curved_cells_stay_curved(tmp_path):
    solution = solve(ldf.disk(1e-6), {"outer": 0.4}, "0.5 - 1e11*(x^2 + y^2)", mesh_size=1e-6)
    _, grid = next(frames(time_series.write(solution, tmp_path)))

    mesh = solution.histories[0].nodes.mesh
    assert mesh.volumes.sum() < 0.99e-12 * np.pi
    assert grid.compute_cell_sizes()["Area"].sum() / 1e-12 == pytest.approx(np.pi, rel=5e-3)


def test_a_long_history_is_thinned_but_keeps_its_ends(tmp_path):
    solution = wave(ldf.interval(), mesh_size=0.5, time_intervals=50)
    times = pyvista.get_reader(time_series.write(solution, tmp_path)).time_values

    assert len(times) == 40
    assert (times[0], times[-1]) == (solution.histories[0].times[0], 0)


def test_only_its_own_earlier_files_are_replaced(tmp_path, line):
    time_series.write(line, tmp_path)
    count = len(files(tmp_path))
    (mine := tmp_path / "history" / "frame-mine.vtu").write_text("mine")
    time_series.write(line, tmp_path)

    assert mine.read_text() == "mine"
    assert len(files(tmp_path)) == count + 1


def test_an_interrupted_write_leaves_the_earlier_series_whole(tmp_path, line, monkeypatch):
    index = time_series.write(line, tmp_path)
    before = {name: (tmp_path / name).read_bytes() for name in files(tmp_path)}
    other = solve(ldf.interval(), {"left": 0.3, "right": 0.4}, "rho_bar + x*(1 - x)", mesh_size=0.5)
    momentum = type(other.histories[0]).momentum

    def interrupted(history, t):
        if t == 0:
            raise KeyboardInterrupt
        return momentum(history, t)

    monkeypatch.setattr(type(other.histories[0]), "momentum", interrupted)
    with pytest.raises(KeyboardInterrupt):
        time_series.write(other, index.parent)
    assert {name: (tmp_path / name).read_bytes() for name in before} == before


@pytest.mark.parallel
def test_an_unwritable_folder_is_refused_on_every_rank(tmp_path, line):
    (tmp_path / "file").touch()
    with pytest.raises(ldf.InputError, match="cannot write the time series"):
        time_series.write(line, tmp_path / "file")
