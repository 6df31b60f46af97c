"""A finite time from a start, against the forms for a step and for independent particles."""

from pathlib import Path

import numpy as np
import pytest
import sweep
from cases import CASES, legendre, line
from finite_times import annealed_step, free_mass, on_the_line, quenched_free_step
from independent import Plate
from probing import assert_generates, assert_honest, at
from scipy.special import erfc, xlogy

import ldf_fem as ldf

DEVICE = Path(__file__).parents[2] / "meshes" / "device.geo"
MODELS = {"ssep": ldf.SSEP, "kmp": ldf.KMP, "free": ldf.FREE}


def step(name, left, right, annealed, duration=1.0, bounds=(-8, 8), tolerance=1e-5, **demand):
    system = line(MODELS[name], left, right, bounds=bounds)
    start = ldf.Start(duration, f"where(x < 0, {left}, {right})", annealed)
    return ldf.solve(
        system, ldf.Current(region="x > 0", **demand), start=start, tolerance=tolerance
    )


def test_the_forms_give_the_published_values():
    assert annealed_step("ssep", 1, 0.8, 0.2) == pytest.approx(0.4567402899, abs=1e-10)
    assert annealed_step("kmp", 0.2, 2, 1) == pytest.approx(0.1765393009, abs=1e-10)
    assert quenched_free_step(1, 0.8, 0.2) == pytest.approx(0.5552520633, abs=1e-10)
    assert free_mass(1, 2, 0.5, 1, 0.05, False) == pytest.approx(1.6714735592, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "left", "right", "annealed", "bias", "exact"),
    [
        ("ssep", 0.8, 0.2, True, 1, 0.4567402899),
        ("ssep", 0.5, 0.5, False, 2, 0.3913194777),
        ("kmp", 2, 1, True, 0.2, 0.1765393009),
        ("free", 0.8, 0.2, False, 1, 0.5552520633),
    ],
)
def test_the_current_across_a_step(name, left, right, annealed, bias, exact):
    result = step(name, left, right, annealed, bias=bias)
    assert_generates(result, exact, 1e-5)
    assert result.observable_mean == pytest.approx((left - right) / np.sqrt(np.pi), abs=1e-5)


@pytest.mark.parallel
def test_its_value_gives_the_legendre_transform_and_a_history_that_adds_up():
    value, rate = legendre(lambda bias: annealed_step("ssep", bias, 0.8, 0.2), -1.5)
    result = step("ssep", 0.8, 0.2, True, value=value)
    assert_honest(result, rate, 1e-5)
    assert result.slope == pytest.approx(-1.5, rel=1e-4)
    x, weights = np.polynomial.legendre.leggauss(200)
    first, last = (at(result.density(t), 4 + 4 * x) for t in (-1, 0))
    assert 4 * weights @ (last - first) == pytest.approx(value, abs=2e-2)
    actions = [result.action(t) for t in (-1, -0.7, -0.5001, -0.4999, -0.2, -1e-9, 0)]
    assert actions[0] > 0
    assert np.all(np.diff(actions) > 0)
    assert actions[2] == pytest.approx(actions[3], rel=1e-3)
    assert actions[-2] == pytest.approx(result.phi, rel=0.03)  # the rest is finer than the cells
    with pytest.raises(ldf.InputError, match="starts at t = -1"):
        result.density(-2)


def test_the_fields_are_those_of_independent_particles():
    result, x = step("free", 0.8, 0.2, True, tolerance=1e-6, bias=1), np.linspace(-3, 3, 12)
    for t in (-0.8, -0.3):
        tilt = 1 + (np.e - 1) * erfc(-x / np.sqrt(-4 * t)) / 2
        beyond = erfc(-x / np.sqrt(4 * (1 + t))) / 2
        assert at(result.momentum(t), x) == pytest.approx(np.log(tilt), abs=1e-3)
        assert at(result.density(t), x) == pytest.approx(
            tilt * (0.8 + (0.2 / np.e - 0.8) * beyond), abs=1e-3
        )


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_what_enters_from_a_reservoir(tolerance):
    system, start = line(ldf.SSEP, 0.8, 0.2, bounds=(0, 8)), ldf.Start(1, 0.2, annealed=True)
    result = ldf.solve(system, ldf.Current("left", bias=-1), start=start, tolerance=tolerance)
    omega = 0.64 * np.expm1(1) + 0.04 * np.expm1(-1)
    assert_generates(result, on_the_line(4 * omega * (1 + omega)) / 2, tolerance)


@pytest.mark.parametrize("duration", [1e-5, 0.05, 10])
def test_the_final_mass_at_any_duration(duration):
    start = ldf.Start(duration, profile=1)
    result = ldf.solve(
        line(ldf.FREE, 2, 0.5), ldf.Observable(1, bias=1), start=start, tolerance=1e-6
    )
    assert_generates(result, free_mass(1, 2, 0.5, 1, duration, False), 1e-6)


def test_a_short_time_at_a_step_within_a_cell():
    result = step("ssep", 0.8, 0.2, True, duration=1e-5, bounds=(-0.37, 0.6), bias=1)
    assert_generates(result, 0.4567402899 * np.sqrt(1e-5), 1e-5)


@pytest.mark.parallel
def test_a_step_into_a_void():
    assert_generates(step("ssep", 1, 0, True, tolerance=1e-3, bias=1), on_the_line(np.e - 1), 1e-3)


@pytest.mark.parallel
def test_the_mass_that_an_empty_reservoir_absorbs_is_poissonian():
    system, mean = ldf.System(ldf.FREE, ldf.interval([0, 8]), {"left": 0}), 2 / np.sqrt(np.pi)
    result = ldf.solve(system, ldf.Current("left", value=2), start=ldf.Start(1, 1, annealed=True))
    assert_honest(result, 2 * np.log(2 / mean) - 2 + mean, 1e-4)


@pytest.mark.parametrize("right", [0.5, 0])
def test_an_annealed_target_of_free_particles_is_poissonian_about_the_mean(right):
    start = ldf.Start(0.1, "rho_bar + sin(pi*x)", annealed=True)
    result = ldf.solve(
        line(ldf.FREE, 1, right), "rho_bar*(1 + x*(1 - x))", start=start, tolerance=1e-5
    )
    x, weights = np.polynomial.legendre.leggauss(60)
    steady = 1 + (right - 1) * (x := (x + 1) / 2)
    mean, rho = steady + np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x), steady * (1 + x * (1 - x))
    assert_honest(result, weights @ (xlogy(rho, rho / mean) - rho + mean) / 2, 1e-5)


@pytest.mark.parametrize("annealed", [False, True])
def test_the_undisturbed_evolution_costs_nothing(annealed):
    start = ldf.Start(0.1, "rho_bar + 0.3*sin(pi*x)", annealed)
    result = ldf.solve(
        line(ldf.SSEP, 0.1, 0.9), "rho_bar + 0.3*exp(-0.1*pi^2)*sin(pi*x)", start=start
    )
    assert result.converged
    assert result.phi < 1e-8


@pytest.mark.parametrize(("name", "tolerance"), [("two_waves", 1e-6), ("square", 1e-4)])
def test_a_long_time_from_the_steady_state_is_as_good_as_for_ever(name, tolerance):
    result = CASES[name].solve(start=ldf.Start(10, "rho_bar"), tolerance=tolerance)
    assert_honest(result, CASES[name].phi, tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize("profile", [None, 0.5])
def test_a_long_current_grows_at_the_steady_rate(profile):
    system, current = line(ldf.SSEP, 0.8, 0.2), ldf.Current("right", bias=1)
    short, long = (
        ldf.solve(system, current, start=ldf.Start(t, profile), tolerance=1e-6) for t in (5, 10)
    )
    assert long.generating_function - short.generating_function == pytest.approx(
        5 * 0.8226069589, rel=1e-5
    )


def test_in_equilibrium_the_steady_state_is_an_annealed_start():
    system, current = line(ldf.SSEP, 0.3, 0.3), ldf.Current(region="x > 0.4", value=0.1)
    starts = ldf.Start(0.05), ldf.Start(0.05, 0.3, annealed=True)
    steady, annealed = (ldf.solve(system, current, start=start, tolerance=1e-5) for start in starts)
    assert_honest(steady, annealed.phi, 2e-5)


@pytest.mark.parallel
def test_free_particles_on_the_device_follow_their_linear_equation():
    plate = Plate(DEVICE, ["source", "drain"])
    survival, steady = plate.survival(0.2), np.array([0.85, 0.15]) @ plate.harmonics
    exact = plate.integral(
        0.6 * np.log1p(np.expm1(1) * survival) + np.expm1(1) * steady * (1 - survival)
    )
    system = ldf.System(ldf.FREE, ldf.from_file(DEVICE), {"source": 0.85, "drain": 0.15})
    result = ldf.solve(system, ldf.Observable(1, bias=1), start=ldf.Start(0.2, 0.6))
    assert_generates(result, exact, 1e-4)


def test_cumulants_and_scans_from_a_start():
    system, start = line(ldf.FREE, 2, 0.5), ldf.Start(0.05, 1, annealed=True)
    mean = free_mass(np.log(2), 2, 0.5, 1, 0.05, True)
    found = ldf.cumulants(system, ldf.Observable(1), order=3, start=start)
    assert found.converged
    assert found.cumulants == pytest.approx([mean] * 3, rel=1e-4)
    table = ldf.scan(system, ldf.Observable(1, 2), 3, start=start)
    values = np.linspace(mean, 2, 4)
    assert table.value == pytest.approx(values, rel=1e-5)
    assert table.phi == pytest.approx(
        xlogy(values, values / mean) - values + mean, rel=2e-4, abs=1e-12
    )


def test_a_scan_toward_a_profile_sets_out_from_the_mean_evolution():
    start = ldf.Start(0.1, "1 + sin(pi*x)", annealed=True)
    table = ldf.scan(line(ldf.FREE, 1, 1), 1, 2, start=start)
    halfway = ldf.solve(line(ldf.FREE, 1, 1), "1 + exp(-0.1*pi^2)*sin(pi*x)/2", start=start)
    assert table.phi[1] == pytest.approx(halfway.phi, rel=3e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "start", "message"),
    [
        (0.5, (1, "2*x"), "the start is .* outside the model's range"),
        (0.5, (0, 0.5), "duration must be a positive"),
        (0.5, (1, None, True), "needs a profile"),
        (ldf.Observable(1, 1.2), (1, 0.5), "cannot reach 1.2"),
        (ldf.Current(region="abs(x - 0.5) < 0.1", value=0.11), (1, 0.5), "between -0.1 and 0.1"),
        (ldf.Current(region="x > 2", bias=1), (1, 0.5), "empty, or the whole"),
        (ldf.Current(region="x", bias=1), (1, 0.5), "must be a condition"),
        (ldf.Current(region="y > 0.3", bias=1), (1, 0.5), "only part of the reservoir 'left'"),
    ],
)
def test_what_cannot_be_is_refused(target, start, message):
    system = ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.8, "right": 0.2})
    with pytest.raises(ldf.InputError, match=message):
        ldf.solve(system, target, start=ldf.Start(*start), tolerance=1e-2)


@pytest.mark.parametrize("profile", ["1 + 4*(x < 0.3)", "rho_bar + 4*(abs(x - 0.437) < 1e-6)"])
def test_the_hottest_place_of_an_annealed_start_sets_the_greatest_bias(profile):
    system = ldf.System(ldf.KMP, ldf.interval(), {"left": 1, "right": 1})
    with pytest.raises(ldf.InputError, match=r"infinite at and beyond a bias of 0\.2,"):
        ldf.solve(system, ldf.Observable("x > 0.8", bias=0.3), start=ldf.Start(2e-3, profile, True))


@pytest.mark.parametrize("seed", [30001, 30038])
def test_starts_whose_linear_response_is_a_poor_guess(seed):
    outcome = sweep.run("starts", seed)
    assert outcome.converged
    assert outcome.error <= outcome.estimate


def test_no_more_can_leave_between_empty_reservoirs_than_there_was():
    system, start = line(ldf.FREE, 0, 0), ldf.Start(0.1, "2*x")
    with pytest.raises(ldf.InputError, match=r"cannot reach 1\.2: .* between 0 and 1$"):
        ldf.solve(system, ldf.Current("right", value=1.2), start=start)
    with pytest.raises(ldf.InputError, match="nothing moves"):
        ldf.solve(system, ldf.Current("right", bias=1), start=ldf.Start(0.1, 0))


def test_a_full_start_cannot_fluctuate():
    quenched, annealed = (
        ldf.solve(
            line(ldf.SSEP, 0.8, 0.2),
            ldf.Current("right", value=0.4),
            start=ldf.Start(0.1, 1, it),
            tolerance=1e-3,
        )
        for it in (False, True)
    )
    assert_honest(annealed, quenched.phi, 1e-3)


@pytest.mark.parametrize(("density", "weight"), [(1e10, 1), (1, 1e-10)])
def test_units_make_no_difference(density, weight):
    def generating(density, weight):
        start = ldf.Start(0.01, f"{density}*(1 + 2*(x < 0.31))", annealed=True)
        quantity = ldf.Observable(f"{weight}*(x > 0.37)", bias=1 / weight)
        return ldf.solve(line(ldf.FREE, 2 * density, density / 2), quantity, start=start)

    assert_generates(
        generating(density, weight), density * generating(1, 1).generating_function, 1e-4
    )


def test_a_density_without_bounds_may_cross_zero():
    linear = ldf.Model(1, 2)  # whose modes are Ornstein and Uhlenbeck's processes
    assert_honest(ldf.solve(line(linear, 1, 1), ldf.Observable(1, value=-1)), 2, 1e-4)
    held = ldf.solve(line(linear, 0, 0), "sin(pi*x)", start=ldf.Start(0.1, "sin(pi*x)"))
    assert_honest(held, np.tanh(np.pi**2 / 20) / 4, 1e-4)
