"""The closed forms with a field and for the total mass."""

import math

import pytest
from cases import HARD_CASES

import ldf_fem as ldf

WAVE = "0.5 + 0.25*sin(2*pi*x)"


@pytest.mark.parametrize("name", ["slow_wall", "reversed_slope", "slower_wall", "melted_wall"])
def test_the_ssep_in_a_field(name):
    case = HARD_CASES[name][0]
    system = case.system()
    left, right = (float(profile.text) for profile in system.reservoirs.profiles.values())
    phi = ldf.exact.ssep(case.target, left, right, field=system.model.field[0])
    assert phi == pytest.approx(case.phi, abs=2e-9)


def test_a_vanishing_field_is_no_field():
    assert ldf.exact.ssep(WAVE, 0.2, 0.8, field=1e-5) == pytest.approx(
        ldf.exact.ssep(WAVE, 0.2, 0.8), rel=1e-5
    )


def test_the_mass_in_equilibrium_is_that_of_a_flat_profile():
    assert ldf.exact.ssep_mass(0.7, 0.4, 0.4) == pytest.approx(
        0.7 * math.log(0.7 / 0.4) + 0.3 * math.log(0.3 / 0.6), rel=1e-8
    )
    assert ldf.exact.kmp_mass(3, 2, 2) == pytest.approx(0.5 - math.log(1.5), rel=1e-8)


def test_the_mass_near_its_mean_has_the_known_variance():
    variance = 0.5 - (0.2**2 + 0.2 * 0.8 + 0.8**2) / 3 - 0.6**2 / 12
    assert ldf.exact.ssep_mass(0.501, 0.2, 0.8) == pytest.approx(1e-6 / (2 * variance), rel=1e-4)


def test_a_hot_kmp_chain():
    assert ldf.exact.kmp_mass(2.924, 0.333, 0.776) == pytest.approx(2.130568593, abs=2e-9)
