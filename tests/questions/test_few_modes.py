"""Histories restricted to a few modes, or to another basis."""

import numpy as np
import pytest
from few_mode_reference import restricted_phi, ssep_mode
from numpy.polynomial import Legendre

import ldf_fem as ldf

LEFT, RIGHT = 0.9, 0.2
AMPLITUDES = [-0.256, -0.214]


@pytest.fixture(scope="module")
def chain():
    return ldf.System(ldf.SSEP, ldf.interval(), {"left": LEFT, "right": RIGHT})


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.parallel), 15])
def test_restricted_phi_agrees_with_another_minimiser(chain, count):
    result = ldf.solve(chain, ldf.ModeSum(AMPLITUDES), modes=count, tolerance=1e-7)
    shapes = [ssep_mode(number, LEFT, RIGHT) for number in range(1, count + 1)]
    assert result.converged
    assert result.phi == pytest.approx(restricted_phi(shapes, AMPLITUDES, LEFT, RIGHT), rel=2e-7)
    assert result.mode_correction == pytest.approx(0, abs=1e-9)
    assert result.amplitudes(0) == pytest.approx(np.pad(AMPLITUDES, (0, count - 2)), abs=1e-8)


def test_plane_waves_serve_as_a_basis(chain):
    waves, x = [f"sin({n}*pi*x)" for n in (1, 2, 3)], np.linspace(0, 1, 200)
    target = "rho_bar - 0.3*sin(pi*x) - 0.2*sin(2*pi*x)"
    result = ldf.solve(chain, target, modes=waves, tolerance=1e-6)
    shapes = [Legendre.fit(x, np.sin(n * np.pi * x), 30) for n in (1, 2, 3)]
    assert result.phi == pytest.approx(restricted_phi(shapes, [-0.3, -0.2], LEFT, RIGHT), rel=1e-6)


def test_content_beyond_the_modes_is_added_in_local_equilibrium(chain):
    target = ldf.ModeSum([-0.15, -0.1, 0, 0, 0.03])
    result = ldf.solve(chain, target, modes=2, tolerance=1e-6)
    kept = ldf.ModeSum(result.amplitudes(0))
    shapes = [ssep_mode(number, LEFT, RIGHT) for number in (1, 2)]
    phi_M = restricted_phi(shapes, kept.amplitudes, LEFT, RIGHT)
    correction = ldf.local_equilibrium(chain, target) - ldf.local_equilibrium(chain, kept)
    assert result.phi - result.mode_correction == pytest.approx(phi_M, rel=2e-6)
    assert result.mode_correction == pytest.approx(correction, rel=1e-4)


@pytest.mark.parametrize(
    ("target", "modes", "cause"),
    [
        ("rho_bar + 0.05", ["cos(pi*x)"], "must vanish at the reservoirs"),
        ("rho_bar + 0.05", ["sin(pi*x)", "2*sin(pi*x)"], "linearly dependent"),
        ("0.001", 1, r"part in 1 mode\(s\) .* range"),
        (ldf.ModeSum([1.0]), 2, "range"),
        (ldf.Observable("1", 0.6), 2, "cannot be restricted"),
    ],
)
def test_what_cannot_be_restricted_is_refused(chain, target, modes, cause):
    with pytest.raises(ldf.InputError, match=cause):
        ldf.solve(chain, target, modes=modes)
