"""Starts for the search in a strong field, where a reservoir's density can invade the domain.

A sharp front then parts two phases, and moving it is cheap. Wherever it stops, the target can arise
from those phases at about the price of local equilibrium; so each cheap place may be a minimum.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import find_peaks
from scipy.special import expit

from ldf_fem.action.relaxation import relaxation
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.level import Level, Start

_LEAST_PECLET = 4.0  # below this, a front is as wide as the domain
_PLACES, _MOST_PLACES = np.linspace(0, 1, 41), 2
_PROMISING = 1.1  # of the known cost: moving the front is never free, but the estimate is rough


def invasions(level: Level, known: Branch) -> Iterator[Start]:
    """Histories in which a front goes to a place that promises less than is known. Collective."""
    state = level.action.state
    for name, held in state.reservoirs.held_nodes(state.nodes).items():
        if not len(held):
            continue
        front = _Front(level, name, float(state.nodal[held].mean()))
        if front.peclet > _LEAST_PECLET:
            prices = np.array([front.price(known, place) for place in _PLACES])
            places = find_peaks(-np.append(prices, np.inf), prominence=0.01 * prices.min())[0]
            for place in sorted(places, key=prices.__getitem__)[:_MOST_PLACES]:
                if prices[place] < _PROMISING * known.phi:
                    yield front.start(known, _PLACES[place])


class _Front:
    """Between a reservoir's density and ρ̄. Its place runs from 0 there to 1 at the others."""

    def __init__(self, level: Level, name: str, density: float) -> None:
        self._level, self._state = level, level.action.state
        state, model = self._state, self._state.model
        self._steady, self._jump = state.nodal, density - state.nodal
        self._depth = state.harmonic({its: float(its != name) for its in state.reservoirs.profiles})
        jump = self._jump[np.abs(self._jump).argmax()]
        between = np.clip(density - jump * np.array([0, 0.5, 1]), *model.inner_range)
        field = max(level.comm.allgather(np.max(state.field_strength, initial=0)))
        speed = field * abs(np.diff(model.mobility(between), 2)[0]) / (abs(jump) + 1e-300)
        self.peclet = float(speed * state.nodes.mesh.extent / model.diffusivity(between)[1])

    def price(self, known: Branch, place: float) -> float:
        """The final profile's free energy about the phases that the front leaves there."""
        state, rule = self._state, self._state.nodes.gauss_points
        final = self._steady + state.assembler.nodal(known.ends[0])
        profiles = rule.sampler @ np.column_stack([final, self._steady + self._invaded(place)])
        energy = self._level.action.equilibrium.free_energy
        density = energy.density(*np.clip(profiles, *state.model.inner_range).T)
        return self._level.comm.bcast(float(rule.weights @ density))

    def start(self, known: Branch, place: float) -> Start:
        """The front walks there at an even pace, and the target then arises quickly."""
        action, state, unknowns = self._level.action, self._state, self._level.unknowns
        ages, restrict = action.grid.ages[action.mine], state.assembler.restrict
        lapse = 1 / (state.slowest_rate * (1 + self.peclet / np.pi**2))
        span = action.grid.duration or action.grid.horizon
        pace = np.interp(ages, [min(2 * lapse, span / 4), span], [1, 0])
        way = np.linspace(0, place, 50)
        masses = np.cumsum([0, *np.abs(np.diff([*map(self._invaded, way)], axis=0)).sum(axis=1)])
        places = np.interp((0.02 + 0.98 * pace) * masses[-1], masses, way)
        slices = restrict(np.reshape([*map(self._invaded, places)], (len(ages), len(self._jump))))
        rest = np.vstack([known.ends[0] - restrict(self._invaded(place)), *known.ends[1:]])
        fading = np.exp(-action.grid.distances[action.mine] / lapse)
        slices += fading[:, None] * relaxation(action, rest)
        steady, (low, high) = restrict(self._steady), state.model.range
        slices = np.clip(slices, 0.98 * (low - steady), 0.98 * (high - steady))
        remainder, potentials = unknowns.remainder(known.descent.x)
        x = unknowns.from_remainder(remainder + slices - known.slices, potentials)
        return Start(x, 0 * known.psi, known.guess.floor, True, known.guess.bias or 0.0)

    def _invaded(self, place: float) -> np.ndarray:
        """[node] the deviation from ρ̄, which vanishes at the other reservoirs."""
        behind = expit(self.peclet * (place - self._depth)) - expit(self.peclet * (place - 1))
        return self._jump * behind / (1 - expit(self.peclet * (place - 1)))
