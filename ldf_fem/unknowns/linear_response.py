"""A first guess at how a quantity and the ends answer to a bias."""

from typing import NamedTuple

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.unknowns.ends import Ends

_STEPS = 3  # implicit ones, which keep a density within its range


class LinearResponse(NamedTuple):
    """Rough after a start; otherwise that of local equilibrium.

    Attributes:
        potentials: [end, order in the bias, unknown].
        drift: The quantity's mean, less the given profiles' part.
        variance: Its variance.
        outside: The part of that which free ends don't account for.
    """

    potentials: np.ndarray
    drift: float
    variance: float
    outside: float

    @staticmethod
    def of(action: Action, ends: Ends, weight: np.ndarray) -> "LinearResponse":
        """`weight` has the moments of the final profile's. Collective."""
        state, equilibrium, (final, *start) = action.state, action.equilibrium, ends.each
        potentials, squares = np.zeros((len(ends.each), 2, len(weight))), final.integral(final.w**2)
        if not start:
            return LinearResponse(potentials, 0.0, squares / equilibrium.curvature or 1.0, 0.0)

        rate, rows = (
            _STEPS / action.grid.duration,
            np.array([start[0].deviation, state.mass.solve(weight)]),
        )
        for _ in range(_STEPS):
            rows = state.resolve(
                np.full(len(rows), rate), rate * state.mass.times(rows), drifts=False
            )
        if final.is_free:
            steady, (low, high) = state.assembler.restrict(state.nodal), state.model.range
            margin = 1e-3 * np.minimum(np.minimum(steady - low, high - steady), equilibrium.room)
            rho = np.clip(steady + rows[0], low + margin, high - margin)
            potentials[0, 0] = equilibrium.free_energy.potential(rho, steady)
        # What lasts of the weight cannot change, unless a free start supplies it uncounted.
        is_bound = bool(action.lift or not start[0].is_free)
        potentials[:, 1] = -rows[1] * is_bound, rows[1]

        drift, overlap = state.assembler.dot(rows, weight) * [1, is_bound]
        flow, noise = (action.lift.mean, action.lift.variance) if action.lift else (0.0, 0.0)
        variance = max(squares - overlap, 1e-6 * squares) / equilibrium.curvature
        outside = action.grid.duration * noise + variance * action.grid.is_open
        variance = variance * final.is_free + outside
        return LinearResponse(
            potentials, float(drift + action.grid.duration * flow), float(variance) or 1.0, outside
        )
