"""Generating functions over a finite time, for the tests and the benchmarks."""

import numpy as np
from scipy.integrate import quad
from scipy.special import erfc


def _integral(function, low, high, **options):
    return quad(function, low, high, epsabs=1e-14, epsrel=1e-13, limit=200, **options)[0]


def on_the_line(omega):
    return _integral(lambda k: np.log1p(omega * np.exp(-k * k)), 0, 10) * 2 / np.pi


def annealed_step(name, bias, a, b):
    """What crosses a step on the whole line in a unit of time (Derrida and Gerschenfeld)."""
    if name == "kmp":
        return -on_the_line(-bias * (a - b) - bias**2 * a * b)
    return on_the_line(a * (1 - b) * np.expm1(bias) + b * (1 - a) * np.expm1(-bias))


def quenched_free_step(bias, a, b):
    def density(z):
        return a * np.log1p(np.expm1(bias) * erfc(z) / 2) + b * np.log1p(
            np.expm1(-bias) * erfc(z) / 2
        )

    return 2 * _integral(density, 0, 10)


def free_mass(bias, a, b, level, duration, is_annealed):
    """Free particles' mass on [0, 1], from a flat start: survivors, and Poisson's newcomers."""
    n = np.arange(1, 20 / np.sqrt(duration) + 20, 2)
    amplitudes = 4 / (np.pi * n) * np.exp(-((np.pi * n) ** 2) * duration)
    survivors = amplitudes @ (2 / (np.pi * n))
    newcomers = (a + b) / 2 * (1 - survivors) * np.expm1(bias)
    if is_annealed:
        return newcomers + level * survivors * np.expm1(bias)

    def own(x):
        return np.log1p(np.expm1(bias) * amplitudes @ np.sin(np.pi * n * x))

    return newcomers + 2 * level * _integral(own, 0, 0.5, points=[min(8 * np.sqrt(duration), 0.4)])
