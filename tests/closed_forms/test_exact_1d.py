import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import rel_entr

from ldf_fem.closed_forms.profiles import (
    kmp,
    one_plus_square_minima,
    ssep,
    ssep_history,
    ssep_momentum,
)
from ldf_fem.errors import InputError, SolverError

WAVE = "rho_bar + 0.3*sin(2*pi*x) + 0.1*sin(pi*x)"


@pytest.mark.parametrize(
    ("exact", "profile", "left", "right", "phi"),
    [
        (ssep, WAVE, 0.1, 0.9, 0.125263660753),
        (ssep, "rho_bar + 0.555*sin(2*pi*x)", 0.1, 0.9, 0.377134522210),
        (ssep, "rho_bar + 0.6*sin(2*pi*x)", 0.01, 0.99, 0.551681727804),
        (ssep, "rho_bar*cos(pi*x)^2", 0.2, 0.8, 0.268589999688),
        (kmp, "rho_bar + 30*sin(pi*x)^4", 1, 10, 0.829428618598),
        (kmp, "rho_bar*(1 - 0.95*sin(pi*x)^2)", 1, 3, 0.489886329093),
        (ssep, "0.5", 0.2, 0.8, 0.069994094885),
        (ssep, "where(x < 0.5, 0.8, 0.2)", 0.2, 0.8, 0.470056878563),
    ],
)
def test_reference_values_and_their_mirror_images(exact, profile, left, right, phi):
    assert exact(profile, left, right) == pytest.approx(phi, abs=5e-12)
    assert exact(profile.replace("x", "(1 - x)"), right, left) == pytest.approx(phi, abs=5e-12)


@pytest.mark.parametrize(
    ("bump", "minima"),
    [
        ("2*sin(2*pi*x)", [0.930530500]),
        ("4*sin(2*pi*x)", [3.887298888, 3.887298888]),
        ("4*sin(2*pi*x) + 0.02*sin(pi*x)", [3.875249385, 3.898550210]),
    ],
)
def test_every_local_minimum_and_no_saddle(bump, minima):
    assert one_plus_square_minima(f"rho_bar + {bump}", -3, 3) == pytest.approx(minima, abs=1e-9)


def shoot(kappa, a, b, levels, jump):
    """φ of a step, by shooting on the equation for x(F): (ln x′)′ = κ(ρ − F)/σ(F)."""

    def rates(f, state, rho):
        if kappa < 0:
            sigma, local = 2 * f * (1 - f), rel_entr(rho, f) + rel_entr(1 - rho, 1 - f)
        else:
            sigma, local = 2 * f**2, rho / f - 1 - np.log(rho / f)
        stretch = np.exp(state[1])
        cost = local + 2 / kappa * (state[1] + np.log(b - a))
        return [stretch, kappa * (rho - f) / sigma, stretch * cost]

    def at_jump(f, state, rho):
        return state[0] - jump

    at_jump.terminal = True

    def end(log_stretch):
        options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
        start = [0, log_stretch, 0]
        first = solve_ivp(rates, (a, b), start, args=levels[:1], events=at_jump, **options)
        return solve_ivp(rates, (first.t[-1], b), first.y[:, -1], args=levels[1:], **options).y

    return end(brentq(lambda guess: np.log(end(guess)[0, -1]), -80, 6, xtol=1e-13))[2, -1]


@pytest.mark.parametrize(
    ("exact", "a", "b", "levels"),
    [
        (ssep, 0.01, 0.99, (1.0, 0.0)),
        (ssep, 0.3, 0.6, (0.0, 0.9)),
        (kmp, 0.1, 10, (5.0, 0.2)),  # F has a layer about 1e-20 thick
        (kmp, 1, 2, (0.05, 20.0)),
    ],
)
def test_a_jump_is_found_without_a_hint(exact, a, b, levels):
    phi = exact(lambda x: np.where(x[0] < 0.37, *levels), a, b)
    assert phi == pytest.approx(shoot(2 if exact is kmp else -2, a, b, levels, 0.37), rel=1e-10)


@pytest.mark.parametrize("rho", [1e-4, 0.5, 0.99])
def test_flat_profile_between_an_empty_and_a_full_reservoir(rho):
    # F′ = c F^ρ (1 − F)^(1 − ρ), where c is a beta function.
    phi = rho * np.log(rho) + (1 - rho) * np.log(1 - rho) + np.log(np.pi / np.sin(np.pi * rho))
    assert ssep(str(rho), 0, 1) == pytest.approx(phi, rel=1e-10)


def test_one_reservoir_on_a_bound_is_the_limit_of_one_near_it():
    phi = ssep("rho_bar*(1 - 0.5*sin(pi*x))", 1e-14, 0.6)
    assert ssep("rho_bar*(1 - 0.5*sin(pi*x))", 0, 0.6) == pytest.approx(phi, rel=1e-10)
    assert ssep("1 - (1 - rho_bar)*(1 - 0.5*sin(pi*x))", 1, 0.4) == pytest.approx(phi, rel=1e-10)


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_equilibrium_is_local(gap):
    def front(x):
        return 2 + np.tanh((x - 0.3) / 1e-3) + abs(x - 0.7)

    places = [0.28, 0.3, 0.32, 0.7]
    phi, _ = quad(lambda x: front(x) - 1 - np.log(front(x)), 0, 1, points=places, epsabs=1e-13)
    assert kmp(lambda x: front(x[0]), 1, 1 + gap) == pytest.approx(phi, rel=1e-10)


def test_a_hint_reveals_a_narrow_feature():
    phi = ssep("where(abs(x - 0.3) < 1e-6, 1, 0.5)", 0.5, 0.5, breaks=[0.3 - 1e-6, 0.3 + 1e-6])
    assert phi == pytest.approx(2e-6 * np.log(2), abs=1e-14)


def test_units_do_not_matter():
    phi = kmp("1e20*(1 + x/1e-9)^2", 1e20, 3e20, length=1e-9)
    assert phi / 1e-9 == pytest.approx(kmp("(1 + x)^2", 1, 3), rel=1e-10)


def test_forbidden_profiles_cost_infinitely_much():
    assert kmp("max(0, x - 0.3)", 1, 2) == np.inf
    assert ssep("where(x < 0.1, 1, 0.5)", 0, 0.5) == np.inf
    assert ssep("where(x < 0.1, 0, 0.5)", 1, 0.5) == np.inf
    assert kmp("abs(x - 0.5)", 1, 1) == pytest.approx(0.25 + np.log(2), rel=1e-10)


def test_momentum_is_the_gradient_of_phi():
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = (nodes + 1) / 2
    profile = "rho_bar + 0.2*sin(2*pi*x)"
    above, below = (ssep(f"{profile} + {step}*x^2", 0.8, 0.3) for step in (1e-5, -1e-5))
    gradient = weights / 2 @ (x**2 * ssep_momentum(profile, 0.8, 0.3, x))
    assert gradient == pytest.approx((above - below) / 2e-5, rel=1e-8)
    assert_allclose(ssep_momentum("x", 0, 1, [0, 0.3, 1]), 0, atol=1e-10)


@pytest.mark.parametrize(("left", "right"), [(0.1, 0.9), (0.7, 0.4), (0.5, 0.5)])
def test_the_action_along_the_history_is_phi(left, right):
    """Between two times, ∫∫ (J + ρ′)²/2σ is the gain in φ only on an optimal history."""
    x = np.linspace(0, 1, 2001)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    times = -0.03 + 0.02 * nodes

    def history(times, x):
        return ssep_history(WAVE, left, right, times, x)

    rho = history(times, x)
    middles = (x[1:] + x[:-1]) / 2
    rate = (history(times + 1e-6, x) - history(times - 1e-6, x)) / 2e-6
    noise = np.diff(rho) / x[1] - rate[:, :-1].cumsum(axis=1) * x[1]
    resistance = 1 / (2 * history(times, middles) * (1 - history(times, middles)))
    noise -= np.average(noise, axis=1, weights=resistance, keepdims=True)
    action = 0.02 * weights @ (resistance * noise**2 / 2).mean(axis=1)
    early, late = (ssep(lambda x, t=t: history(t, x[0])[0], left, right) for t in (-0.05, -0.01))
    assert action == pytest.approx(late - early, rel=1e-5)


def test_the_history_runs_from_the_steady_state_to_the_target():
    x = np.linspace(0, 2, 9)
    target = "rho_bar + 0.2*sin(pi*x)"
    first, late, last = ssep_history(target, 0.7, 0.4, [-np.inf, -1e-5, 0], x, length=2)
    assert_allclose(first, 0.7 - 0.15 * x, atol=1e-12)
    assert_allclose(last, first + 0.2 * np.sin(np.pi * x), atol=1e-12)
    assert_allclose(late, last, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ssep("2*x", 0.2, 0.8), InputError, "the profile is"),
        (lambda: ssep(lambda x: x, 0.2, 0.8), InputError, "shape"),
        (lambda: ssep("x", 0.2, 1.5), InputError, "reservoir"),
        (lambda: kmp("1", 0, 1), InputError, "reservoir"),
        (lambda: ssep("x", 0, 0), InputError, "nothing fluctuates"),
        (lambda: ssep("x", 0.2, 0.8, length=0), InputError, "length"),
        (lambda: ssep_momentum("x", 0.2, 0.8, [2]), InputError, "positions"),
        (lambda: ssep_momentum("1", 0, 0.8, [0.5]), InputError, "infinite"),
        (lambda: ssep_history("x", 0.2, 0.8, [1], [0.5]), InputError, "negative"),
        (lambda: ssep_history("x", 0.2, 0.8, [-1e-12], [0.5]), SolverError, "ends at"),
        (lambda: ssep("0.5 + 0.1*sin(1e7*x)", 0.2, 0.8), SolverError, "too rough"),
        (lambda: kmp("max(0, abs(x - 0.5) - 1e-8)", 1, 2), SolverError, "rounds to zero"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
