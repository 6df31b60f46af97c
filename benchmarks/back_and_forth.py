"""Chernykh and Stepanov's iteration for the annealed SSEP step, as papers use it.

The momentum is swept backward and the density forward, in turn, until they agree. It is given
every advantage that was found: second-order differences on cells that shrink toward the step,
Crank and Nicolson's rule on times that crowd toward both ends, LAPACK's tridiagonal solver, a
domain only as long as the accuracy needs, and Anderson's mixing in place of damping by hand.
"""

import time

import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.special import expit, logit, rel_entr

LEFT, RIGHT, BIAS = 0.8, 0.2, 1.0
EXACT = 0.4567402899
_MEMORY = 5


def run(cells, steps, accuracy):
    """The generating function, the seconds and the sweeps, with so many cells on each side."""
    began = time.perf_counter()
    reach = 2.7 * np.sqrt(-np.log10(accuracy))
    edges = reach * np.sinh(2.5 * np.linspace(-1, 1, 2 * cells + 1)) / np.sinh(2.5)
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    gaps = np.diff(np.r_[-reach, x, reach])
    lapses = np.diff(np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2)
    weight, given = BIAS * (x > 0), np.where(x < 0, LEFT, RIGHT)

    def slopes(values, ends):
        return np.diff(values, prepend=ends[0], append=ends[1]) / gaps

    def diffused(values, ends, lapse, source):
        """One step of ∂u = u″ + source; it gives the mean of the old values and the new."""
        links = lapse / 2 / gaps
        load = widths * (values + lapse / 2 * source)
        load[[0, -1]] += links[[0, -1]] * ends
        return dgtsv(-links[1:-1], widths + links[1:] + links[:-1], -links[1:-1], load)[3]

    def on_edges(rho):
        return np.r_[LEFT, (rho[1:] + rho[:-1]) / 2, RIGHT]

    def sweep(state):
        """From the momentum and the density at the middle of each step to better ones."""
        momenta, densities = state = state.reshape(2, steps, -1).copy()
        now = weight
        for k in range(steps - 1, -1, -1):
            work = (1 - 2 * on_edges(densities[k])) * slopes(momenta[k], (0, BIAS)) ** 2 * gaps
            momenta[k] = diffused(now, (0, BIAS), lapses[k], (work[1:] + work[:-1]) / 2 / widths)
            now = 2 * momenta[k] - now
        now = expit(logit(given) + now - weight)
        value = -widths @ (rel_entr(now, given) + rel_entr(1 - now, 1 - given))
        for k in range(steps):
            rho, force = on_edges(densities[k]), slopes(momenta[k], (0, BIAS))
            drift = 2 * rho * (1 - rho) * force
            densities[k] = diffused(now, (LEFT, RIGHT), lapses[k], -np.diff(drift) / widths)
            now = 2 * densities[k] - now
            flux = drift - slopes(densities[k], (LEFT, RIGHT))
            value += lapses[k] * (BIAS * flux[cells] - gaps @ (drift * force) / 2)
        return state.ravel(), value

    state, values = np.array([[weight] * steps, [given] * steps]).ravel(), [np.inf]
    images, misses = [], []
    while len(values) < 4 or np.ptp(values[-3:]) > accuracy * abs(values[-1]):
        image, value = sweep(state)
        images, misses = [*images[-_MEMORY:], image], [*misses[-_MEMORY:], image - state]
        mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1])[0]
        state = image - mix @ np.diff(images, axis=0)
        values.append(value)
    return values[-1], time.perf_counter() - began, len(values) - 1
