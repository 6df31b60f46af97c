"""Biases at which the generating function is infinite, and currents that cannot flow.

If the range has no bound and σ grows fast, f′(∞) is finite: one more particle in a huge lump has
a fixed price. A bias that pays more than that, for taking it from one place to another, gains
without limit. No descent need notice, since the ordinary history may still be a local minimum.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ldf_fem.errors import InputError
from ldf_fem.mesh.space import Nodes
from ldf_fem.parallel import Layout, shared_failure
from ldf_fem.physics.system import System
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.start import QuantityFromStart

_DEGREE, _CELLS_ON_A_LINE = {1: 6, 2: 4, 3: 3}, 256


def require_finite(system: System, question: QuantityQuestion) -> None:
    """Refuse a bias or a value for which the answer is infinite. Collective."""
    nodes, (value, bias, _) = _nodes(system), question.demand
    sides = [side for side in (0, 1) if bias and system.farthest_potential(side) < np.inf]
    steady = _steady(system, nodes) if sides else np.empty(0)
    with shared_failure(system.comm):
        if value is not None and question.frame.weights:
            _require_possible(system, question, nodes, value)
        for lump in (_Lump(system, question, nodes, steady, side) for side in sides):
            if bias and lump.gains(bias):
                low, high = 0.0, bias
                for _ in range(25):
                    middle = (low + high) / 2
                    low, high = (low, middle) if lump.gains(middle) else (middle, high)
                is_joint = isinstance(question.words.get("current", {}).get("bias"), dict)
                limit = f"{high:.6g} times these biases" if is_joint else f"a bias of {high:.6g}"
                raise InputError(
                    f"the generating function is infinite at and beyond {limit}, where the tail "
                    "of the distribution is exponential. Give a smaller bias, or a value"
                )


def natural_bias(system: System, question: QuantityQuestion) -> float:
    """About the bias at which the response ceases to be linear. Collective."""
    model, frame = system.model, question.frame
    steady = _steady(system, _nodes(system)) if np.isinf(model.range).any() else np.empty(0)
    rho = np.clip(np.concatenate([system.span, frame.densities, steady]), *model.inner_range)
    room = np.minimum(np.abs(rho[:, None] - model.range).min(axis=1), np.abs(rho).max() or 1.0)
    potential = np.min(2 * model.diffusivity(rho) / model.mobility(rho) * room)
    with shared_failure(system.comm):
        weight = question.weight
        inside = weight.values(_nodes(system).gauss_points.x) if weight else np.empty(0)
    return float(
        min(potential, 1e3 / np.ptp([0, *rho]).clip(1e-300))
        / (np.ptp([0, *frame.weights.values(), *inside]) or 1.0)
    )


def _nodes(system: System) -> Nodes:
    domain, size = system.domain, system.domain.mesh().extent / _CELLS_ON_A_LINE
    return Nodes(
        domain.mesh(size) if domain.dimension == 1 else domain.mesh(), _DEGREE[domain.dimension]
    )


def _steady(system: System, nodes: Nodes) -> np.ndarray:
    """[node] ρ̄. Collective."""
    layout = Layout.split(system.comm, system.comm.size)
    return system.steady_state(nodes.mesh, nodes.degree, layout).nodal


def _require_possible(
    system: System, question: QuantityQuestion, nodes: Nodes, value: float
) -> None:
    """An empty reservoir gives nothing, and a full one takes nothing."""
    weights, (low, high) = question.frame.weights, system.model.range
    held, densities = system.reservoirs.held_nodes(nodes), system.reservoirs.at_nodes(nodes)
    givers = [weights[name] for name, at in held.items() if np.any(densities[at] > low)]
    takers = [weights[name] for name, at in held.items() if np.any(densities[at] < high)]
    inside = [0.0, 1.0][: (not question.frame.is_steady) + bool(question.weight)]
    gains = [taker - giver for giver in givers + inside for taker in takers + inside]
    for sign, word in ((1, "negative"), (-1, "positive")):
        if sign * value >= 0 and not any(sign * gain > 0 for gain in gains):
            edge = ". At 0 itself the slope of I is infinite: give a value near it" * (value == 0)
            raise InputError(
                f"the current cannot reach {value:g}: an empty reservoir gives nothing and a full "
                f"one takes nothing, so it is strictly {word}{edge}"
            )


class _Lump:
    """A huge lump of particles (side 1) or of holes (0), on its cheapest way between nodes."""

    def __init__(
        self,
        system: System,
        question: QuantityQuestion,
        nodes: Nodes,
        steady: np.ndarray,
        side: int,
    ) -> None:
        self._sign, frame, reservoirs = 2 * side - 1, question.frame, system.reservoirs
        self._price = self._price_from(system, side, reservoirs.at_nodes(nodes))
        self._held = reservoirs.weights_at_nodes(nodes, frame.weights)
        self._inside = question.weight.values(nodes.x) if question.weight else np.zeros(nodes.count)
        self._counts_start, self._ends_inside = bool(frame.weights), not frame.is_steady

        pairs = np.array([*itertools.permutations(range(nodes.of_cell.shape[1]), 2)])
        self._tails, self._heads = np.unique(nodes.of_cell[:, pairs].reshape(-1, 2), axis=0).T
        x = nodes.x[self._tails], nodes.x[self._heads]
        push = (system.medium.field_at((x[0] + x[1]) / 2) * (x[1] - x[0])).sum(axis=1)
        self._work = np.maximum(-self._sign * push, 0)
        copies = np.flatnonzero(nodes.masters != np.arange(nodes.count))
        twins = np.array([copies, nodes.masters[copies]])
        self._tails, self._heads = np.hstack([[self._tails, self._heads], twins, twins[::-1]])
        self._work = np.append(self._work, np.zeros(twins.size))

        # With no steady current, the free energy is the whole price of gathering a lump anywhere.
        at_rest = self._price_from(system, side, steady)
        drops = at_rest[self._tails[: len(push)]] - at_rest[self._heads[: len(push)]]
        is_still = np.abs(drops - self._sign * push).max() <= 1e-3 * np.abs(drops).max()
        self._at_start = np.full(nodes.count, np.inf)
        start = question.start if isinstance(question, QuantityFromStart) else None
        if frame.has_past:
            self._at_start = at_rest if is_still else self._carried(self._price)
        elif start and start.is_free and start.profile:
            self._at_start = self._price_from(system, side, start.profile.values(nodes.x, steady))

    def gains(self, bias: float) -> bool:
        rate = self._sign * bias
        sources = np.fmin(
            self._price + rate * self._held,
            self._at_start + rate * self._inside * self._counts_start,
        )
        sinks = np.fmax(rate * self._held, rate * self._inside if self._ends_inside else np.nan)
        return bool(np.any(self._carried(sources) <= sinks + 1e-12 * abs(rate)))

    def _carried(self, prices: np.ndarray) -> np.ndarray:
        """[node] the least price, with the work against the field on the way there."""
        sources, count = np.flatnonzero(np.isfinite(prices)), len(prices)
        least = prices[sources].min(initial=0)
        steps = np.concatenate([self._work, prices[sources] - least]) + 1e-300
        ends = np.append(self._tails, np.full(len(sources), count)), np.append(self._heads, sources)
        return (
            least + dijkstra(sparse.csr_array((steps, ends), (count + 1,) * 2), indices=count)[:-1]
        )

    def _price_from(self, system: System, side: int, densities: np.ndarray) -> np.ndarray:
        prices = system.farthest_potential(side) - self._sign * system.potential(densities)
        return np.where(np.isnan(prices), np.inf, prices)
