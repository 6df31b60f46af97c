"""Saddles, several minima, continuation and scans."""

import dataclasses

import numpy as np
import pytest
from cases import CASES, QUADRATIC, line
from probing import assert_honest, at

import ldf_fem as ldf
from ldf_fem.closed_forms.profiles import one_plus_square_minima
from ldf_fem.control import descent, loop
from ldf_fem.minimise import newton

UPPER_MINIMUM, SADDLE = 3.898550210, 3.903326355


def test_below_the_cusp_there_is_one_minimum():
    result = CASES["one_minimum"].solve(tolerance=1e-6)
    assert_honest(result, CASES["one_minimum"].phi, 1e-6)
    assert len(result.minima) == 1


@pytest.mark.parallel
def test_a_symmetric_start_leaves_its_saddle_both_ways():
    result = CASES["twin_minima"].solve(search=False)
    assert result.is_minimum and result.phi < 0.998 * SADDLE
    assert result.minima == pytest.approx([CASES["twin_minima"].phi] * 2, rel=1e-4)
    x = np.linspace(0, 1, 11)
    first, second = (at(result.branch(i).density(-0.03), x) for i in (0, 1))
    assert first == pytest.approx(-second[::-1], abs=0.02)
    assert np.abs(first - second).max() > 0.5


def test_both_minima_are_found_in_order():
    result = CASES["tilted_minima"].solve(tolerance=1e-6)
    assert_honest(result, CASES["tilted_minima"].phi, 1e-6)
    assert result.minima == pytest.approx([CASES["tilted_minima"].phi, UPPER_MINIMUM], rel=1e-6)


def test_the_search_finds_a_lower_minimum_than_a_trajectory_leads_to():
    case, detour = CASES["tilted_minima"], ["rho_bar + 4*sin(2*pi*x) - 1.5*sin(pi*x)"]
    assert case.solve(trajectory=detour, search=False).minima == pytest.approx(
        [UPPER_MINIMUM], rel=1e-4
    )
    assert case.solve(trajectory=detour).phi == pytest.approx(case.phi, rel=1e-4)


def test_a_trajectory_may_be_a_function():
    case = CASES["two_waves"]
    result = case.solve(trajectory=lambda s: f"rho_bar + {0.3 * s}*sin(2*pi*x)")
    assert_honest(result, case.phi, 1e-4)


def test_an_unsymmetric_pair_of_minima():
    target = "rho_bar + 4.5*sin(2*pi*x) + 0.5*sin(3*pi*x) - 0.3*sin(pi*x)"
    exact = one_plus_square_minima(target, -3, 2.8)
    assert ldf.solve(line(QUADRATIC, -3, 2.8), target).minima == pytest.approx(exact, rel=1e-4)


def test_continuation_takes_over_when_newton_fails(monkeypatch, caplog):
    monkeypatch.setattr(newton, "_MOST_STEPS", 4)
    grid = ldf.Discretization(degree=6, mesh_size=1 / 16, time_intervals=6, time_degree=5)
    with caplog.at_level("INFO", "ldf_fem"):
        result = CASES["hot_spot"].solve(discretization=grid, search=False)
    assert "continuation at" in caplog.text
    assert result.converged and result.phi == pytest.approx(CASES["hot_spot"].phi, rel=1e-5)


@pytest.mark.parallel
def test_a_scan_follows_the_closed_form():
    table = ldf.scan(line(ldf.SSEP, 0.2, 0.8), 0.5, 4, tolerance=1e-5)
    exact = [ldf.exact.ssep(f"rho_bar + {s}*(0.5 - rho_bar)", 0.2, 0.8) for s in table.fraction[1:]]
    assert table.converged and table.fraction == [0, 0.25, 0.5, 0.75, 1]
    assert table.phi == pytest.approx([0, *exact], rel=1e-5)


def test_losing_the_lowest_branch_is_never_called_converged(monkeypatch):
    from_start = descent._from_start

    def failing(level, start, *others):
        found = from_start(level, start, *others)
        is_lowest = found.phi < (CASES["tilted_minima"].phi + UPPER_MINIMUM) / 2
        if is_lowest and searched:
            found.descent = dataclasses.replace(found.descent, failure="injected")
        return found

    def explore(*arguments, genuine=loop.explore, **options):
        searched.append(True)
        return genuine(*arguments, **options)

    searched = []
    monkeypatch.setattr(loop, "explore", explore)
    monkeypatch.setattr(descent, "_from_start", failing)
    result = CASES["tilted_minima"].solve(tolerance=1e-7)
    assert not result.converged
    assert abs(result.phi - CASES["tilted_minima"].phi) <= result.error_estimate
