"""φ and the history on a given discretisation."""

import numpy as np
import pytest
from cases import CASES, line, paper_square
from mpi4py import MPI
from probing import at
from scipy.integrate import dblquad, quad

import ldf_fem as ldf
from ldf_fem.algebra import linear

FINE = ldf.Discretization(degree=6, mesh_size=1 / 16, time_intervals=10, time_degree=5)
COARSE = ldf.Discretization(degree=4, mesh_size=1 / 3, time_intervals=3, time_degree=3)


def error(name, **grid):
    case = CASES[name]
    return abs(case.solve(discretization=ldf.Discretization(**grid)).phi / case.phi - 1)


@pytest.mark.parametrize(
    "name", ["two_waves", "large_wave", "touching_zero", "hot_spot", "cold_spot"]
)
def test_closed_forms_are_met_in_few_steps(name):
    result = CASES[name].solve(discretization=FINE, search=False)
    assert result.phi == pytest.approx(CASES[name].phi, rel=1e-7)
    assert result.converged and result.is_minimum and result.error_estimate is None
    assert (result.dofs, result.slices) == (97, 50)
    assert result.newton_iterations <= 10 and result.krylov_iterations <= 100


def test_the_papers_square():
    assert error("square", degree=5, mesh_size=1 / 6, time_intervals=6, time_degree=5) < 1e-6


@pytest.mark.parametrize("cells", [4, 8, 17])
def test_the_steps_do_not_grow_with_the_mesh(cells):
    grid = ldf.Discretization(degree=4, mesh_size=1 / cells, time_intervals=4, time_degree=4)
    result = CASES["square"].solve(discretization=grid)
    assert result.phi == pytest.approx(CASES["square"].phi, rel=2e-5)
    assert result.newton_iterations <= 6 and result.krylov_iterations <= 40


@pytest.mark.parametrize("degree", [1, 2])
def test_the_error_in_space_falls_as_h_to_twice_the_degree(degree):
    time = {"time_intervals": 8, "time_degree": 5}
    coarse, fine = (
        error("two_waves", degree=degree, mesh_size=h, **time) for h in (1 / 16, 1 / 32)
    )
    assert np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.3)


@pytest.mark.parametrize(("degree", "intervals", "order"), [(1, 20, 2), (2, 12, 3), (3, 6, 5)])
def test_the_error_in_time_falls_at_the_rules_order(degree, intervals, order):
    # A slow, smooth target, whose history has no corner at t = 0 to spoil the order.
    system, target = line(ldf.SSEP, 0.1, 0.9), "rho_bar + 0.3*sin(pi*x)^3"
    grids = (
        ldf.Discretization(time_intervals=n * intervals, time_degree=degree) for n in (1, 2, 4)
    )
    changes = np.diff([ldf.solve(system, target, discretization=grid).phi for grid in grids])
    assert np.log2(changes[0] / changes[1]) == pytest.approx(order, abs=0.6)


def test_free_particles_on_an_annulus():
    system = ldf.System(ldf.FREE, ldf.annulus(0.5, 1), {"inner": 1, "outer": 2})

    def integrand(angle, r):
        ratio = 1 + 0.5 * r**2 * np.sin(2 * angle)
        return r * (2 + np.log2(r)) * (ratio * np.log(ratio) - ratio + 1)

    grid = ldf.Discretization(degree=4, time_intervals=4, time_degree=4)
    result = ldf.solve(system, "rho_bar*(1 + x*y)", discretization=grid)
    assert result.phi == pytest.approx(dblquad(integrand, 0.5, 1, 0, 2 * np.pi)[0], rel=1e-6)


def test_a_zero_range_model_whose_diffusivity_varies():
    model = ldf.Model(D=lambda rho: 2 * rho, sigma=lambda rho: 2 * rho**2, range=(0, np.inf))
    result = ldf.solve(line(model, 1, 2), "1 + x + sin(pi*x)", discretization=FINE)

    def integrand(x):
        rho, steady = 1 + x + np.sin(np.pi * x), np.sqrt(1 + 3 * x)
        return 2 * (rho * np.log(rho / steady) - rho + steady)

    assert result.phi == pytest.approx(quad(integrand, 0, 1)[0], rel=1e-8)
    assert at(result.density(-np.inf), [0.5]) == pytest.approx(np.sqrt(2.5))


@pytest.fixture(scope="module")
def two_waves():
    return CASES["two_waves"].solve(discretization=FINE)


@pytest.mark.parallel
def test_the_history_is_the_exact_one(two_waves):
    x, times, target = np.linspace(0, 1, 41), [-0.01, -0.05, -0.2], CASES["two_waves"].target
    exact = ldf.exact.ssep_history(target, 0.1, 0.9, times, x)
    assert np.array([at(two_waves.density(t), x) for t in times]) == pytest.approx(exact, abs=1e-5)
    momentum = ldf.exact.ssep_momentum(target, 0.1, 0.9, x)
    assert at(two_waves.momentum(0), x) == pytest.approx(momentum, abs=1e-4)


def test_the_history_obeys_the_papers_equations(two_waves):
    """The solver works with ψ; here the paper's own J and action are formed from ρ and ρ̂."""
    x, t, dt = np.linspace(0, 1, 2001), -0.03, 1e-5
    rho, rho_hat, J = (
        at(f(t), x) for f in (two_waves.density, two_waves.momentum, two_waves.current)
    )
    sigma, slope = 2 * rho * (1 - rho), np.gradient(rho_hat, x, edge_order=2)
    assert pytest.approx(-np.gradient(rho, x, edge_order=2) + sigma * slope, abs=1e-4) == J

    rate = (at(two_waves.density(t + dt), x) - at(two_waves.density(t - dt), x)) / (2 * dt)
    assert np.trapezoid(rate[:801], x[:801]) == pytest.approx(J[0] - J[800], abs=1e-4)
    power = (two_waves.action(t + dt) - two_waves.action(t - dt)) / (2 * dt)
    assert power == pytest.approx(np.trapezoid(sigma * slope**2 / 2, x), rel=1e-4)
    assert two_waves.action(-1e-10) == pytest.approx(two_waves.phi, rel=1e-6)
    assert two_waves.action(-np.inf) == 0


def test_the_future_is_refused(two_waves):
    with pytest.raises(ldf.InputError, match="0 or negative"):
        two_waves.density(0.1)


@pytest.mark.parallel
def test_every_layout_of_the_ranks_agrees_with_one_rank():
    target = CASES["square"].target
    alone = ldf.solve(paper_square(comm=MPI.COMM_SELF), target, discretization=COARSE)
    for groups in {1, MPI.COMM_WORLD.size}:
        shared = ldf.solve(paper_square(), target, discretization=COARSE, time_ranks=groups)
        assert shared.phi == pytest.approx(alone.phi, rel=1e-9)
        assert shared.ranks == MPI.COMM_WORLD.size
        points = np.linspace(-0.4, 0.4, 5)
        expected = at(alone.current(-0.01), points, 0.1, component=1)
        assert at(shared.current(-0.01), points, 0.1, component=1) == pytest.approx(
            expected, abs=1e-4
        )


@pytest.mark.parallel
def test_more_ranks_than_cells_or_slices():
    grid = ldf.Discretization(degree=6, mesh_size=1, time_intervals=1, time_degree=2)
    alone = line(ldf.SSEP, 0.1, 0.9, comm=MPI.COMM_SELF)
    expected = ldf.solve(alone, 0.5, discretization=grid).phi
    for groups in {1, MPI.COMM_WORLD.size}:
        result = ldf.solve(line(ldf.SSEP, 0.1, 0.9), 0.5, discretization=grid, time_ranks=groups)
        assert result.phi == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-4},
        {"discretization": ldf.Discretization(degree=4, time_intervals=3, time_degree=3)},
    ],
)
def test_phi_scales_with_the_volume(options):
    def phi(size):
        system = ldf.System(ldf.SSEP, ldf.rectangle([[0, size]] * 2), {"left": 0.2, "right": 0.7})
        target = f"rho_bar + 0.3*sin(pi*x/{size})*y/{size}"
        return ldf.solve(system, target, **options).phi / size**2

    assert [phi(1e-6), phi(1e3)] == pytest.approx([phi(1)] * 2, rel=1e-8)


def test_the_units_of_density_do_not_matter_to_kmp():
    result = ldf.solve(line(ldf.KMP, 1e20, 3e20), CASES["cold_spot"].target, discretization=FINE)
    assert result.phi == pytest.approx(CASES["cold_spot"].phi, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"discretization": FINE}])
@pytest.mark.parametrize(("model", "target"), [(ldf.SSEP, "rho_bar"), (ldf.KMP, "0.1 + 0.8*x")])
def test_the_steady_state_costs_nothing(model, target, options):
    result = ldf.solve(line(model, 0.1, 0.9), target, **options)
    assert result.converged and len(result.minima) == 1
    assert 0 <= result.phi < 1e-20


@pytest.mark.parametrize(
    "solver", [{"pc_factor_mat_solver_type": "mumps"}, {"pc_type": "gamg"}, {"pc_type": "sor"}]
)
def test_other_linear_solvers_give_the_same(solver):
    expected = CASES["square"].solve(discretization=COARSE).phi
    result = CASES["square"].solve(discretization=COARSE, petsc_options=solver)
    assert result.phi == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel
def test_slices_that_share_one_factorisation_give_the_same(monkeypatch):
    expected = CASES["square"].solve(discretization=COARSE).phi
    monkeypatch.setitem(linear.SHARED_FROM, 2, 0)
    assert CASES["square"].solve(discretization=COARSE).phi == pytest.approx(expected, rel=1e-9)
