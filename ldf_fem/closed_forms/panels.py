"""Piecewise polynomials on [0, 1], held as values at each panel's Gauss points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from ldf_fem.errors import SolverError

ORDER = 12
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_TO_INTEGRAL = -legendre.legint(_TO_LEGENDRE, lbnd=1) / 2

INTEGRAL_TO_END = legendre.legvander(_NODES, ORDER) @ _TO_INTEGRAL
"""Takes values on a panel of width one to their integrals from each point to the right edge."""

_SAMPLES = 16384  # a feature narrower than their spacing can go unseen
_NARROWEST = 1e-15
_MOST_PANELS = 20_000


@dataclass(frozen=True)
class Panels:
    """A partition of [0, 1]. Values on it are arrays indexed by panel and Gauss point."""

    edges: np.ndarray

    @cached_property
    def widths(self) -> np.ndarray:
        """The width of each panel."""
        return np.diff(self.edges)

    @cached_property
    def points(self) -> np.ndarray:
        """The Gauss points."""
        return self.edges[:-1, None] + np.outer(self.widths, (_NODES + 1) / 2)

    @cached_property
    def weights(self) -> np.ndarray:
        """The Gauss weights."""
        return np.outer(self.widths, _WEIGHTS / 2)

    def with_edges(self, edges: np.ndarray) -> Self:
        """The partition with these edges added."""
        return type(self)(np.union1d(self.edges, edges))

    def cuts(self, marked: np.ndarray, *fractions: float) -> np.ndarray:
        """The points at these fractions of the way across each marked panel."""
        return (self.edges[:-1] + np.outer(fractions, self.widths))[:, marked].ravel()

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """The size of the last two Legendre coefficients on each panel."""
        return abs(values @ _TO_LEGENDRE[-2:].T).sum(axis=1)

    def interpolate(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The polynomial through the values, at x."""
        return self._sum_series(values @ _TO_LEGENDRE.T, x)

    def integral_to_end(self, values: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """The integral of the values up to 1, from x or else from each Gauss point."""
        totals = (self.weights * values).sum(axis=1)
        beyond = np.r_[totals[:0:-1].cumsum()[::-1], 0]
        scaled = values * self.widths[:, None]
        if x is None:
            return beyond[:, None] + scaled @ INTEGRAL_TO_END.T
        series = scaled @ _TO_INTEGRAL.T
        series[:, 0] += beyond
        return self._sum_series(series, x)

    def _sum_series(self, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        panel = self.edges[1:-1].searchsorted(x, side="right")
        local = 2 * (x - self.edges[panel]) / self.widths[panel] - 1
        return legendre.legval(local, series.T[:, panel], tensor=False)


def resolve(function: Callable[[np.ndarray], np.ndarray], panels: Panels, error: float) -> Panels:
    """Halve panels until each holds the function's integral to within `error`.

    Jumps and kinks need no special care: the halving closes in on them.
    """
    unsure = np.ones(panels.widths.size, dtype=bool)
    while unsure.any():
        if panels.widths.size > _MOST_PANELS:
            raise SolverError("the profile is too rough or too noisy for the exact solution")
        low, high, widths = (
            v[unsure] for v in (panels.edges[:-1], panels.edges[1:], panels.widths)
        )
        local = np.linspace(-1, 1, max(2 * ORDER, int(_SAMPLES * widths.max())))
        # Stay just inside each panel, so that a jump on an edge costs nothing.
        x = np.linspace(np.nextafter(low, 1), np.nextafter(high, 0), local.size, axis=1)
        series = function(panels.points[unsure]) @ _TO_LEGENDRE.T
        misfit = abs(series @ legendre.legvander(local, ORDER - 1).T - function(x)).max(axis=1)
        unsure[unsure] = (misfit * widths > error) & (widths > _NARROWEST)
        panels, unsure = panels.with_edges(panels.cuts(unsure, 1 / 2)), unsure.repeat(1 + unsure)
    return panels
