"""A user's own DOLFINx objects, meshes and mistakes, through the Python interface."""

import dolfinx
import numpy as np
import pytest
import ufl
from cases import CASES, line
from mesh_kinds import MESH_KINDS
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.algebra import compiler
from ldf_fem.domain import domain
from ldf_fem.physics import steady_state

GRID = ldf.Discretization(degree=4, time_intervals=3, time_degree=3)


def own_square(cell_type=dolfinx.mesh.CellType.triangle):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, cell_type)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0] % 1, 0))
    mesh.topology.create_connectivity(1, 2)
    values = 1 + np.rint(dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 0]).astype(np.int32)
    return mesh, dolfinx.mesh.meshtags(mesh, 1, facets, values)


@pytest.mark.parallel
def test_a_users_mesh_and_every_kind_of_profile():
    mesh, tags = own_square(dolfinx.mesh.CellType.quadrilateral)
    model = ldf.Model(1, lambda rho: 2 * rho * (1 - rho), range=(0, 1))
    system = ldf.System(
        model, (mesh, tags), {1: dolfinx.fem.Constant(mesh, 0.2), 2: lambda x: 0.8 * x[0]}
    )
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 0.2 + 0.6 * x[0] ** 2)
    x = ufl.SpatialCoordinate(mesh)
    exact = ldf.exact.ssep("0.2 + 0.6*x^2", 0.2, 0.8)
    for target in (
        function,
        0.2 + 0.6 * x[0] ** 2,
        (function + function) / 2,
        lambda x: 0.2 + 0.6 * x[0] ** 2,
    ):
        result = ldf.solve(system, target, discretization=GRID)
        assert result.phi == pytest.approx(exact, rel=1e-3)
    mass = dolfinx.fem.assemble_scalar(dolfinx.fem.form(result.density(0) * ufl.dx))
    assert mesh.comm.allreduce(mass) == pytest.approx(0.4)


@pytest.mark.parametrize("kind", ["mixed", "no_groups", "curved_quadrilaterals_8"])
def test_mesh_files_are_solved_on(kind, tmp_path):
    area = MESH_KINDS[kind](tmp_path / "mesh.msh")
    system = ldf.System(ldf.SSEP, ldf.from_file(tmp_path / "mesh.msh"), {"all": 0.5})
    density = 0.7 * np.log(1.4) + 0.3 * np.log(0.6)
    assert ldf.solve(system, 0.7, tolerance=1e-3).phi == pytest.approx(area * density, rel=1e-3)


def test_a_second_solve_repeats_no_meshing_compiling_or_steady_state(monkeypatch):
    case = CASES["square"]
    system = case.system()
    first = ldf.solve(system, case.target)
    for owner, name in [
        (compiler._Module, "load"),
        (steady_state.SteadyState, "__init__"),
        (domain, "on_root"),
    ]:
        monkeypatch.setattr(owner, name, None)
    assert 0 < ldf.solve(system, case.target.replace("0.25", "0.2")).phi < first.phi


def test_changing_a_number_compiles_nothing(monkeypatch):
    CASES["one_minimum"].solve(discretization=ldf.Discretization(), search=False)
    monkeypatch.setattr(compiler._Module, "_compile", None)
    system = line(ldf.Model(2, "3 + rho^2", field=0.5), -1, 2)
    assert ldf.solve(system, 1, discretization=ldf.Discretization(), search=False).converged


def test_petsc_options_reach_tao_and_leave_nothing_behind(capfd):
    CASES["flat"].solve(petsc_options={"tao_monitor": None})
    assert "TAO,  Function value" in capfd.readouterr().out
    CASES["flat"].solve()
    assert capfd.readouterr().out == ""


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("reservoirs", "target", "message"),
    [
        ({"lft": 0.5}, 0.5, "valid names are: left, right, all"),
        ({}, 0.5, "no reservoir"),
        ({"left": 1.5}, 0.5, "reservoir 'left' is 1.5 .* outside"),
        ({"all": 0}, 0.5, "held on the range's bound"),
        ({"left": float("nan")}, 0.5, "reservoir 'left'"),
        ({"left": 0.5}, "where(abs(x - 0.9) < 1e-4, 1.1, 0.5)", "target is 1.1 .* outside"),
        ({"left": 0.5}, "sqrt(x - 0.01)", "target is nan"),
        ({"left": 0.5}, "y", "the target"),
        ({"left": 0.5}, lambda x: x[:, :2], "must return"),
        ({"left": 0.5}, [0.1], "expected a number"),
    ],
)
def test_bad_input_is_named_on_every_rank(reservoirs, target, message):
    with pytest.raises(ldf.InputError, match=message):
        ldf.solve(ldf.System(ldf.SSEP, ldf.interval(), reservoirs), target)


@pytest.mark.parallel
def test_a_callable_that_fails_on_one_rank_raises_on_all():
    def target(x):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("mine")
        return 0.5

    with pytest.raises(KeyError, match="mine"):
        ldf.solve(line(ldf.SSEP, 0.2, 0.8), target)


def test_a_piece_without_a_reservoir_is_refused(tmp_path):
    (tmp_path / "two.geo").write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\n'
        'Rectangle(2) = {2, 0, 0, 1, 1};\nPhysical Curve("contact") = {4};\n'
    )
    with pytest.raises(ldf.InputError, match=r"around \(x = 2.* touches no reservoir"):
        ldf.System(ldf.SSEP, ldf.from_file(tmp_path / "two.geo"), {"contact": 0.5})


def test_closed_forms_refuse_systems_that_they_do_not_fit():
    with pytest.raises(ldf.InputError, match="not in equilibrium"):
        ldf.exact.equilibrium(line(ldf.SSEP, 0.2, 0.8), 0.5)
    with pytest.raises(ldf.InputError, match="not a zero-range"):
        ldf.exact.zero_range(line(ldf.SSEP, 0.2, 0.8), 0.5)
    assert ldf.exact.zero_range(line(ldf.FREE, 1, 2), "2*rho_bar") == pytest.approx(
        1.5 * np.log(4 / np.e)
    )
    assert ldf.exact.equilibrium(line(ldf.KMP, 1, 1), 2) == pytest.approx(1 - np.log(2))
