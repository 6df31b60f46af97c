import dataclasses
import errno
import itertools
import json
import os
import shutil
import sys
from pathlib import Path

import launch
import numpy as np
import pytest
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.files import stored
from ldf_fem.files.folders import Folder
from ldf_fem.results.solution import Solution

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"
GRID = ldf.Discretization(degree=3, mesh_size=0.25, time_intervals=4, time_degree=2)


@pytest.fixture(scope="module")
def system():
    return ldf.System(ldf.SSEP, ldf.interval(), {"left": 0.1, "right": 0.9})


@pytest.fixture(scope="module")
def old(system):
    return ldf.solve(system, "rho_bar + 0.1*sin(pi*x)", discretization=GRID, modes=2)


@pytest.fixture(scope="module")
def new(system):
    return ldf.solve(system, "where(x < 0.4, 0.3, 0.6)", discretization=GRID)


def fields(result):
    """Every number that a result can give, in one array."""
    parts = []
    for history in result.solution.histories:
        fitted = history.fit_final()
        parts += [history.phi, history.times, fitted.values, fitted.mesh.nodes]
        parts += [*history.contacts.values(), history.nodes.x]
        for t in (0.0, -0.003, -0.1):
            parts += [history.density(t), history.momentum(t), history.current(t)]
            parts += [history.action(t)]
    return np.concatenate([np.ravel(part) for part in parts])


def files_in(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def add_picture(folder):
    with Folder(folder, MPI.COMM_WORLD).replacing(stored.PICTURES) as stage:
        (stage / "overview.png").write_text("a picture")


@pytest.mark.parallel
def test_a_result_comes_back_whole(old, new, tmp_path):
    summary = dataclasses.replace(new.solution.summary, local_equilibrium=np.inf)
    histories = [*old.solution.histories, *new.solution.histories]
    both = ldf.Result(Solution(summary, histories), new.case)
    both.save(tmp_path / "out")
    loaded = ldf.load(tmp_path / "out")
    assert loaded.solution.summary == summary
    assert loaded.case == new.case
    assert np.array_equal(fields(loaded), fields(both))
    assert np.array_equal(loaded.amplitudes(-0.1), old.amplitudes(-0.1))
    assert np.array_equal(loaded.branch(1).final_profile().x.array, new.final_profile().x.array)


def test_saved_on_two_ranks_and_loaded_on_one_and_three(tmp_path):
    source = """
        import sys
        import numpy as np
        import ldf_fem as ldf
        from mpi4py import MPI
        from test_stored import fields

        if sys.argv[1] == "saved":
            system = ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.1, "right": 0.9})
            grid = ldf.Discretization(degree=4, mesh_size=0.5, time_intervals=3, time_degree=2)
            result = ldf.solve(system, "rho_bar + 0.1*sin(pi*x)*y", discretization=grid)
            result.save("out")
        else:
            result = ldf.load("out")
        numbers = fields(result)
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            np.save(sys.argv[1], numbers)
    """
    for name, ranks in (("saved", 2), ("loaded", 3)):
        here = {"PYTHONPATH": os.pathsep.join(sys.path)}
        run = launch.script(source, name, ranks=ranks, cwd=tmp_path, env=here)
        assert run.returncode == 0, run.stderr
    for numbers in (np.load(tmp_path / "loaded.npy"), fields(ldf.load(tmp_path / "out"))):
        assert numbers == pytest.approx(np.load(tmp_path / "saved.npy"), rel=1e-11, abs=1e-12)


def test_format_1_keeps_loading():
    """Free particles at ρ̄ = 1 with the target 1 + sin(πx)/2, whose history is one mode."""
    result = ldf.load(FORMAT_1)
    rho = 1 + np.sin(np.pi * (np.arange(1000) + 0.5) / 1000) / 2
    assert result.phi == pytest.approx(np.mean(rho * np.log(rho) - rho + 1), rel=1e-4)
    density = result.density(-0.05)
    x = density.function_space.tabulate_dof_coordinates()[:, 0]
    exact = 1 + np.exp(-0.05 * np.pi**2) * np.sin(np.pi * x) / 2
    assert density.x.array == pytest.approx(exact, abs=2e-3)


def test_format_2_keeps_loading():
    """Free particles at ρ̄ = 1 and k = 2, with a bias of ½ on what leaves to the right.

    The start is annealed about 1 + sin(πx)/2, and the duration is 0.05.
    """
    result, n = ldf.load(FORMAT_1.with_name("format2")), np.arange(1, 100_000)
    # Poisson's law: from the start's particles, and from those that cross either way.
    decays = 1 - np.exp(-0.1 * (np.pi * n) ** 2)
    of_the_wave = decays[0] / (2 * np.pi)
    each_way = 0.1 + np.sum(2 * decays / (np.pi * n) ** 2)
    exact = (of_the_wave + each_way) * np.expm1(0.5) + each_way * np.expm1(-0.5)
    assert result.generating_function == pytest.approx(exact, rel=1e-3)
    assert result.observable_mean == pytest.approx(of_the_wave, rel=1e-3)

    history = result.solution.histories[0]
    x, mean = history.nodes.x[:, 0], history.undisturbed
    wave = np.exp(-0.1 * np.pi**2) / 2
    assert mean.density(0) == pytest.approx(1 + wave * np.sin(np.pi * x), abs=2e-3)
    assert mean.current(0).max() == pytest.approx(2 * np.pi * wave, rel=2e-2)
    assert history.momentum(-0.02)[x.argmax()] == pytest.approx(0.5)
    assert 0 < result.action(-0.05) < result.phi


def test_the_files_need_only_numpy_and_strict_json(new, tmp_path):
    new.save(tmp_path)
    manifest = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    rows = np.load(tmp_path / manifest["histories"][0]["deviation"], allow_pickle=False)
    assert rows.shape == (new.slices + 1, new.dofs)
    assert {"ldf_fem", "dolfinx", "petsc"} <= set(manifest["versions"])


def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(old, new, tmp_path, monkeypatch):
    out, moments = tmp_path / "out", itertools.count()
    old.save(out)
    add_picture(out)

    def copying_first(operation):
        """What a kill would leave is the folder as it stands before each change."""

        def step(*arguments, **keywords):
            shutil.copytree(out, tmp_path / f"kill{next(moments)}")
            return operation(*arguments, **keywords)

        return step

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        patch.setattr(np, "save", copying_first(np.save))
        new.save(out)

    monkeypatch.setattr(os, "fsync", lambda _: None)
    found = set()
    for wreck in tmp_path.glob("kill*"):
        found.add(phi := ldf.load(wreck).phi)
        assert phi == old.phi or not (wreck / "overview.png").exists()
        new.save(wreck)
        assert len(files_in(wreck)) == len(files_in(out))
    assert found == {old.phi, new.phi}


def test_a_full_disk_leaves_the_old_result(old, new, tmp_path, monkeypatch):
    old.save(tmp_path)
    before = files_in(tmp_path)

    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(ldf.InputError, match="No space left"):
        new.save(tmp_path)
    assert files_in(tmp_path) == before
    assert ldf.load(tmp_path).phi == old.phi


def test_the_users_files_survive_and_stale_pictures_do_not(old, new, tmp_path):
    old.save(tmp_path)
    add_picture(tmp_path)
    mine = [tmp_path / "figure.png", next(tmp_path.glob("result-*")) / "notes.txt"]
    for file in mine:
        file.write_text("mine")
    new.save(tmp_path)
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    assert not (tmp_path / "overview.png").exists()
    (tmp_path / "overview.png").write_text("mine")
    with pytest.raises(ldf.InputError, match=r"overview\.png was not written by ldf-fem"):
        add_picture(tmp_path)


def test_what_is_not_a_result_is_left_alone(new, tmp_path):
    (tmp_path / "result.json").write_text("{}")
    for place, message in [
        ("", "not an earlier"),
        ("result.json", "is a file"),
        ("result.json/a", "cannot write"),
    ]:
        with pytest.raises(ldf.InputError, match=message):
            new.save(tmp_path / place)
    assert list(tmp_path.iterdir()) == [tmp_path / "result.json"]
    with pytest.raises(ldf.InputError, match="not a result of ldf_fem"):
        ldf.load(tmp_path)


def test_the_current_folder_a_link_and_missing_parents(old, new, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(tmp_path / "far" / "away")
    old.save(tmp_path / "link")
    monkeypatch.chdir(tmp_path / "far" / "away")
    new.save(".")
    assert (tmp_path / "link").is_symlink()
    assert ldf.load(".").phi == ldf.load(tmp_path / "link").phi == new.phi


@pytest.mark.parametrize(
    ("pattern", "harm", "message"),
    [
        ("result.json", lambda data: data.replace(b'"format": 2', b'"format": 3'), "a newer one"),
        ("result.json", lambda data: data[:200], "damaged"),
        ("result.json", lambda data: data.replace(b'"steady"', b'"x"'), "damaged.*'steady'"),
        ("result.json", lambda data: data.replace(b'"degree": 3', b'"degree": 2'), "not fit"),
        ("*/*psi.npy", lambda data: data[:-1] + bytes([data[-1] ^ 1]), r"damaged.*psi\.npy"),
        ("*/steady.npy", lambda data: b"", r"damaged.*steady\.npy"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(new, tmp_path, pattern, harm, message):
    new.save(tmp_path)
    file = next(tmp_path.glob(pattern))
    file.write_bytes(harm(file.read_bytes()))
    with pytest.raises(ldf.InputError, match=message):
        ldf.load(tmp_path)
