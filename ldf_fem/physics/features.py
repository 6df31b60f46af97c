"""Several profiles as one shape, and points that miss none of its features."""

from typing import Protocol

import numpy as np

from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.profiles import Interval
from ldf_fem.quadrature.adaptive import Rule, adapted_rule
from ldf_fem.quadrature.on_data import data_rule
from ldf_fem.quadrature.overlay import DataCells

_UNLIKE = 0.7548776662  # between the parts' sizes, so that their jumps don't cancel


class Shape(Protocol):
    """A function of position and ρ̄, as `Profile` is."""

    label: str
    follows_steady_state: bool
    data_cells: DataCells | None

    def values(self, x: np.ndarray, rho_bar: np.ndarray) -> np.ndarray: ...

    def bounds(self, low: np.ndarray, high: np.ndarray, rho_bar: Interval) -> Interval | None: ...


class Features:
    """A shape that jumps wherever a profile or a weight does. Not collective.

    Args:
        density: A typical one, to whose size the weight is brought whatever its units.
    """

    def __init__(
        self, mesh: SimplexMesh, profile: Shape | None, weight: Shape | None, density: float
    ) -> None:
        self._mesh, self._density, size = mesh, density, 1.0
        if weight:
            x = Nodes(mesh, 2).gauss_points.x
            size = np.abs(weight.values(x, np.zeros(len(x)))).max() or 1.0
        factor = _UNLIKE * (abs(density) or 1.0) / size
        self._parts = [(f, part) for f, part in ((1.0, profile), (factor, weight)) if part]
        varying = [part for _, part in self._parts if not getattr(part, "is_constant", False)]
        self.label = varying[0].label if varying else "the profile"
        self.follows_steady_state = bool(profile and profile.follows_steady_state)
        self.data_cells = varying[0].data_cells if len(varying) == 1 else None

    def values(self, x: np.ndarray, rho_bar: np.ndarray) -> np.ndarray:
        return sum((f * part.values(x, rho_bar) for f, part in self._parts), np.zeros(len(x)))

    def bounds(self, low: np.ndarray, high: np.ndarray, rho_bar: Interval) -> Interval | None:
        lower = upper = np.zeros(len(low))
        for factor, part in self._parts:
            if (bounds := part.bounds(low, high, rho_bar)) is None:
                return None
            lower, upper = lower + factor * bounds[0], upper + factor * bounds[1]
        return lower, upper

    def survey(self, tolerance: float = 1e-2) -> Rule:
        """A rule with points in every feature, however narrow; the typical density stands for ρ̄."""

        def integrand(cells: np.ndarray, points: np.ndarray, x: np.ndarray) -> np.ndarray:
            return self.values(x, np.full(len(x), self._density))[None]

        def enclosure(cells: np.ndarray, low: np.ndarray, high: np.ndarray) -> Interval | None:
            return self.bounds(low, high, (np.full(len(low), self._density),) * 2)

        mesh, cells, rules = self._mesh, np.arange(len(self._mesh.cells)), []
        if self.data_cells:
            rules = [data_rule(mesh, cells, self.data_cells, integrand, 1, tolerance, np.zeros(1))]
            cells = np.setdiff1d(cells, rules[0].cells)
        rest = adapted_rule(
            mesh, cells, integrand, degree=6, tolerance=tolerance, enclosure=enclosure
        )
        return Rule.joined([*rules, rest])
