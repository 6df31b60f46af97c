"""Dynamical phase transitions of the current, against Hamilton's equations solved as ODEs."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import line
from independent import driven_exclusion
from probing import assert_generates, at

import ldf_fem as ldf
from ldf_fem.control.descent import Stage, descend
from ldf_fem.control.hierarchy import Hierarchy
from ldf_fem.mesh.time_grid import Cycle
from ldf_fem.minimise.stability import lowest_curvature
from ldf_fem.questions import phases
from ldf_fem.questions.posing import pose
from ldf_fem.questions.transitions import Step, transitions
from ldf_fem.statement.settings import Settings

FIELD = 10
LOPSIDED = ldf.Model("exp(3*(rho - 0.5))", "2*rho*(1 - rho)", range=(0, 1), field=FIELD)


def symmetric():
    return line(ldf.SSEP.with_field(FIELD), 0.5, 0.5)


def flat_profile(bias):
    """Stationary at any bias, so that a descent stays there."""
    system = symmetric()
    question = pose(system, ldf.Current("right", bias=bias))
    hierarchy = Hierarchy(system, Settings(), question)
    return descend(Stage(hierarchy, question, hierarchy.first_plan(), []), [None], None)


@pytest.fixture(scope="module")
def crossing():
    """The bias at which a dip overtakes the flat profile, and the currents of the two."""

    def dip(bias):
        return driven_exclusion(bias, FIELD, lambda rho: np.exp(3 * (rho - 0.5)), -0.25)

    bias = -0.8
    for _ in range(5):  # Newton's method, since the currents are the slopes
        mu, current = dip(bias)
        bias -= (mu - bias * (bias + FIELD) / 4) / (current - (2 * bias + FIELD) / 4)
    return bias, dip(bias)[1], (2 * bias + FIELD) / 4


def test_a_small_bias_keeps_the_flat_profile():
    result = ldf.solve(symmetric(), ldf.Current("right", bias=-1), tolerance=1e-8)
    assert_generates(result, -2.25, 1e-8)
    assert len(result.minima) == 1


@pytest.mark.parallel
def test_a_large_one_breaks_the_symmetry_both_ways():
    result = ldf.solve(symmetric(), ldf.Current("right", bias=-3), tolerance=1e-8)
    assert_generates(result, -4.5062831274, 1e-8)
    low, high = sorted(at(result.branch(i).density(), [0.5])[0] for i in range(len(result.minima)))
    assert low < 0.2
    assert high == pytest.approx(1 - low, abs=1e-6)


def test_a_scan_finds_where_the_branches_split_and_join_again():
    table = ldf.scan(symmetric(), ldf.Current("right", bias=-FIELD), 3)
    assert table.converged
    for found, sign in zip(table.transitions, (1, -1), strict=True):
        exact = (sign * np.sqrt(FIELD**2 - 4 * np.pi**2) - FIELD) / 2
        assert found["kind"] == "split"
        assert found["slope"] == pytest.approx(exact, rel=1e-4)
        assert abs(found["fraction"] + exact / FIELD) <= found["error_estimate"] < 1e-3


def test_a_transition_that_could_not_be_located_is_owned_up_to():
    def step(ties, reason=None):
        return Step(
            SimpleNamespace(minima=[1] * ties, reason=reason, slope=0, observable_value=0),
            0,
            ties,
            1,
        )

    (found,), reason = transitions([step(1), step(2)], lambda _: step(1, "out of time"), 0, 1e-4)
    assert (found["fraction"], found["error_estimate"]) == (0.75, 0.5)
    assert reason.endswith("near fraction 0.75, out of time")


def test_a_saddle_is_left_before_the_mesh_is_refined_for_it():
    result = ldf.solve(symmetric(), ldf.Current("right", bias=-1.5))
    assert result.converged
    assert result.generating_function > -1.5 * (FIELD - 1.5) / 4 + 0.04
    assert result.dofs < 200


def test_and_where_they_cross(crossing):
    (found,) = ldf.scan(line(LOPSIDED, 0.5, 0.5), ldf.Current("right", bias=-1.5), 5).transitions
    assert found["kind"] == "cross"
    assert found["slope"] == pytest.approx(crossing[0], rel=1e-3)


def test_between_two_phases_the_rate_function_is_their_common_tangent(crossing):
    bias, *currents = crossing
    value = np.mean(currents)
    result = ldf.solve(line(LOPSIDED, 0.5, 0.5), ldf.Current("right", value=value))
    assert result.converged, result.reason
    assert result.phi == pytest.approx(bias * value - bias * (bias + FIELD) / 4, rel=1e-4)
    values = sorted(result.branch(i).observable_value for i in range(len(result.minima)))
    assert values == pytest.approx(currents, rel=1e-2)


def test_an_oscillation_pays_below_the_frequency_that_theory_gives():
    stage, limit = flat_profile(-3), np.pi * np.sqrt(3 * (FIELD - 3) - np.pi**2)
    for frequency, sign in ((0.98 * limit, -1), (1.02 * limit, 1)):
        level = stage.level(grid=Cycle.of(frequency))
        wave = np.outer(
            [1, -1, 0],
            np.sin(np.pi * level.action.state.assembler.restrict(level.action.state.nodes.x[:, 0])),
        )
        lowest_curvature(
            level, level.settle(level.glance(level.start(stage.branches[0].guess))), True
        )
        assert np.sign(wave.ravel() @ level.unknowns.hessian_times(wave.ravel())) == sign
    assert phases.oscillates(stage, stage.question)
    stable = flat_profile(-1)
    assert not phases.oscillates(stable, stable.question)


def test_an_unstable_profile_is_not_converged_and_says_why(monkeypatch):
    monkeypatch.setattr(phases, "oscillates", lambda *_: True)
    result = ldf.solve(symmetric(), ldf.Current("right", bias=-1))
    assert not result.converged
    assert "oscillation" in result.reason


def test_a_hot_profile_with_layers_at_the_reservoirs_is_stable():
    result = ldf.solve(line(ldf.KMP, 2, 1), ldf.Current("right", bias=0.499))
    assert_generates(result, ldf.exact.kmp_current(0.499, 2, 1), 1e-4)
