from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from ldf_fem.errors import SolverError
from ldf_fem.physics.free_energy import FreeEnergy
from ldf_fem.physics.models import FREE, KMP, SSEP, Model

LINE = (-np.inf, np.inf)
QUADRATIC = Model("1", "1 + rho^2", range=LINE)

# s and s′, for arithmetic with enough digits that their differences don't cancel.
ENTROPIES = {
    "ssep": (SSEP, lambda r: r * r.ln() + (1 - r) * (1 - r).ln(), lambda r: (r / (1 - r)).ln()),
    "kmp": (KMP, lambda r: -r.ln(), lambda r: -1 / r),
    "free": (FREE, lambda r: r * r.ln() - r, lambda r: r.ln()),
}
UNIT = [1e-200, 1.3e-200, 1e-14, 1e-3, 0.3, 0.3 + 1e-9, 0.5, 0.97, 1 - 1e-9, 1 - 1e-14]


def exact(name, rho, rho_bar):
    _, s, slope = ENTROPIES[name]
    with localcontext(prec=250):
        r, b = Decimal(rho), Decimal(rho_bar)
        return float(slope(r) - slope(b)), float(s(r) - s(b) - slope(b) * (r - b))


@pytest.mark.parametrize("name", ENTROPIES)
def test_matches_closed_forms_at_every_distance_from_the_bounds(name):
    values = np.array(UNIT if name == "ssep" else [*UNIT, 7, 1e20, 1.0000001e20])
    energy = FreeEnergy(ENTROPIES[name][0], 0.4)
    expected = np.array([[exact(name, r, b) for b in values] for r in values])
    assert_allclose(energy.potential(values[:, None], values), expected[..., 0], rtol=2e-12)
    assert_allclose(energy.density(values[:, None], values), expected[..., 1], rtol=2e-12)


def test_on_the_bounds():
    rho_bar = np.array([1e-200, 1e-14, 0.3, 1 - 1e-14])
    ssep, free, kmp = (FreeEnergy(model, 0.4) for model in (SSEP, FREE, KMP))
    assert_allclose(ssep.density(0, rho_bar), -np.log1p(-rho_bar), rtol=1e-12)
    assert_allclose(ssep.density(1, rho_bar), -np.log(rho_bar), rtol=1e-12)
    assert_allclose(free.density(0, rho_bar), rho_bar, rtol=1e-12)
    assert np.all(kmp.density(0, rho_bar) == np.inf)
    assert list(ssep.potential([0, 1], 0.3)) == [-np.inf, np.inf]
    assert list(ssep.density([0, 1], [0, 1])) == [0, 0]
    assert 0 < ssep.density(0.5, 0) < np.inf


def test_an_integrable_singularity_has_a_finite_potential():
    energy = FreeEnergy(Model("1", "2*sqrt(rho)", range=(0, np.inf)), 1.0)
    assert_allclose([energy.potential(0, 4), energy.density(0, 4)], [-4, 16 / 3], rtol=1e-12)
    assert_allclose(energy.density_at([-5, -2], 4), [0, 1], rtol=1e-12)


def test_outside_the_range_is_not_a_number():
    energy = FreeEnergy(SSEP, 0.5)
    assert np.isnan(energy.density([-0.1, 1.1, np.nan, 0.5], [0.5, 0.5, 0.5, 2])).all()
    assert energy.density([], 0.5).shape == energy.density_at([], 0.5).shape == (0,)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e20])
def test_the_unit_of_density_does_not_matter(unit):
    energy = FreeEnergy(Model("1", f"{unit**2} + rho^2", range=LINE), 0.0)
    rho = np.array([-1e6, -3, 0, 0.5, 40])
    potential = 2 * (np.arctan(rho) - np.arctan(2))
    density = rho * potential - np.log((1 + rho**2) / 5)
    assert_allclose(energy.density(unit * rho, 2 * unit), density, rtol=1e-12)
    assert_allclose(energy.density_at(potential / unit, 2 * unit) / unit, rho, 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("diffusivity", "mobility", "bounds"),
    [
        ("1 + abs(rho - 0.37)", "2*rho", (0, np.inf)),
        ("where(rho < 0.37, 1, 5)", "2*rho - 2*rho^2", (0, 1)),
        ("exp(rho)", "1", LINE),
        ("1", "1 - exp(-rho)", (0, np.inf)),
        ("2 + sin(40*rho)", "1 - rho^2", (-1, 1)),
    ],
)
def test_awkward_models_against_quadpack(diffusivity, mobility, bounds):
    energy = FreeEnergy(Model(diffusivity, mobility, range=bounds), 0.5)
    for rho in (0.0, 0.01, 0.3701, 0.99):
        expected, _ = quad(
            lambda r, rho=rho: (rho - r) * energy.curvature(r),
            *(0.36, rho),
            points=[0.37],
            epsabs=0,
            epsrel=1e-12,
        )
        assert_allclose(energy.density(rho, 0.36), expected, rtol=1e-11)
        assert_allclose(energy.density_at(energy.potential(rho, 0.36), 0.36), rho, atol=1e-12)


def test_an_unresolvable_model_is_refused():
    with pytest.raises(SolverError, match="too rough"):
        FreeEnergy(Model("2 + sin(rho)", "1", range=LINE), 0.0).density(1e9, 0)


@given(st.floats(-600, 30), st.floats(0.001, 0.999))
def test_the_inverse_is_the_logistic_function(potential, rho_bar):
    odds = rho_bar / (1 - rho_bar) * np.exp(potential)
    assert_allclose(FreeEnergy(SSEP, 0.5).density_at(potential, rho_bar), odds / (1 + odds), 1e-11)


def test_potentials_out_of_reach_give_the_bound():
    kmp = FreeEnergy(KMP, 1.0).density_at([-np.inf, -1e200, 0, 0.25, 0.5, 3], 2)
    assert_allclose(kmp, [0, 1e-200, 2, 4, np.inf, np.inf], rtol=1e-12)
    quadratic = FreeEnergy(QUADRATIC, 0.0).density_at([-4, np.pi / 2, 4], 0)
    assert_allclose(quadratic, [-np.inf, 1, np.inf], rtol=1e-12)
    steep = FreeEnergy(Model("exp(rho)", "2", range=LINE), 0.0).density_at([-2, 1e250], 0)
    assert_allclose(steep, [-np.inf, np.log(1e250)], rtol=1e-12)
