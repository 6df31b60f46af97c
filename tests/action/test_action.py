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


def level_for(target, modes, time_ranks):
    system = ldf.System(NONLINEAR, ldf.rectangle(), {"left": 0.4, "right": "1 + 0.3*y"})
    grid = ldf.Discretization(degree=2, mesh_size=1 / 3, time_intervals=2, time_degree=2)
    question = pose(system, target, modes)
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
