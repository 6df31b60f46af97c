"""The two-point correlation."""

import numpy as np
import pytest

import ldf_fem as ldf

CHAIN = {"left": 0.9, "right": 0.2}


def gauss_rule(count):
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def exclusion_long_range(x, y):
    return -(0.7**2) * np.minimum.outer(x, y) * (1 - np.maximum.outer(x, y))


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1, 1e-9])
def test_the_exclusion_process_in_1d_has_its_closed_form(length):
    found = ldf.correlation(ldf.System(ldf.SSEP, ldf.interval([[0, length]]), CHAIN))
    x = np.append(np.linspace(0, 1, 11), [0.0123, 0.4567])
    expected = exclusion_long_range(x, x)
    long_range = length * found.long_range(length * x, length * x)
    assert long_range == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())
    assert found.local(length * x) == pytest.approx((0.9 - 0.7 * x) * (0.1 + 0.7 * x))


def test_a_square_with_walls_has_the_1d_correlation_on_average():
    found = ldf.correlation(ldf.System(ldf.SSEP, ldf.rectangle(), CHAIN))
    y, weights = gauss_rule(20)
    line = np.column_stack([np.full_like(y, 0.3), y])
    average = weights @ found.long_range(line, [[0.6, 0.2]])
    assert average == pytest.approx(exclusion_long_range(0.3, 0.6), rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        ldf.Model(D="1 + 2*rho", sigma="2*rho*(1 - rho)", range=(0, 1)),
        ldf.Model(D="1", sigma="2*rho*(1 - rho)", range=(0, 1), field=[-3.0]),
    ],
    ids=["varying D", "field"],
)
def test_an_observables_variance_is_that_of_the_least_action(model):
    system = ldf.System(model, ldf.interval(), CHAIN)
    found, (x, dx) = ldf.correlation(system), gauss_rule(60)
    weight = np.sin(np.pi * x)
    variance = dx * weight @ (weight * found.local(x) + found.long_range(x, x) @ (dx * weight))
    # The mean drops out of the difference between two square roots of (a − mean)²/2 variance.
    low, high = (ldf.gaussian(system, ldf.Observable("sin(pi*x)", a)) ** 0.5 for a in (0.5, 0.6))
    assert variance == pytest.approx((0.1 / (high - low)) ** 2 / 2, rel=1e-3)


@pytest.mark.parametrize("domain", [ldf.interval, ldf.disk, ldf.box])
def test_a_tiny_mesh_size_is_refused_before_meshing(domain):
    with pytest.raises(ldf.InputError, match="larger mesh_size"):
        ldf.correlation(ldf.System(ldf.SSEP, domain(), {"all": 0.5}), mesh_size=1e-12)


@pytest.mark.parametrize(
    ("points", "cause"),
    [([2.0], "outside"), ([[0.1, 0.2]], "shape"), ([np.nan], "finite"), ("x", "shape")],
)
def test_bad_points_are_refused(points, cause):
    found = ldf.correlation(ldf.System(ldf.SSEP, ldf.interval(), CHAIN), mesh_size=0.1)
    with pytest.raises(ldf.InputError, match=cause):
        found.local(points)
