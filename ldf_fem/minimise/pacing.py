"""Slowing a history down to fill a longer horizon.

Along an optimal history H = kinetic − idling is constant, and it vanishes if time is unlimited.
Given more time, the same path is therefore walked at the speed √(idling + H) for a smaller H: as
before where standing still is dear, and far slower where it is free, as for a domain wall. Newton's
method would need hundreds of steps to find that out.
"""

import numpy as np
from scipy.optimize import brentq

from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.results.series import Guess


def former_ages(guess: Guess, grid: TimeGrid) -> np.ndarray:
    """For each slice of a grid, the age at which the guess has the profile that suits it."""
    old = guess.remainder.grid
    if grid.horizon <= old.horizon or guess.kinetic is None or grid.start:
        return grid.ages
    # At the far end standing still is free, so all the motion there is haste: the unit of H.
    last = slice(-old.degree, None)
    haste = (
        abs(np.average(guess.kinetic[last], weights=old.weights[last]))
        + 1e-14 * guess.kinetic.max()
    )
    idling = np.maximum(guess.kinetic / (haste or 1e-300) - 1, 0)

    def durations(log_haste: float) -> np.ndarray:
        return old.weights * np.sqrt(1 + -np.expm1(log_haste) / (idling + np.exp(log_haste)))

    def surplus(log_haste: float) -> float:
        return durations(log_haste).sum() - grid.horizon

    # Time that is left over is spent at the far end.
    slowed = durations(brentq(surplus, -60, 0) if surplus(-60) > 0 else -60)
    return np.interp(grid.ages, np.append(0, slowed.cumsum()), np.append(0, old.weights.cumsum()))
