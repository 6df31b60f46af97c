"""Targets as simulations write them. In equilibrium φ is a plain sum over the data's cells."""

import json
import mmap
import tempfile

import dolfinx
import numpy as np
import pytest
from launch import in_process
from mpi4py import MPI
from probing import assert_honest
from scipy.special import rel_entr

import ldf_fem as ldf
from ldf_fem.files.tables import array_table, read_table
from ldf_fem.sharing import made_on_root

BOX = np.array([[0.0, 0.0], [2.0, 1.0]])
PLATE = """
[model]
name = "ssep"
[domain]
shape = "rectangle"
bounds = [[0, 2], [0, 1]]
[reservoirs]
left = 0.4
[target]
"""
SPREAD = " ".join(map(str, BOX[0, 0] + np.ptp(BOX[:, 0]) * np.arange(0.5, 4) / 4)) + "\n"


def noise(*shape):
    return np.random.default_rng(1).uniform(0.1, 0.9, shape)


def entropy(rho, steady=0.4):
    return rel_entr(rho, steady) + rel_entr(1 - rho, 1 - steady)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("domain", "shape"), [(ldf.interval, (301,)), (ldf.rectangle, (23, 37)), (ldf.box, (3, 4, 5))]
)
def test_noise_that_fills_its_cells(domain, shape):
    system, values = ldf.System(ldf.SSEP, domain(), {"left": 0.4}), noise(*shape)
    result = ldf.solve(
        system, values, sampling="cells", tolerance=1e-2 if len(shape) == 3 else 1e-4
    )
    assert result.converged
    assert result.phi == pytest.approx(entropy(values).mean(), rel=1e-7)


def test_rows_are_y_and_columns_are_x():
    values = np.array([[0.2, 0.2, 0.2], [0.2, 0.2, 0.9]])
    table = array_table("a", values, "cells", BOX)
    assert table(np.array([[1.9, 1.9, 0.1], [0.9, 0.1, 0.9], [0, 0, 0]])).tolist() == [
        0.9,
        0.2,
        0.2,
    ]


@pytest.mark.parametrize("shape", [(9, 7), (150, 140), (28, 29, 30)])
def test_points_are_linear_between_them(shape):
    box = np.array([[0, 0, 0], [2, 1, 3.0]])[:, : len(shape)]
    slope = np.array([0.1, 0.2, 0.05])[: len(shape)]
    axes = np.meshgrid(*map(np.linspace, box[0, ::-1], box[1, ::-1], shape), indexing="ij")
    table = array_table("a", np.tensordot(slope[::-1], axes, 1), "points", box)
    x = np.random.default_rng(0).uniform(0, 1, (3, 200))
    assert table(x) == pytest.approx(slope @ x[: len(shape)], abs=1e-12)


def test_a_grid_is_linear_on_the_very_cells_that_are_integrated_on():
    table = array_table("a", noise(150, 140), "points", BOX)
    corners = table.data_cells.vertices[table.data_cells.simplices[::97]]
    at_corners = table(corners.reshape(-1, 2).T).reshape(-1, 3)
    assert table(corners.mean(axis=1).T) == pytest.approx(at_corners.mean(axis=1), abs=1e-12)


def test_cells_that_a_curved_boundary_cuts():
    values = np.array([[0.2, 0.7], [0.9, 0.5]])
    result = ldf.solve(ldf.System(ldf.SSEP, ldf.disk(), {"all": 0.4}), values, sampling="cells")
    assert_honest(result, np.pi * entropy(values).mean(), 1e-4)


def test_steps_across_a_driven_plate_have_the_closed_form():
    values = noise(12)
    system = ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.2, "right": 0.8})
    exact = ldf.exact.ssep(lambda x: values[np.minimum(12 * x[0], 11).astype(int)], 0.2, 0.8)
    result = ldf.solve(system, np.tile(values, (5, 1)), sampling="cells", tolerance=1e-3)
    assert_honest(result, exact, 1e-3)


@pytest.mark.parallel
def test_one_odd_cell_of_a_function_is_not_missed():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 150, 150)
    rho = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    rho.interpolate(lambda x: 0.4 + 0.5 * ((x[0] * 150 // 1 == 41) & (x[1] * 150 // 1 == 77)))
    system = ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.4})
    assert ldf.local_equilibrium(system, rho) == pytest.approx(entropy(0.9) / 150**2, rel=1e-6)


def test_every_way_of_writing_cells_gives_one_phi(tmp_path):
    values, (y, x) = noise(6, 8), np.mgrid[0.5:6, 0.5:8]
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "b.txt", values, header="a snapshot")
    np.savetxt(tmp_path / "c.csv", values, delimiter=",")
    columns = np.column_stack([x.ravel() / 4, y.ravel().round(6) / 6, values.ravel()])
    np.savetxt(tmp_path / "d.csv", columns, "%.7g", ",", header="x,y,rho")
    for name in ("a.npy", "b.txt", "c.csv", "d.csv"):
        (case := tmp_path / "case.toml").write_text(f'{PLATE}file = "{name}"\n')
        words = ("solve", case, "--json", "--no-plots", "--out", tmp_path / "out")
        run = in_process(*words)
        assert run.returncode == 2 and "sampling" in run.stderr
        case.write_text(f'{PLATE}sampling = "cells"\nfile = "{name}"\n')
        phi = json.loads(in_process(*words).stdout)["phi"]
        assert phi == pytest.approx(2 * entropy(values).mean(), rel=1e-6)


def test_a_long_table_reads_as_a_short_one_and_names_a_late_fault(tmp_path):
    rows = np.column_stack([np.linspace(0, 1, 900), noise(900)])
    np.savetxt(path := tmp_path / "a.csv", rows, delimiter=",", header="x,rho")
    assert read_table(path, 1).values.tolist() == rows[:, 1].tolist()
    path.write_text(path.read_text() + "1.5,nan\n")
    with pytest.raises(ldf.InputError, match="line 902"):
        read_table(path, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.array([[0.1, np.nan], [0.2, 0.3]]), r"\[0, 1\] is nan"),
        (np.ones((3, 4, 5)), "needs an array"),
        (np.ones((4, 4), dtype=complex), "real numbers"),
        (np.array([{}, {}]), "not an array of numbers"),
        ("0,1,2,3\n" + "0.1,0.2,0.3,0.4\n" * 4, "counts 0, 1, 2"),
        ("0.1 0.2 0.3 0.4\n" * 3 + "0.1 0.2 0.3\n", "line 4"),
        ("0 0 0.1\n1 0 0.2\n0.3 1 0.3\n", "regular grid"),
        ("0.1 0.2 0.3 0.4\n" * 100, "expected the columns"),
        ("".join(f"{x} {y} 0.5 0.01\n" for x in (0.1, 0.5, 0.9) for y in (0.2, 0.8)), "as x and y"),
        (SPREAD + "0.5 0.4 0.6 0.5\n" * 3, "first row runs evenly"),
    ],
    ids=range(10),
)
def test_unclear_data_are_refused(content, cause, tmp_path):
    if isinstance(content, str):
        (path := tmp_path / "a.txt").write_text(content)
    else:
        np.save(path := tmp_path / "a.npy", content)
    with pytest.raises(ldf.InputError, match=cause):
        read_table(path, 2, "cells", BOX)


@pytest.mark.parallel
@pytest.mark.parametrize("can_map", [True, False])
def test_ranks_share_one_copy_of_large_data(can_map, monkeypatch):
    if not can_map:
        monkeypatch.setattr(tempfile, "tempdir", "/no/such/folder")
    values, comm = np.arange(300_000.0), MPI.COMM_WORLD
    made = made_on_root(comm, lambda: {"odd": np.ones(3, dtype=bool), "values": values})
    assert np.array_equal(made["values"], values)
    assert made["odd"].all()

    owner = made["values"]
    while (base := getattr(owner, "base", getattr(owner, "obj", None))) is not None:
        owner = base
    assert isinstance(owner, mmap.mmap) == (can_map and comm.size > 1)


def test_a_columns_number_is_not_taken_for_a_density(tmp_path):
    path, line = tmp_path / "column.csv", np.array([[0.0], [1.0]])
    path.write_text("0\n0.7\n0.6\n0.55\n0.5\n")
    with pytest.raises(ldf.InputError, match="the column's number"):
        read_table(path, 1, "cells", line)
    path.write_text("0\n0.1\n0.2\n0.35\n0.5\n")
    assert read_table(path, 1, "cells", line).values.tolist() == [0, 0.1, 0.2, 0.35, 0.5]
