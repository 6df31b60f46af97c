"""Normal modes: their eigenvalues, their conventions, and projection onto them."""

from contextlib import suppress

import numpy as np
import pytest
import ufl
from dolfinx import fem
from few_mode_reference import ssep_mode
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jn_zeros

import ldf_fem as ldf

CHAIN = {"left": 0.9, "right": 0.2}
VARYING_D = ldf.Model(D="1 + 2*rho", sigma="2*rho*(1 - rho)", range=(0, 1))


def at_nodes(function):
    """This rank's nodes [axis, node], and the function's values there."""
    return function.function_space.tabulate_dof_coordinates().T, function.x.array


@pytest.fixture(scope="module")
def chain():
    return ldf.System(ldf.SSEP, ldf.interval(), CHAIN)


@pytest.fixture(scope="module")
def varying():
    return ldf.System(VARYING_D, ldf.interval(), CHAIN)


@pytest.mark.parametrize(
    ("domain", "reservoirs", "multiples"),
    [
        (ldf.interval, CHAIN, np.arange(1, 16) ** 2),
        (ldf.interval, {"right": 0.3}, (np.arange(4) + 0.5) ** 2),
        (lambda: ldf.interval([[0, 1e-9]]), CHAIN, [1e18, 4e18]),
        (ldf.rectangle, {"all": "0.3 + 0.4*x"}, [2, 5, 5, 8]),
        (ldf.rectangle, CHAIN, [1, 2, 4, 5, 5]),
        (ldf.rectangle, {"all": 0.2, "left": 0.8}, [2, 5]),
    ],
    ids=["interval", "one wall", "nanometre", "square", "two walls", "reservoirs that meet"],
)
def test_eigenvalues_are_multiples_of_pi_squared(domain, reservoirs, multiples):
    modes = ldf.modes(ldf.System(ldf.SSEP, domain(), reservoirs), len(multiples))
    assert modes.converged
    assert modes.eigenvalues / np.pi**2 == pytest.approx(multiples, rel=modes.error_estimate)
    assert modes.error_estimate < 1e-8


def test_the_disk_has_bessel_zeros():
    modes = ldf.modes(ldf.System(ldf.SSEP, ldf.disk(), {"all": "0.5 + 0.2*x"}), 6)
    zeros = [*jn_zeros(0, 2), *jn_zeros(1, 1).repeat(2), *jn_zeros(2, 1).repeat(2)]
    assert modes.eigenvalues == pytest.approx(np.sort(zeros) ** 2, rel=1e-8)


def test_the_estimate_covers_the_error_at_a_reentrant_corner():
    shape = ldf.polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)])
    modes = ldf.modes(ldf.System(ldf.SSEP, shape, {"all": 0.5}), 1, tolerance=1e-6)
    assert modes.converged
    assert modes.eigenvalues[0] == pytest.approx(9.6397238440219, rel=modes.error_estimate)


def test_a_box_stops_at_its_budget_and_says_so():
    modes = ldf.modes(ldf.System(ldf.SSEP, ldf.box(), CHAIN), 3, tolerance=1e-8)
    assert not modes.converged
    assert modes.eigenvalues / np.pi**2 == pytest.approx([1, 2, 2], rel=1e-8)


def test_varying_diffusivity_agrees_with_shooting(varying):
    def far_end(rate):
        # Kirchhoff's ρ + ρ² is linear in x, and so is D² = 1 + 4(ρ + ρ²).
        def slope(x, u):
            return [u[1], -rate * u[0] / np.sqrt(2.8**2 + (1.4**2 - 2.8**2) * x)]

        return solve_ivp(slope, (0, 1), [0, 1], "DOP853", rtol=1e-12, atol=1e-13).y[0, -1]

    expected = [brentq(far_end, 10, 40), brentq(far_end, 60, 120)]
    assert ldf.modes(varying, 2).eigenvalues == pytest.approx(expected, rel=1e-8)


def test_a_small_target_along_a_mode_grows_exponentially_for_varying_diffusivity(varying):
    rate = ldf.modes(varying, 1).eigenvalues[0]
    result = ldf.solve(varying, ldf.ModeSum([1e-4]), tolerance=1e-7, search=False)
    steady, final = result.density(-np.inf).x.array, result.density(0).x.array
    for t in (-0.01, -0.05, -0.1):
        deviation = result.density(t).x.array - steady
        assert deviation == pytest.approx((final - steady) * np.exp(rate * t), abs=5e-8)


@pytest.mark.parallel
def test_densities_are_normalised_and_rise_from_the_left(chain):
    modes = ldf.modes(chain, 4)
    for index in range(4):
        x, values = at_nodes(modes.density(index))
        assert values == pytest.approx(ssep_mode(index + 1, *CHAIN.values())(x[0]), abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "domain",
    [ldf.rectangle, lambda: ldf.polygon([(1, 1), (0.3, 1), (0, 1), (0, 0), (1, 0), (1, 0.6)])],
    ids=["grid", "unstructured"],
)
def test_a_degenerate_pair_is_the_same_on_any_mesh(domain):
    modes = ldf.modes(ldf.System(ldf.SSEP, domain(), {"all": 0.5}), 3)
    # The signs give positive moments with 1, x and y, measured from the centre.
    for index, (sign, m, n) in enumerate([(1, 1, 1), (-1, 2, 1), (-1, 1, 2)]):
        (x, y, _), values = at_nodes(modes.density(index))
        expected = 2 * sign * np.sin(m * np.pi * x) * np.sin(n * np.pi * y)
        assert values == pytest.approx(expected, abs=1e-4)


def test_half_the_product_of_density_and_momentum_is_the_gaussian_action(varying):
    modes = ldf.modes(varying, 2)
    product = fem.assemble_scalar(fem.form(modes.density(1) * modes.momentum(1) * ufl.dx))
    expected = MPI.COMM_WORLD.allreduce(product) / 2
    gaussian = ldf.gaussian(varying, ldf.ModeSum([0, 1]), tolerance=1e-7)
    assert gaussian == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel
def test_projection_of_a_step_is_its_least_squares_fit(chain):
    shapes = [ssep_mode(number, *CHAIN.values()) for number in (1, 2, 3)]
    gram = [[(p * q).integ(lbnd=0)(1) for p in shapes] for q in shapes]
    expected = np.linalg.solve(gram, [0.05 * p.integ(lbnd=0)(0.3) for p in shapes])
    amplitudes = ldf.modes(chain, 3).project("rho_bar + 0.05*(x < 0.3)")
    assert amplitudes == pytest.approx(expected, abs=1e-7)


@pytest.mark.parallel
def test_modes_leave_communicators_for_the_next(chain):
    def spare_communicators():
        taken = []
        with suppress(MPI.Exception):
            while len(taken) < 4096:
                taken.append(MPI.COMM_SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    before = spare_communicators()
    ldf.modes(chain, 30, tolerance=1e-4)
    assert before - spare_communicators() < 60  # each mode's factorisation takes three or more


@pytest.mark.parametrize("count", [0, 201, 2.5, True, "3"])
def test_a_bad_count_is_refused(chain, count):
    with pytest.raises(ldf.InputError, match="number of modes"):
        ldf.modes(chain, count)


def test_a_field_is_refused():
    model = ldf.Model(D="1", sigma="2*rho*(1 - rho)", range=(0, 1), field=[1.0])
    with pytest.raises(ldf.InputError, match="without a field"):
        ldf.modes(ldf.System(model, ldf.interval(), CHAIN), 2)
