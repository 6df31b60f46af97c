"""φ given only a tolerance, and the honesty of its error bar."""

import numpy as np
import pytest
import sweep
from cases import CASES, L_SHAPE, line
from probing import assert_honest, at
from scipy.integrate import dblquad

import ldf_fem as ldf

TOLERANCES = {
    **dict.fromkeys(["two_waves", "large_wave", "hot_spot", "cold_spot"], 1e-8),
    **dict.fromkeys(["boundary_layers", "touching_zero", "square"], 1e-6),
    **dict.fromkeys(["opposing_field", "driving_field", "flat", "step"], 1e-6),
}


@pytest.mark.parametrize("name", TOLERANCES)
def test_known_values_are_met(name):
    result = CASES[name].solve(tolerance=TOLERANCES[name])
    assert_honest(result, CASES[name].phi, TOLERANCES[name])
    assert result.minima == [result.phi]


@pytest.mark.parametrize("seed", [68, 74, *range(2000, 2014)])
def test_a_slice_of_the_random_sweep(seed):
    outcome = sweep.run("plain", seed)
    assert outcome.converged
    assert outcome.error <= outcome.estimate <= outcome.tolerance


@pytest.mark.parametrize(
    ("left", "right", "target", "tolerance"),
    [
        (0.2, 0.8, "0", 1e-5),
        (0.05, 0.95, "where(0.3 < x < 0.7, 1, rho_bar)", 1e-6),
        (0.01, 0.99, "1 - x", 1e-4),
        (0, 1, "x + 0.2*sin(pi*x)", 1e-4),
        (1e-5, 0.6, "rho_bar*(1 - 0.7*sin(pi*x))", 1e-5),
    ],
    ids=["empty", "jam", "reversed", "reservoirs on the bounds", "a reservoir near a bound"],
)
def test_the_edges_of_the_range(left, right, target, tolerance):
    result = ldf.solve(line(ldf.SSEP, left, right), target, tolerance=tolerance)
    assert_honest(result, ldf.exact.ssep(target, left, right), tolerance)


def test_a_spike_between_all_the_sample_points_is_found():
    target = "where(abs(x - 0.3137) < 1e-5, 0.9, rho_bar)"
    exact = ldf.exact.ssep(target, 0.1, 0.9, breaks=[0.31369, 0.31371])
    assert ldf.solve(line(ldf.SSEP, 0.1, 0.9), target).phi == pytest.approx(exact, rel=1e-4)


def test_a_faint_target_keeps_its_relative_accuracy():
    # Even in its amplitude by symmetry, so φ/a² has no term in a.
    system, target = line(ldf.SSEP, 0.1, 0.9), "rho_bar + {}*sin(pi*x)"
    exact = ldf.exact.ssep(target.format(3e-3), 0.1, 0.9) * (1e-6 / 3e-3) ** 2
    assert ldf.solve(system, target.format(1e-6), tolerance=1e-6).phi == pytest.approx(
        exact, rel=1e-5, abs=0
    )


def test_a_void_is_infinitely_unlikely_for_kmp():
    with pytest.raises(ldf.InputError, match="infinite"):
        ldf.solve(line(ldf.KMP, 1, 2), "where(0.4 < x < 0.6, 0, rho_bar)")


@pytest.mark.parallel
def test_a_step_across_a_walled_square_has_its_1d_value():
    system = ldf.System(ldf.SSEP, ldf.rectangle(), {"left": 0.2, "right": 0.8})
    target = "where(x < 0.37, 0.8, 0.2)"
    assert_honest(ldf.solve(system, target, tolerance=1e-3), ldf.exact.ssep(target, 0.2, 0.8), 1e-3)


def test_layers_along_a_nearly_empty_reservoir_in_2d():
    system = ldf.System(ldf.SSEP, ldf.rectangle([[0, 1], [0, 0.5]]), {"left": 1e-3, "right": 0.7})
    target = "rho_bar*(1 + 0.4*sin(pi*x))"
    assert_honest(ldf.solve(system, target), ldf.exact.ssep(target, 1e-3, 0.7) / 2, 1e-4)


def test_a_disk_of_raised_density():
    system = ldf.System(ldf.FREE, ldf.rectangle(), {"left": 1, "right": 2})
    result = ldf.solve(system, "rho_bar*where((x - 0.4)^2 + (y - 0.55)^2 < 0.04, 3, 1)")
    assert_honest(result, 0.04 * np.pi * 1.4 * (3 * np.log(3) - 2), 1e-4)
    assert at(result.final_profile(), [0.59, 0.61], 0.55) == pytest.approx([3 * 1.59, 1.61])


@pytest.mark.parametrize(
    ("vertices", "power", "contacts", "rectangles"),
    [
        (
            [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]],
            2 / 3,
            range(1, 7),
            [(0, 1, 0, 1), (-1, 0, 0, 1), (-1, 0, -1, 0)],
        ),
        (
            [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, 0]],
            1 / 2,
            range(1, 5),
            [(0, 1, 0, 1), (-1, 0, 0, 1)],
        ),
    ],
    ids=["L-shape", "a contact that ends in a wall"],
)
def test_singular_steady_states(vertices, power, contacts, rectangles):
    """ρ̄ = 1 + r^α sin αθ is harmonic, and singular at the origin; free particles have φ = F."""

    def steady(x):
        angle = np.mod(np.arctan2(x[1], x[0]) + 0.1, 2 * np.pi) - 0.1
        return 1 + np.hypot(x[0], x[1]) ** power * np.sin(power * angle)

    system = ldf.System(ldf.FREE, ldf.polygon(vertices), {f"edge{i}": steady for i in contacts})

    def density(y, x):
        return 2 * np.log(2 / steady([x, y])) - 2 + steady([x, y])

    exact = sum(dblquad(density, *box, epsabs=1e-7)[0] for box in rectangles)
    assert_honest(ldf.solve(system, 2), exact, 1e-4)


def test_an_interacting_system_with_singular_corners_agrees_with_a_finer_run():
    system = ldf.System(ldf.SSEP, ldf.polygon(L_SHAPE), {"edge2": 0.1, "edge5": 0.9})
    target = "rho_bar*(1 - 0.8*exp(-20*((x - 0.4)^2 + (y - 0.4)^2)))"
    assert_honest(
        ldf.solve(system, target, tolerance=1e-3),
        ldf.solve(system, target, tolerance=2e-5).phi,
        1e-3,
    )


def test_the_history_is_resolved_even_where_phi_does_not_need_it():
    # Free particles at equilibrium relax by the heat equation, and φ = F on any grid.
    result = ldf.solve(line(ldf.FREE, 1, 1), "1 + 0.5*sin(9*pi*x) + sin(pi*x)", tolerance=1e-6)
    x, t = np.linspace(0, 1, 50), -0.003
    exact = 1 + sum(a * np.sin(k * x) * np.exp(k**2 * t) for a, k in [(0.5, 9 * np.pi), (1, np.pi)])
    assert at(result.density(t), x) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tolerance": 1e-11, "max_unknowns": 2000}, "max_unknowns"),
        ({"tolerance": 1e-11, "max_memory": 0.005}, "memory"),
        (
            {"tolerance": 1e-15},
            "stopped helping",
        ),
    ],
)
def test_a_missed_tolerance_is_said_and_the_estimate_still_holds(options, reason):
    result = CASES["two_waves"].solve(**options)
    assert not result.converged and reason in result.reason
    assert abs(result.phi - CASES["two_waves"].phi) <= result.error_estimate + 1e-11 < 1e-3


def test_a_stopped_minimiser_is_not_called_converged():
    result = CASES["tilted_minima"].solve(
        discretization=ldf.Discretization(), petsc_options={"tao_gatol": 1e9}
    )
    assert not result.converged and not result.is_minimum


@pytest.mark.parallel
def test_a_grid_beyond_memory_is_refused_before_it_is_made():
    with pytest.raises(ldf.InputError, match="GiB"):
        CASES["square"].solve(discretization=ldf.Discretization(mesh_size=1e-5))


@pytest.mark.parametrize(
    ("model", "reservoirs", "target", "exact"),
    [
        (ldf.FREE, {"all": 1}, "1 + x", 2 * np.log(2) - 1.25),
        (ldf.SSEP, {"left": 0.1, "right": 0.9}, CASES["two_waves"].target, CASES["two_waves"].phi),
    ],
    ids=["free particles", "SSEP between four walls"],
)
def test_three_dimensions(model, reservoirs, target, exact):
    system = ldf.System(model, ldf.box(), reservoirs)
    assert_honest(ldf.solve(system, target, tolerance=1e-3), exact, 1e-3)


def test_free_particles_beside_an_absorbing_reservoir():
    result = ldf.solve(line(ldf.FREE, 0, 1), "2*x", tolerance=1e-6)
    assert_honest(result, np.log(2) - 0.5, 1e-6)
