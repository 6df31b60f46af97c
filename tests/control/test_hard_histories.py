"""Histories that linger or are steep, and what a solve that falls short says of itself."""

import json
import math
from dataclasses import replace

import pytest
from cases import HARD_CASES, LINE, QUADRATIC, line
from launch import in_process
from probing import assert_honest

import ldf_fem as ldf
from ldf_fem.control import loop, sources
from ldf_fem.errors import SolverError
from ldf_fem.minimise import search

WAVE = "rho_bar + 0.3*sin(2*pi*x)"


@pytest.mark.parametrize(
    "name", ["slow_wall", "reversed_slope", "melted_wall", "full_to_empty", "steep_step"]
)
def test_hard_cases_converge_with_every_minimum(name):
    case, tolerance, others = HARD_CASES[name]
    result = case.solve(tolerance=tolerance)
    assert_honest(result, case.phi, tolerance)
    assert result.minima[1:] == pytest.approx(others, rel=tolerance)


def test_a_front_is_sent_to_the_far_side_where_that_is_cheaper():
    """The first descent ends at twice the true φ, with the front left where ρ̄ has it."""
    system, target = line(ldf.SSEP.with_field(-60), 0.78, 0.23), "where(x < 0.64, 0.35, 0.55)"
    exact = ldf.exact.ssep(target, 0.78, 0.23, field=-60)
    result = ldf.solve(system, target, tolerance=1e-2, max_unknowns=2500)
    assert exact < result.phi < 1.5 * exact < result.minima[-1]


@pytest.mark.parallel
def test_a_history_that_needs_following_on_every_rank():
    case, tolerance, _ = HARD_CASES["reversed_slope"]
    assert_honest(case.solve(tolerance=tolerance, search=False), case.phi, tolerance)


def test_a_raised_box_at_nine_digits():
    target = "where(0.3 < x < 0.45, 0.8, rho_bar)"
    result = ldf.solve(line(ldf.SSEP, 0.2, 0.6), target, tolerance=1e-9)
    assert result.converged
    assert result.phi == pytest.approx(ldf.exact.ssep(target, 0.2, 0.6), rel=1e-9)


def test_an_observable_barely_off_its_mean_needs_that_mean_the_more_exactly():
    edge, value = 0.3419, 0.1034
    mean = 0.3 * edge
    result = ldf.solve(
        line(ldf.FREE, 0.3, 0.3), ldf.Observable(f"x < {edge}", value), tolerance=1e-6
    )
    assert result.converged
    assert (
        abs(result.phi - (value * math.log(value / mean) - value + mean)) <= result.error_estimate
    )


def test_an_estimate_that_a_finer_level_contradicts_is_trusted_less(monkeypatch):
    honest, seen = sources.SOURCES["time"].estimate, []

    def too_low(stage, branch):
        found = honest(stage, branch)
        return replace(found, phi=found.phi * 1e-4, history=1.0 * (len(seen) < 1) + 0 * found.phi)

    def watched(stage, distrust, *rest):
        errors = estimate(stage, distrust, *rest)
        seen.append(errors)
        return errors

    estimate = loop.estimate
    monkeypatch.setattr(sources.SOURCES["time"], "estimate", too_low)
    monkeypatch.setattr(loop, "estimate", watched)
    coarse = ldf.Discretization(time_intervals=2, time_degree=2, mesh_size=1 / 16)
    result = ldf.solve(line(ldf.SSEP, 0.1, 0.9), WAVE, tolerance=1e-5, discretization=coarse)
    assert result.error_estimate > 5 * seen[-1][0].total / seen[-1][0].distrust


@pytest.mark.parallel
def test_max_seconds_gives_the_best_so_far_with_an_estimate_that_covers_it():
    case, _, _ = HARD_CASES["slower_wall"]
    result = case.solve(max_seconds=1.5)
    assert not result.converged and "max_seconds" in result.reason
    assert result.search == "unfinished"
    assert abs(result.phi - case.phi) <= result.error_estimate


def test_the_command_ends_with_status_3_and_stores_what_it_has(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(f'{LINE}[target]\nprofile = "0.5"\n[solver]\nmax_seconds = 1e-6\n')
    run = in_process("solve", case, "--json", "--no-plots", "--out", tmp_path / "out")
    numbers = json.loads(run.stdout)
    assert run.returncode == 3 and not numbers["converged"]
    assert abs(numbers["phi"] - ldf.exact.ssep("0.5", 0.1, 0.9)) <= numbers["error_estimate"]
    assert ldf.load(tmp_path / "out").reason == numbers["reason"]


def test_a_failure_on_a_later_level_leaves_the_earlier_result(monkeypatch):
    def fail(*_):
        raise SolverError("a linear solve failed")

    monkeypatch.setattr(loop, "advance", fail)
    result = ldf.solve(line(ldf.SSEP, 0.1, 0.9), "0.5", tolerance=1e-8)
    assert not result.converged and "a linear solve failed" in result.reason
    assert abs(result.phi - ldf.exact.ssep("0.5", 0.1, 0.9)) <= result.error_estimate


def test_the_result_says_how_the_search_went(monkeypatch, tmp_path):
    system, target = line(QUADRATIC, -1, 1), "rho_bar + 0.5*sin(pi*x)"
    assert ldf.solve(line(ldf.SSEP, 0.1, 0.9), WAVE).search == "needless"
    assert ldf.solve(system, target).search == "done"
    assert ldf.solve(system, target, search=False).search == "off"

    def fail(*_):
        raise SolverError("SLEPc found 0 of 2 modes")

    monkeypatch.setattr(search, "slow_patterns", fail)
    ldf.solve(system, target).save(tmp_path)
    stored = ldf.load(tmp_path)
    assert (stored.search, stored.converged) == ("unfinished", False)
