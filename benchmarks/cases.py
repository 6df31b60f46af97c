"""Problems with known φ, shared by the tests and the benchmarks.

The 1d values come from closed forms. That of `square`, the paper's 2d system, is the limit of
both the paper's five-point scheme and elements of high degree.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import ldf_fem as ldf

QUADRATIC = ldf.Model(D=1, sigma="1 + rho^2")
L_SHAPE = [[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]


class Case(NamedTuple):
    system: Callable[[], ldf.System]
    target: str | ldf.Observable
    phi: float

    def solve(self, **options):
        return ldf.solve(self.system(), self.target, **options)


def line(model, left, right, **options):
    return ldf.System(model, ldf.interval(**options), {"left": left, "right": right})


def paper_square(**options):
    square = ldf.rectangle([[-0.5, 0.5], [-0.5, 0.5]], **options)
    return ldf.System(ldf.SSEP, square, {"all": "0.25*sin(3*atan2(y, x)) + 0.55 + 0.5*y"})


def _on_line(model, left, right, target, phi):
    return Case(lambda: line(model, left, right), target, phi)


_TWO_LOBES = "rho_bar + {}*sin(2*pi*x)"
CASES = {
    "two_waves": _on_line(
        ldf.SSEP, 0.1, 0.9, _TWO_LOBES.format(0.3) + " + 0.1*sin(pi*x)", 0.125263660753
    ),
    "large_wave": _on_line(ldf.SSEP, 0.1, 0.9, _TWO_LOBES.format(0.555), 0.377134522210),
    "boundary_layers": _on_line(ldf.SSEP, 0.01, 0.99, _TWO_LOBES.format(0.6), 0.551681727804),
    "touching_zero": _on_line(ldf.SSEP, 0.2, 0.8, "rho_bar*cos(pi*x)^2", 0.268589999688),
    "hot_spot": _on_line(ldf.KMP, 1, 10, "rho_bar + 30*sin(pi*x)^4", 0.829428618598),
    "cold_spot": _on_line(ldf.KMP, 1, 3, "rho_bar*(1 - 0.95*sin(pi*x)^2)", 0.489886329093),
    "square": Case(
        paper_square,
        "rho_bar + 0.15*cos(pi*x)*cos(pi*y) - 0.25*cos(pi*x)*sin(2*pi*y)",
        0.04654576,
    ),
    "flat": _on_line(ldf.SSEP, 0.2, 0.8, "0.5", 0.069994094885),
    "step": _on_line(ldf.SSEP, 0.2, 0.8, "where(x < 0.5, 0.8, 0.2)", 0.470056878563),
    "one_minimum": _on_line(QUADRATIC, -3, 3, _TWO_LOBES.format(2), 0.930530500),
    "twin_minima": _on_line(QUADRATIC, -3, 3, _TWO_LOBES.format(4), 3.887298888),
    "tilted_minima": _on_line(
        QUADRATIC, -3, 3, _TWO_LOBES.format(4) + " + 0.02*sin(pi*x)", 3.875249385
    ),
    "opposing_field": _on_line(
        ldf.SSEP.with_field(-2), 0.2, 0.8, "rho_bar + 0.2*sin(pi*x)", 0.05489325
    ),
    "driving_field": _on_line(
        ldf.SSEP.with_field(5), 0.2, 0.8, "rho_bar + 0.2*sin(pi*x)", 0.03703775
    ),
}
_DRIVEN_WAVE = "0.5 + 0.25*sin(2*pi*x)"
_SKEWED = "{}*(2*x - 1) + {}*sin(2*pi*x) + {}*sin(pi*x)"
# Histories that linger or are steep: each with its tolerance, and its minima after the lowest.
HARD_CASES = {
    "slow_wall": (
        _on_line(ldf.SSEP.with_field(25), 0.2, 0.8, _DRIVEN_WAVE, 0.308968097),
        1e-4,
        [0.308968097],
    ),
    "reversed_slope": (
        _on_line(ldf.SSEP.with_field(14.4), 0.14, 0.86, "0.51 + 0.29*cos(pi*x)", 0.515118448),
        1e-4,
        [],
    ),
    "slower_wall": (
        _on_line(ldf.SSEP.with_field(40), 0.2, 0.8, _DRIVEN_WAVE, 0.293582435),
        1e-4,
        [0.293582435],
    ),
    "melted_wall": (_on_line(ldf.SSEP.with_field(60), 0.2, 0.8, "0.5", 0.187588555), 1e-4, []),
    "full_to_empty": (_on_line(ldf.SSEP, 1, 0, "0.5", math.log(math.pi / 2)), 1e-3, []),
    "absorbing": (_on_line(ldf.SSEP, 0.8, 0, "0.4", 0.221654), 1e-3, []),
    "steep_step": (
        _on_line(QUADRATIC, -6, 2.89, _SKEWED.format(0.3, 3.36, 1.81), 5.303299067),
        1e-4,
        [],
    ),
    "rival_steps": (
        _on_line(QUADRATIC, -5.67, 5.87, _SKEWED.format(-0.56, 4.11, 0.13), 9.348165693),
        1e-4,
        [9.755712209],
    ),
    "hot_mass": (_on_line(ldf.KMP, 0.333, 0.776, ldf.Observable(1, 2.924), 2.130568593), 1e-4, []),
}

# The smallest case file, without its target and with it.
LINE = """
[model]
name = "ssep"
[domain]
shape = "interval"
[reservoirs]
left = 0.1
right = 0.9
"""
WAVE = _TWO_LOBES.format(0.2)
WAVE_ON_LINE = f'{LINE}[target]\nprofile = "{WAVE}"\n'
TIGHT = "[solver]\ntolerance = 1e-8\n"


def legendre(generating_function, bias):
    """The value that a bias gives, and the rate function there. Their errors go together."""
    step = 1e-5 * abs(bias)
    value = (generating_function(bias + step) - generating_function(bias - step)) / (2 * step)
    return value, bias * value - generating_function(bias)
