"""The action's derivatives, for every choice of unknowns and every layout of the ranks."""

import numpy as np
import pytest
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import Layout, share
from ldf_fem.questions.posing import pose
from ldf_fem.statement.settings import Settings

COMM = MPI.COMM_WORLD
NONLINEAR = ldf.Model("1 + rho^2", "rho*(2 - rho)*exp(rho/2)", range=(0, 2), field=[1.5, -0.5])
BUMP = "rho_bar + 0.3*sin(pi*x)*y"


def level_for(target, modes, time_ranks, start=None):
    system = ldf.System(NONLINEAR, ldf.rectangle(), {"left": 0.4, "right": "1 + 0.3*y"})
    grid = ldf.Discretization(degree=2, mesh_size=1 / 3, time_intervals=2, time_degree=2)
    question = pose(system, target, modes, start)
    hierarchy = Hierarchy(system, Settings(discretization=grid, time_ranks=time_ranks), question)
    return hierarchy.level(question, hierarchy.first_plan())


def dot(a, b):
    return COMM.allreduce(a @ b)


def order(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.fixture(params=sorted({1, COMM.size}), ids=lambda groups: f"{groups} time group(s)")
def time_ranks(request):
    return request.param


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "modes"),
    [(BUMP, None), (BUMP, ["sin(pi*x)", "sin(pi*x)*y"]), (ldf.Observable("x + y", 0.9), None)],
    ids=["profile", "basis", "observable"],
)
def test_taylor_remainders_fall_at_the_orders_of_exact_derivatives(target, modes, time_ranks):
    level = level_for(target, modes, time_ranks)
    action, start = level.unknowns, level.start(None)
    x = start.x
    if isinstance(target, ldf.Observable):  # whose Hessian is exact only at the minimum
        x = level.descend(start).x
    u, v = 1e-2 * np.random.default_rng(COMM.rank).standard_normal((2, len(x)))
    value, gradient = action.value(x), action.gradient()
    level.action.linearise()
    Hu, Hv = action.hessian_times(u), action.hessian_times(v)
    assert dot(v, Hu) == pytest.approx(dot(u, Hv), rel=1e-10)
    assert dot(v, action.precondition(u)) == pytest.approx(dot(u, action.precondition(v)), rel=1e-8)

    steps = 0.2 / 2 ** np.arange(4)
    linear = np.array([action.value(x + h * u) - value - h * dot(gradient, u) for h in steps])
    assert order(np.abs(linear)) == pytest.approx(2, abs=0.1)
    assert order(np.abs(linear - steps**2 * dot(u, Hu) / 2)) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_time_grid_is_exact_on_polynomials_of_its_degree(degree):
    grid, ages = TimeGrid.graded(2.0, 3, degree), np.array([0, 1e-3, 0.3, 2.0])
    rows = (1 + np.append(0, grid.ages)) ** degree
    slopes = degree * (1 + grid.ages) ** (degree - 1)
    assert grid.history_at(ages) @ rows == pytest.approx((1 + ages) ** degree)
    assert grid.rates @ rows == pytest.approx(-slopes)
    assert grid.weights_before(0.3) @ slopes == pytest.approx(3**degree - 1.3**degree)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(7, 7), (2, 8), (5, 1)])
def test_both_ways_of_mixing_slices_multiply(shape):
    layout, random = Layout.split(COMM, COMM.size), np.random.default_rng(0)
    matrix, rows = np.tril(random.random(shape)), random.random((shape[1], 5))
    for mix in (layout._by_ring, layout._by_transpose):
        product = mix(matrix, rows[share(shape[1], layout.time)])
        assert product == pytest.approx((matrix @ rows)[share(shape[0], layout.time)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "start"),
    [
        (ldf.Current("right", value=-0.2), None),
        (ldf.Current(region="x > 0.6", value=0.05), ldf.Start(0.1, "1 - x*y/2", annealed=True)),
        (ldf.Current("left", bias=0.3), ldf.Start(0.1)),
        (ldf.Observable("x", 0.4), ldf.Start(0.1, "0.01 + x", annealed=True)),
        (BUMP, ldf.Start(0.1, "0.01 + x", annealed=True)),
    ],
    ids=["steady", "two free ends", "with a past", "open", "tied"],
)
def test_so_do_those_of_currents_and_starts_at_their_minima(target, start, time_ranks):
    level = level_for(target, None, time_ranks, start)
    unknowns, x = level.unknowns, level.descend(level.start(None), accuracy=1e-20).x
    value, gradient = unknowns.value(x), unknowns.gradient()
    level.action.linearise()
    level.action.sharpness = 1e-12
    u, v = (
        unknowns.precondition(row)
        for row in np.random.default_rng(COMM.rank).normal(size=(2, len(x)))
    )
    Hu, Hv = unknowns.hessian_times(u), unknowns.hessian_times(v)
    assert dot(v, Hu) == pytest.approx(dot(u, Hv), rel=1e-7)
    step = 1e-4 / np.sqrt(dot(u, Hu))
    ahead, behind = (unknowns.value(x + sign * step * u) for sign in (1, -1))
    assert ahead - behind == pytest.approx(2 * step * dot(gradient, u), abs=1e-10)
    assert ahead + behind - 2 * value == pytest.approx(1e-8, rel=1e-3)


def test_legs_from_both_ends_are_exact_on_polynomials():
    grid = TimeGrid.graded(2.0, 3, 3).with_start(1.5, has_past=True)
    grid, ages = grid.split(np.ones(grid.intervals, dtype=int)), np.array([0, 0.3, 0.75, 1.4999, 2])
    rows = (1 + np.r_[0, grid.ages, 1.5]) ** 3
    assert grid.history_at(ages) @ rows == pytest.approx((1 + ages) ** 3)
    assert grid.rates @ rows == pytest.approx(-3 * (1 + grid.ages) ** 2)
    assert grid.weights_before(1) @ grid.ages**2 == pytest.approx((grid.horizon**3 - 1) / 3)
    assert grid.ages[grid.twins] == pytest.approx(0.75)
