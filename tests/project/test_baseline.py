import back_and_forth
import baseline
import numpy as np
import pytest


def test_the_gradient_is_exact():
    scheme = baseline.Scheme(cells=6, steps=5)
    history = scheme.reversed_relaxation()
    change = 1e-6 * np.random.default_rng(0).standard_normal(history.shape)
    difference = scheme.action(history + change)[0] - scheme.action(history - change)[0]
    assert np.vdot(scheme.action(history)[1], change) == pytest.approx(difference / 2, rel=1e-7)


def test_a_coarse_grid_falls_short_by_its_known_error():
    phi, _, _ = baseline.run(cells=16, steps=30, accuracy=1e-4)
    assert 1 - phi / 0.04654576 == pytest.approx(1.2e-3, abs=1e-4)


def test_the_back_and_forth_iteration_converges_at_second_order():
    coarse, middle, fine = (back_and_forth.run(n, n, 1e-8)[0] for n in (30, 60, 120))
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, abs=0.7)
    assert fine == pytest.approx(back_and_forth.EXACT, rel=5e-5)
