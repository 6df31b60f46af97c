"""Currents over long times, against closed forms, symmetries and the exclusion process itself."""

from pathlib import Path

import dolfinx
import numpy as np
import pytest
from cases import QUADRATIC, legendre, line
from independent import Plate, exclusion_process
from mpi4py import MPI
from probing import assert_generates, assert_honest, at

import ldf_fem as ldf

DEVICE = Path(__file__).parents[2] / "meshes" / "device.geo"
JAMMING = ldf.Model("(1 - rho)^(-2)", "2*rho", range=(0, 1))
THREE = {"source": 0.85, "drain": 0.15, "hole": 0.4}


def device(model=ldf.SSEP, **reservoirs):
    return ldf.System(model, ldf.from_file(DEVICE), reservoirs or {"source": 0.85, "drain": 0.15})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "left", "right", "bias", "mu"),
    [
        (ldf.SSEP, 0.8, 0.2, 1, 0.8226069589),
        (ldf.SSEP, 0.8, 0.2, -1, -0.3820735758),
        (ldf.SSEP, 0.8, 0.2, 3, 3.8527283865),
        (ldf.SSEP, 1, 0, 1, np.arcsinh(np.sqrt(np.e - 1)) ** 2),
        (ldf.KMP, 2, 1, 0.45, 1.3927475743),
        (ldf.KMP, 2, 1, -0.9, 1.0265691742),
        (JAMMING, 0.6, 0.1, 0.3, 0.4548614749),
    ],
)
def test_generating_functions_on_a_line(model, left, right, bias, mu):
    result = ldf.solve(line(model, left, right), ldf.Current("right", bias=bias), tolerance=1e-8)
    assert_generates(result, mu, 1e-8)


def test_the_closed_forms_agree_with_each_other():
    assert ldf.exact.ssep_current(-1, 0.8, 0.2) == pytest.approx(-0.3820735758, abs=1e-10)
    assert ldf.exact.kmp_current(0.45, 2, 1) == pytest.approx(1.3927475743, abs=1e-10)
    assert ldf.exact.kmp_current(0.5, 2, 1) == np.inf
    for bias, left, right in [(-1, 0.8, 0.2), (-2.5, 0.8, 0.2), (1, 0.1, 0.7)]:
        general = ldf.exact.current(ldf.SSEP, bias, left, right)
        assert general == pytest.approx(ldf.exact.ssep_current(bias, left, right), rel=1e-9)
    with pytest.raises(ldf.InputError, match="not monotone"):
        ldf.exact.current(ldf.KMP, 0.45, 2, 1)


@pytest.mark.parametrize("bias", [1, -1.5])
def test_the_exclusion_process_itself_agrees(bias):
    bonds = np.arange(5, 13)
    rates = [count * exclusion_process(bias, 0.8, 0.3, count) for count in bonds]
    limit = np.polynomial.Polynomial.fit(1 / bonds, rates, len(bonds) - 1)(0)
    result = ldf.solve(line(ldf.SSEP, 0.8, 0.3), ldf.Current("right", bias=bias), tolerance=1e-7)
    assert result.generating_function == pytest.approx(limit, rel=1e-5)


@pytest.mark.parametrize("bias", [2.0, -3.0, 1e-3])
def test_a_value_gives_the_legendre_transform(bias):
    value, rate = legendre(lambda b: ldf.exact.ssep_current(b, 0.8, 0.2), bias)
    result = ldf.solve(line(ldf.SSEP, 0.8, 0.2), ldf.Current("right", value=value), tolerance=1e-7)
    assert_honest(result, rate, 1e-6)
    assert result.slope == pytest.approx(bias, rel=1e-6)
    assert result.observable_mean == pytest.approx(0.6)


def test_the_fields_are_those_of_free_particles():
    """exp(ρ̂) and ρ exp(−ρ̂) are harmonic, and the current is the same everywhere."""
    result = ldf.solve(line(ldf.FREE, 2, 1), ldf.Current("right", bias=1), tolerance=1e-8)
    x = np.linspace(0, 1, 9)
    tilt = 1 + (np.e - 1) * x
    assert at(result.momentum(), x) == pytest.approx(np.log(tilt), abs=1e-7)
    assert at(result.density(), x) == pytest.approx(tilt * (2 + (1 / np.e - 2) * x), abs=1e-7)
    assert at(result.current(), x) == pytest.approx(2 * np.e - 1 / np.e, rel=1e-5)
    assert at(result.current(-np.inf), x) == pytest.approx(1)


@pytest.mark.parametrize("current", [ldf.Current("right", bias=0), ldf.Current("right", value=0.6)])
def test_the_mean_current_costs_nothing(current):
    result = ldf.solve(line(ldf.SSEP, 0.8, 0.2), current)
    assert result.converged
    assert (result.phi, result.observable_value) == pytest.approx((0, 0.6), abs=1e-12)


@pytest.mark.parallel
def test_an_annulus_multiplies_by_its_conductance():
    system = ldf.System(ldf.SSEP, ldf.annulus(0.5, 1), {"inner": 0.8, "outer": 0.2})
    result = ldf.solve(system, ldf.Current("outer", bias=1), tolerance=1e-6)
    assert result.generating_function == pytest.approx(7.4567019856, rel=1e-6)
    assert result.converged


def test_so_does_a_box():
    system = ldf.System(ldf.SSEP, ldf.box([[0, 2], [0, 1], [0, 0.5]]), {"left": 0.8, "right": 0.2})
    result = ldf.solve(system, ldf.Current("right", bias=1), tolerance=1e-3)
    assert_generates(result, 0.8226069589 / 4, 1e-3)


def test_so_does_the_device_with_its_symmetry_and_its_legendre_transform():
    conductance, system = Plate(DEVICE, ["source", "drain"]).conductances()[0, 1], device()
    result = ldf.solve(system, ldf.Current("drain", bias=1))
    assert_generates(result, conductance * ldf.exact.ssep_current(1, 0.85, 0.15), 1e-4)
    mirrored = ldf.solve(system, ldf.Current("drain", bias=-1 - 2 * np.log(0.85 / 0.15)))
    assert mirrored.generating_function == pytest.approx(result.generating_function, rel=1e-4)
    valued = ldf.solve(system, ldf.Current("drain", value=result.observable_value))
    assert (valued.phi, valued.slope) == pytest.approx((result.phi, 1), rel=1e-4)


def test_free_particles_pass_between_three_contacts_independently():
    biases, kappa = np.array([0, 1, -0.5]), Plate(DEVICE, THREE).conductances()
    mu = np.sum(np.c_[[*THREE.values()]] * kappa * np.expm1(biases - biases[:, None]))
    current = ldf.Current(bias={"drain": 1, "hole": -0.5})
    assert_generates(ldf.solve(device(ldf.FREE, **THREE), current), mu, 1e-4)


def test_three_contacts_of_the_ssep_have_its_symmetry():
    system, biases = device(**THREE), {"source": 0, "drain": 1, "hole": -0.5}
    mirrored = {name: np.log(rho / (1 - rho)) - biases[name] for name, rho in THREE.items()}
    one, other = (ldf.solve(system, ldf.Current(bias=b)) for b in (biases, mirrored))
    assert one.generating_function == pytest.approx(other.generating_function, rel=1e-4)
    assert one.observable_value != pytest.approx(other.observable_value, rel=0.1)


def test_cumulants_of_a_current():
    found = ldf.cumulants(line(JAMMING, 0.6, 0.1), ldf.Current("right"), order=4, tolerance=1e-5)
    exact = ldf.exact.current_cumulants(JAMMING, 0.6, 0.1)
    assert exact == pytest.approx([1.388888889, 0.832260489, 0.164990377, 0.005081522], abs=1e-9)
    assert found.converged
    assert found.cumulants == pytest.approx(exact, rel=1e-5)
    assert np.all(np.abs(np.subtract(found.cumulants, exact)) <= found.error_estimate)


def test_shot_noise_has_its_universal_cumulants():
    found = ldf.cumulants(line(ldf.SSEP, 1, 0), ldf.Current("right"), order=6, tolerance=1e-3)
    assert found.converged
    assert found.cumulants == pytest.approx(
        [1, 1 / 3, 1 / 15, -1 / 105, -1 / 105, 1 / 231], rel=1e-4
    )


@pytest.mark.parallel
def test_odd_cumulants_vanish_in_equilibrium():
    found = ldf.cumulants(line(ldf.SSEP, 0.3, 0.3), ldf.Current("left"), order=3)
    assert found.converged
    assert found.cumulants == pytest.approx([0, 0.42, 0], abs=1e-8)


def test_a_scan_in_the_bias_lies_beside_its_gaussian():
    table = ldf.scan(line(ldf.SSEP, 0.8, 0.2), ldf.Current("right", bias=2), 4, tolerance=1e-7)
    exact = [ldf.exact.ssep_current(bias, 0.8, 0.2) for bias in table.slope]
    variance = ldf.exact.current_cumulants(ldf.SSEP, 0.8, 0.2)[1]
    assert table.slope == [0, 0.5, 1, 1.5, 2]
    assert table.generating_function == pytest.approx(exact, rel=1e-7)
    assert table.gaussian[-1] == pytest.approx(
        (table.value[-1] - 0.6) ** 2 / 2 / variance, rel=1e-4
    )
    assert table.transitions == []


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("system", "current", "message"),
    [
        (lambda: device(), {"contact": "hole", "bias": 1}, "'hole' is not a reservoir"),
        (lambda: device(source=0.5), {"contact": "source", "bias": 1}, "single reservoir"),
        (lambda: line(ldf.KMP, 2, 1), {"contact": "right", "bias": 0.5}, "infinite.* 0.5,"),
        (lambda: line(ldf.KMP, 2, 1), {"contact": "right", "bias": -3}, "infinite.* -1,"),
        (
            lambda: line(ldf.KMP.with_field(1), 0.5, 1),
            {"contact": "left", "bias": 3},
            "infinite.* 2,",
        ),
        (lambda: line(QUADRATIC, 0, 0), {"contact": "left", "bias": 4}, "infinite.* 3.14159,"),
        (lambda: line(ldf.SSEP, 1, 0), {"contact": "right", "value": -1}, "strictly positive"),
        (lambda: line(ldf.SSEP, 1, 0), {"contact": "right"}, "a value or a bias"),
        (lambda: line(ldf.SSEP, 1, 0), {"region": "x > 0.5", "bias": 1}, "or a start"),
        (lambda: line(ldf.SSEP, 1, 0), {"contact": "left", "bias": 1, "value": 1}, "not both"),
        (lambda: line(ldf.SSEP, 1, 0), {"contact": "left", "bias": {"left": 1}}, "exactly one"),
        (
            lambda: ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.5, "top": 0.5}),
            {"contact": "left", "bias": 1},
            r"touch at \(x = 0, y = 1\)",
        ),
    ],
)
def test_what_has_no_finite_answer_is_refused(system, current, message):
    with pytest.raises(ldf.InputError, match=message):
        ldf.solve(system(), ldf.Current(**current))


@pytest.mark.parametrize("bias", [6, -10])
def test_free_particles_under_a_large_bias(bias):
    result = ldf.solve(line(ldf.FREE, 2, 1), ldf.Current("right", bias=bias))
    assert_generates(result, 2 * np.expm1(bias) + np.expm1(-bias), 1e-4)


def test_a_contact_is_known_by_its_tag_number_too():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] > -1)
    mesh.topology.create_connectivity(0, 1)
    numbers = 1 + (dolfinx.mesh.compute_midpoints(mesh, 0, ends)[:, 0] > 0.5).astype(np.int32)
    domain = ldf.from_mesh(mesh, dolfinx.mesh.meshtags(mesh, 0, ends, numbers), {"drain": 2})
    result = ldf.solve(ldf.System(ldf.SSEP, domain, {1: 0.8, "drain": 0.2}), ldf.Current(2, bias=1))
    assert_generates(result, ldf.exact.ssep_current(1, 0.8, 0.2), 1e-4)


def test_a_field_that_piles_energy_up_lowers_the_greatest_bias():
    """In this equilibrium ρ̄ = 1/(1 − 0.8x), and the energy's cumulants are (n − 1)! ∫ ρ̄ⁿ."""
    system = ldf.System(ldf.KMP.with_field(0.8), ldf.interval(), {"left": 1})
    found = ldf.cumulants(system, ldf.Observable(1), 2, tolerance=1e-3)
    assert found.cumulants == pytest.approx([np.log(5) / 0.8, 5], rel=1e-3)
    with pytest.raises(ldf.InputError, match=r"infinite at and beyond a bias of 0\.2"):
        ldf.solve(system, ldf.Observable(1, bias=0.21))


def test_cumulants_keep_to_their_time():
    found = ldf.cumulants(line(ldf.SSEP, 0.8, 0.2), ldf.Current("right"), 2, max_seconds=1e-3)
    assert "max_seconds" in found.reason
    assert np.all(np.abs(np.subtract(found.cumulants, [0.6, 0.44])) <= found.error_estimate)


def test_currents_that_cancel_have_no_cumulants():
    found = ldf.cumulants(line(ldf.SSEP, 0.8, 0.2), ldf.Current(bias={"left": 1, "right": 1}))
    assert found.converged
    assert found.cumulants == [0, 0, 0, 0]


def test_a_slow_clock_does_not_make_a_current_negligible():
    slow = ldf.Model(1e-18, "2e-18*rho*(1 - rho)", range=(0, 1))
    usual, result = (
        ldf.solve(device(m), ldf.Current("drain", bias=1), tolerance=1e-5) for m in (ldf.SSEP, slow)
    )
    assert result.error_estimate <= 1e-5 * result.generating_function
    assert 1e18 * result.generating_function == pytest.approx(usual.generating_function, rel=1e-5)
