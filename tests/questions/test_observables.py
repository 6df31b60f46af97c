"""The rate function of ∫ weight · ρ."""

import numpy as np
import pytest
from cases import L_SHAPE, line
from probing import assert_generates, assert_honest, at
from scipy.integrate import dblquad

import ldf_fem as ldf


@pytest.fixture(scope="module")
def free_l_shape():
    """ρ̄ = 1 + x, whose integrals are known."""
    return ldf.System(ldf.FREE, ldf.polygon(L_SHAPE), {"all": "1 + x"})


@pytest.mark.parametrize(
    ("weight", "mean", "ratio"),
    [(1, 1.0625, 0.5), (1, 1.0625, 2), ("x < 0.3", 0.345, 0.5), ("x < 0.3", 0.345, 2)],
)
def test_the_mass_of_free_particles_is_poissonian(free_l_shape, weight, mean, ratio):
    result = ldf.solve(free_l_shape, ldf.Observable(weight, ratio * mean), tolerance=1e-3)
    assert_honest(result, mean * (ratio * np.log(ratio) - ratio + 1), 1e-3)
    assert result.observable_mean == pytest.approx(mean, rel=1e-4)
    assert result.slope == pytest.approx(np.log(ratio), rel=1e-3)


def test_a_smooth_weight_gives_the_legendre_transform(free_l_shape):
    def integral(function):
        def weighted(y, x):
            return (1 + x) * function(np.sin(3 * x) * y)

        return dblquad(weighted, 0, 1, 0, 0.5)[0] + dblquad(weighted, 0, 0.5, 0.5, 1)[0]

    k = 1.5
    value = integral(lambda g: g * np.exp(k * g))
    result = ldf.solve(free_l_shape, ldf.Observable("sin(3*x)*y", value), tolerance=1e-5)
    assert_honest(result, k * value - integral(lambda g: np.expm1(k * g)), 1e-5)


def test_the_sseps_mass_has_its_known_variance():
    table = ldf.scan(line(ldf.SSEP, 0.2, 0.8), ldf.Observable(1, 0.504), 2, tolerance=1e-5)
    variance = 0.22 - 0.6**2 / 12
    assert table.value == pytest.approx([0.5, 0.502, 0.504])
    assert table.phi[-1] == pytest.approx(0.004**2 / (2 * variance), rel=1e-4)
    assert table.gaussian[-1] == pytest.approx(0.004**2 / (2 * variance), rel=1e-4)
    assert table.slope[-1] == pytest.approx(0.004 / variance, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "closed_form", "value"),
    [(ldf.SSEP, ldf.exact.ssep, 0.9), (ldf.KMP, ldf.exact.kmp, 0.2)],
)
def test_far_from_the_mean_the_profile_has_the_rate_as_its_phi(model, closed_form, value):
    result = ldf.solve(
        line(model, 0.2, 0.8), ldf.Observable(1, value), tolerance=1e-5, search=False
    )
    x = np.linspace(0, 1, 2001)
    profile = np.polynomial.Chebyshev.fit(x, at(result.density(0), x), 30)
    assert profile.integ(lbnd=0)(1) == pytest.approx(value, rel=1e-5)
    assert result.phi == pytest.approx(closed_form(lambda x: profile(x[0]), 0.2, 0.8), rel=1e-4)


def test_the_mean_costs_nothing():
    result = ldf.solve(line(ldf.SSEP, 0.2, 0.8), ldf.Observable(1, 0.5))
    assert result.converged and result.phi < 1e-20


@pytest.mark.parametrize(
    ("model", "weight", "value", "reach"),
    [
        (ldf.SSEP, 1, 1.2, "0 and 1"),
        (ldf.SSEP, "x - 0.5", 0.2, "-0.125 and 0.125"),
        (ldf.FREE, 1, 0, "0 and inf"),
    ],
)
def test_a_value_out_of_reach_is_refused_with_the_range(model, weight, value, reach):
    with pytest.raises(ldf.InputError, match=f"between {reach}"):
        ldf.solve(line(model, 0.2, 0.8), ldf.Observable(weight, value))


@pytest.mark.parallel
@pytest.mark.parametrize("bias", [1.0, -2.0])
def test_a_bias_gives_the_generating_function(bias):
    z = np.expm1(bias)
    result = ldf.solve(line(ldf.SSEP, 0.2, 0.8), ldf.Observable(1, bias=bias), tolerance=1e-7)
    assert_generates(result, np.log(0.6 * z / np.log((1 + 0.8 * z) / (1 + 0.2 * z))), 1e-7)
    assert result.phi == pytest.approx(
        ldf.exact.ssep_mass(result.observable_value, 0.2, 0.8), rel=1e-5
    )


def test_kmps_hottest_reservoir_limits_the_bias_wherever_the_weight_is():
    with pytest.raises(ldf.InputError, match=r"infinite at and beyond a bias of 0\.25,"):
        ldf.solve(line(ldf.KMP, 4, 1), ldf.Observable("x > 0.8", bias=0.3))


def test_cumulants_of_the_sseps_mass():
    found = ldf.cumulants(line(ldf.SSEP, 0.2, 0.8), ldf.Observable(1), order=3)
    assert found.converged
    assert found.cumulants == pytest.approx([0.5, 0.22 - 0.6**2 / 12, 0], rel=1e-4, abs=1e-8)
