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
from ldf_fem.physics.features import Features
from ldf_fem.physics.system import System
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.start import QuantityFromStart
from ldf_fem.unknowns.end import Condition

_DEGREE, _CELLS_ON_A_LINE = {1: 6, 2: 4, 3: 3}, 256


def require_finite(system: System, question: QuantityQuestion) -> None:
    """Refuse a bias or a value for which the answer is infinite. Collective."""
    nodes, (value, bias, _) = _nodes(system), question.demand
    sides = [side for side in (0, 1) if bias and system.farthest_potential(side) < np.inf]
    steady = _steady(system, nodes) if sides else np.empty(0)
    with shared_failure(system.comm):
        if value is not None and question.frame.weights:
            _require_possible(system, question, nodes, value)
            _require_enough(system, question, nodes, value)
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


def _require_enough(system: System, question: QuantityQuestion, nodes: Nodes, value: float) -> None:
    """Empty reservoirs leave only the start's particles to move, and full ones its holes."""
    (low, high), bound, start = system.model.range, system.span[0], _start(question)
    if not (start and start.profile and system.span[1] == bound and bound in (low, high)):
        return
    rule = Features(nodes.mesh, start.profile, question.weight, bound).survey(1e-7)
    stock = start.profile.values(rule.x, np.full(len(rule.x), bound)) - bound
    if start.is_free:
        stock = np.where(stock == 0, 0, (high - low) * (1 if bound == low else -1))
    inside = question.weight.values(rule.x) if question.weight else np.zeros(len(rule.x))
    places = [*question.frame.weights.values(), inside.min(), inside.max()]
    gains = np.subtract.outer([min(places), max(places)], inside)
    least, most = np.sort(np.where(gains == 0, 0, stock) * gains @ rule.weights)
    if not least < value < most:
        raise InputError(
            f"the current cannot reach {value:g}: the reservoirs add nothing to what the start "
            f"holds, so it lies strictly between {least + 0:.6g} and {most + 0:.6g}"
        )


def _start(question: QuantityQuestion) -> Condition | None:
    return question.start if isinstance(question, QuantityFromStart) else None


class _Lump:
    """A huge lump of particles (side 1) or of holes (0), on its cheapest way between places.

    Those are the nodes; and, each joined to its nearest node, the points of a survey, since the
    least speck of a hot start or of a great weight will do.
    """

    def __init__(
        self,
        system: System,
        question: QuantityQuestion,
        nodes: Nodes,
        steady: np.ndarray,
        side: int,
    ) -> None:
        self._sign, frame, reservoirs = 2 * side - 1, question.frame, system.reservoirs
        start = _start(question)
        profile = start.profile if start and start.is_free else None
        specks = Features(nodes.mesh, profile, question.weight, steady.mean()).survey()
        x = np.vstack([nodes.x, specks.x])
        steady = np.append(steady, nodes.field(steady).in_cells(specks.cells, specks.points))
        densities, self._held = (
            np.append(at_nodes, np.full(len(specks.x), np.nan))
            for at_nodes in (
                reservoirs.at_nodes(nodes),
                reservoirs.weights_at_nodes(nodes, frame.weights),
            )
        )
        self._price = self._price_from(system, side, densities)
        self._inside = question.weight.values(x) if question.weight else np.zeros(len(x))
        self._counts_start, self._ends_inside = bool(frame.weights), not frame.is_steady

        pairs = np.array([*itertools.combinations(range(nodes.of_cell.shape[1]), 2)])
        near = nodes.of_cell[specks.cells]
        nearest = np.linalg.norm(nodes.x[near] - specks.x[:, None], axis=2).argmin(axis=1)
        links = np.hstack(
            [
                np.unique(np.sort(nodes.of_cell[:, pairs].reshape(-1, 2)), axis=0).T,
                [near[np.arange(len(near)), nearest], nodes.count + np.arange(len(near))],
            ]
        )
        tails, heads = np.hstack([links, links[::-1]])
        push = (system.medium.field_at((x[tails] + x[heads]) / 2) * (x[heads] - x[tails])).sum(
            axis=1
        )
        copies = np.flatnonzero(nodes.masters != np.arange(nodes.count))
        twins = np.array([copies, nodes.masters[copies]])
        self._tails, self._heads = np.hstack([[tails, heads], twins, twins[::-1]])
        self._work = np.append(np.maximum(-self._sign * push, 0), np.zeros(twins.size))

        # With no steady current, the free energy is the whole price of gathering a lump anywhere.
        at_rest = self._price_from(system, side, steady)
        drops = at_rest[tails] - at_rest[heads]
        is_still = np.abs(drops - self._sign * push).max() <= 1e-3 * np.abs(drops).max()
        self._at_start = np.full(len(x), np.inf)
        if frame.has_past:
            self._at_start = at_rest if is_still else self._carried(self._price)
        elif profile:
            self._at_start = self._price_from(system, side, profile.values(x, steady))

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
