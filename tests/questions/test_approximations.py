"""Local equilibrium and the Gaussian approximation."""

import numpy as np
import pytest
from scipy.integrate import quad, simpson
from scipy.special import rel_entr

import ldf_fem as ldf

CHAIN = {"left": 0.9, "right": 0.2}


@pytest.fixture(scope="module")
def chain():
    return ldf.System(ldf.SSEP, ldf.interval(), CHAIN)


def exclusion_entropy(rho, rho_bar):
    return rel_entr(rho, rho_bar) + rel_entr(1 - rho, 1 - rho_bar)


def gaussian_of_half_wave():
    """½ δρ·C⁻¹δρ for δρ = sin πx on the chain, from C's closed form in a basis of sines."""
    x, k = np.linspace(0, 1, 4001), np.pi * np.arange(1, 201)
    sines, rho = np.sqrt(2) * np.sin(np.outer(k, x)), 0.9 - 0.7 * x
    covariance = sines * rho * (1 - rho) @ sines.T * x[1] - np.diag(0.7**2 / k**2)
    return np.linalg.inv(covariance)[0, 0] / 4


@pytest.mark.parallel
def test_local_equilibrium_of_a_step(chain):
    pieces = [(0.1, 0, 0.3), (1.0, 0.3, 1)]
    expected = sum(
        quad(lambda x, rho: exclusion_entropy(rho, 0.9 - 0.7 * x), low, high, args=(rho,))[0]
        for rho, low, high in pieces
    )
    assert ldf.local_equilibrium(chain, "where(x < 0.3, 0.1, 1)") == pytest.approx(expected, 1e-6)


def test_local_equilibrium_for_varying_diffusivity():
    def density(x):
        steady = (np.sqrt(2.8**2 + (1.4**2 - 2.8**2) * x) - 1) / 2
        return quad(lambda r: (0.5 - r) * (1 + 2 * r) / (r * (1 - r)), steady, 0.5)[0]

    model = ldf.Model(D="1 + 2*rho", sigma="2*rho*(1 - rho)", range=(0, 1))
    found = ldf.local_equilibrium(ldf.System(model, ldf.interval(), CHAIN), 0.5)
    assert found == pytest.approx(quad(density, 0, 1)[0], rel=1e-6)


def test_local_equilibrium_where_two_reservoirs_meet():
    x = (1 - np.cos(np.linspace(0, np.pi, 801)))[:, None] / 2
    sine = np.sin(np.pi * x.T)

    def strip(distance):  # the harmonic function of a half-infinite strip, held at 1 on its end
        return 2 / np.pi * np.arctan2(sine, np.sinh(np.pi * distance))

    steady = 0.2 + 0.6 * sum(strip(2 * n + x) - strip(2 * n + 2 - x) for n in range(5))
    expected = simpson(simpson(exclusion_entropy(0.5, steady), x=x[:, 0]), x=x[:, 0])
    system = ldf.System(ldf.SSEP, ldf.rectangle(), {"all": 0.2, "left": 0.8})
    assert ldf.local_equilibrium(system, 0.5) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("amplitude", "tolerance"), [(0.2, 1e-8), (5, 1e-4), (1e-5, 1e-5)])
def test_the_gaussian_inverts_the_correlation_at_any_amplitude(chain, amplitude, tolerance):
    found = ldf.gaussian(chain, f"rho_bar + {amplitude}*sin(pi*x)", tolerance=tolerance)
    assert found / amplitude**2 == pytest.approx(gaussian_of_half_wave(), rel=tolerance)


def test_the_gaussian_of_the_total_mass_has_the_known_variance(chain):
    variance = quad(lambda x: (0.9 - 0.7 * x) * (0.1 + 0.7 * x), 0, 1)[0] - 0.7**2 / 12
    found = ldf.gaussian(chain, ldf.Observable("1", 0.65))
    assert found == pytest.approx(0.1**2 / (2 * variance), rel=1e-4)


def test_phi_tends_to_the_gaussian_on_an_irregular_domain():
    shape = ldf.polygon([(0, 0), (1.2, 0.1), (1.4, 0.9), (0.5, 1.2), (-0.1, 0.7)])
    system = ldf.System(ldf.SSEP, shape, {"edge2": 0.2, "edge5": 0.6})
    target = "rho_bar + {}*exp(-4*((x - 0.7)^2 + (y - 0.5)^2))".format
    gaussian = ldf.gaussian(system, target(1))
    far, near = (ldf.solve(system, target(a)).phi / (gaussian * a**2) - 1 for a in (0.04, 0.004))
    assert abs(far) > 5e-3
    assert near == pytest.approx(far / 10, abs=2e-4)


def test_an_observable_has_no_local_equilibrium_of_its_own(chain):
    with pytest.raises(ldf.InputError, match="for an observable"):
        ldf.local_equilibrium(chain, ldf.Observable("1", 0.65))
