"""A user's mesh gives the geometry and the groups; the cells are the solver's own."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from probing import assert_honest
from scipy.special import rel_entr

import ldf_fem as ldf

ENDS, WAVE = {"left": 0.2, "right": 0.8}, "rho_bar + 0.2*sin(pi*x)"
SIDES = {"left": "x < 1e-9", "right": "x > 1 - 1e-9"}
PHI = ldf.exact.ssep(WAVE, 0.2, 0.8)
WORLD = MPI.COMM_WORLD


def polygon_mesh(sides, rings):
    """A regular polygon within the unit circle, as many triangles."""
    z = np.outer(np.arange(1, rings + 1) / rings, np.exp(2j * np.pi * np.arange(sides) / sides))
    a = np.arange(z.size).reshape(z.shape)
    b = np.roll(a, 1, axis=1)
    parts = [(a[0], b[0], 0 * a[0] + z.size), (a[1:], b[1:], a[:-1]), (a[:-1], b[:-1], b[1:])]
    cells = np.vstack([np.stack(part, axis=-1).reshape(-1, 3) for part in parts])
    x = np.append(z, 0).view(float).reshape(-1, 2)
    mine = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(WORLD, cells[mine], element, x[mine])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("create", "counts"),
    [
        (dolfinx.mesh.create_unit_interval, [5000]),
        (dolfinx.mesh.create_unit_square, [90, 80]),
        (dolfinx.mesh.create_unit_cube, [14, 13, 12]),
    ],
    ids=["1d", "2d", "3d"],
)
def test_a_fine_mesh_costs_what_its_geometry_does(create, counts):
    domain = ldf.from_mesh(create(WORLD, *counts)).with_boundaries(SIDES)
    assert len(domain.mesh().cells) < np.prod(counts) / 2
    assert (domain.given.mesh is None) == (WORLD.rank > 0)
    assert_honest(ldf.solve(ldf.System(ldf.SSEP, domain, ENDS), WAVE, tolerance=1e-3), PHI, 1e-3)


@pytest.mark.parametrize(("sides", "tolerance"), [(12, 1e-6), (60, 1e-3), (60, 1e-6), (400, 1e-5)])
def test_a_finely_divided_circle_stays_the_polygon_that_it_is(sides, tolerance):
    system = ldf.System(ldf.SSEP, polygon_mesh(sides, 20), {"all": 0.4})
    exact = sides / 2 * np.sin(2 * np.pi / sides) * rel_entr([0.7, 0.3], [0.4, 0.6]).sum()
    assert_honest(ldf.solve(system, 0.7, tolerance=tolerance), exact, tolerance)


def test_a_fixed_discretisation_solves_on_the_mesh_as_given():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 20, 20)
    system, grid = ldf.System(ldf.SSEP, mesh, {"all": 0.4}), ldf.Discretization(degree=1)
    assert ldf.solve(system, "0.4 + x*y*(1 - x)*(1 - y)", discretization=grid).dofs == 21**2


@pytest.mark.parallel
def test_a_result_on_the_users_own_mesh():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 30, 20, dolfinx.mesh.CellType.quadrilateral)
    domain = ldf.from_mesh(mesh).with_boundaries(SIDES)
    result = ldf.solve(ldf.System(ldf.SSEP, domain, ENDS), WAVE)
    quadratic = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    for on in (mesh, quadratic, domain):
        rho = result.density(-0.02, on=on)
        x = rho.function_space.tabulate_dof_coordinates()[:, 0].clip(0, 1)
        exact = ldf.exact.ssep_history(WAVE, 0.2, 0.8, [-0.02], x)[0]
        assert rho.x.array == pytest.approx(exact, abs=1e-3)
    assert result.momentum(0, on=mesh).function_space.mesh is mesh
    assert result.final_profile(on=quadratic).function_space is quadratic
    steady = result.current(-np.inf, on=mesh).x.array.reshape(-1, 2)
    assert np.abs(steady - [-0.6, 0]).max() < 1e-6
    with pytest.raises(ldf.InputError, match="shape"):
        result.current(0, on=quadratic)


def test_the_edges_at_a_neck_are_kept():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 100, 8)
    x, y = mesh.geometry.x[:, :2].T
    mesh.geometry.x[:, 1] = y * (1e-4 + (x - 0.5) ** 2)
    coarse = ldf.from_mesh(mesh).mesh()
    assert len(coarse.cells) < 1600
    assert np.linalg.norm(coarse.vertices - [0.5, 1e-4], axis=1).min() < 1e-12
