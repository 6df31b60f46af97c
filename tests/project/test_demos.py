"""Each demo's numbers, against closed forms and independent minimisations."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from finite_times import annealed_step
from launch import in_process
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

import ldf_fem as ldf

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    return importlib.import_module


@pytest.fixture
def numbers_of(load, tmp_path):
    def run(name, *arguments):
        return load("figures").publish(lambda: load(name).demo(*arguments), name, tmp_path)

    return run


def solved(case, folder):
    done = in_process("solve", DEMOS / case, "--out", folder, "--json", "--no-plots")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_ssep_history(numbers_of, tmp_path):
    numbers = numbers_of("ssep_history")
    assert numbers["phi"] == pytest.approx(0.25892, abs=5e-6)
    assert numbers["phi"] == pytest.approx(numbers["exact phi"], rel=1e-7)
    assert numbers["largest error in the history"] < 1e-4
    assert (tmp_path / "ssep_history.png").exists()


def test_few_modes_1d(numbers_of):
    numbers = numbers_of("few_modes_1d", [2, 3, 5, 15])
    errors = [numbers[f"error of {count} modes"] for count in (2, 3, 5, 15)]
    # From few_mode_reference.py and the closed form.
    assert errors == pytest.approx([1.73527e-2, 3.4357e-3, 4.564e-4, 3.75e-5], abs=3e-7)
    assert numbers["error of local equilibrium"] == pytest.approx(-0.162, abs=5e-4)
    assert numbers["error of the Gaussian"] == pytest.approx(0.045, abs=5e-4)


def test_few_modes_2d(numbers_of):
    numbers = numbers_of("few_modes_2d", [2, 4, 14], 1e-4)
    restricted = [numbers[f"phi of {count} modes"] for count in (2, 4, 14)]
    assert restricted[0] > restricted[1] > restricted[2] > numbers["phi"] * (1 - 1e-4)
    assert numbers["fewest against most modes"] == pytest.approx(2e-3, abs=5e-4)  # the paper's


def test_kmp_local_equilibrium(numbers_of):
    numbers = numbers_of("kmp_local_equilibrium")
    assert numbers["difference in phi"] == pytest.approx(0.01781, abs=5e-6)
    assert numbers["difference in local equilibrium"] == pytest.approx(0.01750, abs=5e-6)


def test_free_particles_2d(numbers_of):
    numbers = numbers_of("free_particles_2d")
    assert numbers["phi"] == pytest.approx(numbers["exact phi"], rel=1e-6)
    assert numbers["largest error in the action"] < 1e-5
    assert numbers["largest error in ρ at t = -0.02"] < 1e-3


def test_kink(numbers_of):
    minima = list(numbers_of("kink", [0.02]).values())
    assert minima == pytest.approx([3.875249385, 3.898550210], rel=1e-4)


def test_three_terminals(numbers_of):
    numbers = numbers_of("three_terminals", [1])
    assert numbers["free particles at 1"] == pytest.approx(0, abs=1e-6)
    assert numbers["SSEP at 1"] < -0.01


def test_transition(numbers_of):
    numbers = numbers_of("transition", 3)
    assert numbers["threshold"] == pytest.approx(np.sqrt(25 - np.pi**2) - 5, rel=1e-3)
    assert numbers["mu at -3"] == pytest.approx(-4.5062831274, rel=1e-4)


def test_step(numbers_of):
    numbers = numbers_of("step", 2)
    exact = -minimize_scalar(lambda bias: annealed_step("ssep", bias, 0.8, 0.2) - bias).fun
    assert numbers["quenched I(1)"] > numbers["annealed I(1)"] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("case", "reservoirs"), [("current", (0.85, 0.15)), ("inclusion", (0.8, 0.2))]
)
def test_two_contacts_have_the_lines_statistics(case, reservoirs, tmp_path):
    numbers = solved(f"{case}.toml", tmp_path)
    conductance = numbers["observable_mean"] / np.subtract(*reservoirs)
    exact = conductance * ldf.exact.ssep_current(numbers["slope"], *reservoirs)
    assert numbers["generating_function"] == pytest.approx(exact, rel=1e-4)


def test_a_void_is_dearer_in_a_short_time_than_in_equilibrium(tmp_path):
    assert 1.05 < solved("void.toml", tmp_path)["phi"] / (0.16 * np.pi * np.log(2)) < 1.2


def test_observable(load, tmp_path):
    phi = solved("observable.toml", tmp_path)["phi"]
    profile, sample = ldf.load(tmp_path).density(0), load("figures").sample
    x, weights = np.polynomial.legendre.leggauss(100)
    assert weights @ sample(profile, (x + 1) / 2) / 2 == pytest.approx(0.7, rel=1e-4)
    assert phi == pytest.approx(ldf.exact.ssep(lambda x: sample(profile, x[0]), 0.1, 0.9), rel=1e-3)


def test_field(tmp_path):
    assert solved("field.toml", tmp_path)["phi"] == pytest.approx(0.03703775, rel=1e-6)


def test_box(tmp_path):
    points, weights = np.polynomial.legendre.leggauss(20)
    x, y, z = np.meshgrid(*3 * [(points + 1) / 2])
    h = 1 + np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)
    expected = (1 + x) * (xlogy(h, h) - h + 1) @ weights @ weights @ weights / 8
    assert solved("box.toml", tmp_path)["phi"] == pytest.approx(expected, rel=1e-3)


def test_reproduce_lists_every_script(load):
    scripts = {path.stem for path in DEMOS.glob("*.py")} - {"figures", "reproduce"}
    assert set(load("reproduce").SCRIPTS) == scripts
