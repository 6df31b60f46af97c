"""One question on one discretisation, and the branches found there."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ldf_fem.action.action import LEAST_FLOOR, Action
from ldf_fem.mesh.adaptivity import fitted_field
from ldf_fem.mesh.reference import just_inside
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.newton import UNRESOLVED, Descent, Watcher, minimise
from ldf_fem.minimise.pacing import former_ages
from ldf_fem.minimise.question import Question
from ldf_fem.parallel import shared_failure, total
from ldf_fem.physics.models import Model
from ldf_fem.results.history import OWN_FIGURES, EndProfile, History, current_rule
from ldf_fem.results.series import Guess, Series

_FIXED_TOLERANCE = {1: 1e-10, 2: 1e-7, 3: 1e-4}  # for a discretisation given without one
_MOST_ANCHORINGS = 12
_FIRST_EFFORT = 0.03
_OPTIMISER = 3e-3


class Start(NamedTuple):
    """A vector of the unknowns, with what a `Guess` says of it."""

    x: np.ndarray
    psi: np.ndarray
    floor: float
    is_hard: bool = False
    bias: float = 0.0


class Level:
    """A question, posed on an action. Every method is collective.

    Args:
        is_layered: Whether its mesh has layers along the reservoirs.

    Attributes:
        tolerance: The relative error allowed in φ, of which the optimiser and the quadrature of
            the final profile take small parts.
        accuracy: The optimiser's part.
    """

    _floor = 0.0  # that of the last descent

    def __init__(
        self, action: Action, question: Question, tolerance: float | None, is_layered: bool
    ) -> None:
        self.action, self.question, self._is_layered = action, question, is_layered
        self._given, self.comm = tolerance, action.layout.world
        self.tolerance = tolerance or _FIXED_TOLERANCE[action.state.nodes.mesh.dimension]
        # Only a finer grid can help a guarded descent. One can run away if σ grows fast, or if a
        # current can gain from ever more particles.
        model = action.state.model
        is_pushed = action.lift is not None and bool(np.isinf(model.range).any())
        self.is_guarded = tolerance is not None and (is_pushed or not model.has_concave_mobility)
        self.unknowns = question.unknowns(action, max(0.04 * self.tolerance, 1e-13))
        self.accuracy = min(_OPTIMISER * tolerance, 3e-6) if tolerance else 1e-10
        if self.unknowns.has_slope:
            self.accuracy = min(self.accuracy, 0.03 * self.tolerance**2)

    def asking(self, question: Question) -> "Level":
        """Another question on the same action."""
        return Level(self.action, question, self._given, self._is_layered)

    def start(self, guess: Guess | None) -> Start:
        """Where to start, given a guess from any level; with none, the reversed relaxation."""
        action, unknowns, psi = self.action, self.unknowns, np.zeros(self.action.shape)
        if guess is None:
            return Start(
                unknowns.first(), psi, _first_floor(action.state.model), bias=unknowns.bias
            )
        grid, ages = guess.remainder.grid, former_ages(guess, action.grid)[action.mine]
        ends, weights = np.eye(grid.rates.shape[1])[grid.end_rows], grid.history_at(ages)
        if self._is_layered and action.grid != grid:
            weights = grid.tamed(weights, ages, is_split=action.grid.edges[1] < grid.edges[1])
        weights[:, grid.end_rows] = 0  # those rows are potentials, not part of the history
        rows = guess.remainder.sample(np.vstack([ends, weights]), action.state)
        if guess.psi:
            # A forward slice may lie on an edge, where ψ jumps, and belongs to the earlier side.
            weights = grid.slices_at(
                ages + 1e-3 * action.weights * action.grid.is_forward[action.mine]
            )
            psi = guess.psi.sample(np.pad(weights, [(0, 0), (1, len(ends) - 1)]), action.state)
        if guess.bias is not None and not unknowns.is_biased:
            unknowns.bias = guess.bias
        x = unknowns.from_remainder(rows[len(ends) :], rows[: len(ends)])
        floor = guess.floor or _first_floor(action.state.model)
        return Start(x, psi, floor, guess.is_hard, unknowns.bias)

    def guess(self, x: np.ndarray, psi: np.ndarray | None = None) -> Guess:
        """The guess for a vector, with its ψ unless that was the last evaluated."""
        action, (slices, potentials) = self.action, self.unknowns.remainder(x)
        parts = (potentials, slices), (0 * potentials, action.psi if psi is None else psi)
        remainder, dual = (Series.collect(action.state, action.grid, *part) for part in parts)
        is_hard = action.preconditioner.follows_history
        return Guess(remainder, dual, self._floor, is_hard=is_hard, bias=self.unknowns.bias)

    def descend(
        self, start: Start, accuracy: float = 0, least_steps: int = 0, watch: Watcher | None = None
    ) -> Descent:
        """Minimise, by default to this level's own accuracy.

        Where the floor under σ acts, it is anchored anew at each result until it costs nothing.
        If it costs much, or for long, it is hiding a bottleneck that the history needs, and sinks.
        """
        action, unknowns, accuracy = self.action, self.unknowns, accuracy or self.accuracy
        price, newton, krylov = np.inf, 0, 0
        for _ in range(_MOST_ANCHORINGS):
            self._anchor(start, accuracy, is_needed=newton > 0 or price < np.inf)
            descent = minimise(unknowns, start.x, accuracy, least_steps, watch, self.is_guarded)
            if not np.isfinite(descent.value):
                return descent
            newton, krylov = newton + descent.newton_iterations, krylov + descent.krylov_iterations
            before, price, floor, scale = price, self.price(), start.floor, unknowns.scale
            if (
                descent.failure == UNRESOLVED
                and price > 0.02 * abs(descent.value)
                and floor > LEAST_FLOOR
            ):
                start, price = start._replace(floor=floor / 8), np.inf
                continue
            unknowns.rescale(descent.value)
            is_free = not price > 10 * max(accuracy, unknowns.rounding) * unknowns.scale
            if descent.failure or (is_free and unknowns.scale > scale / 4):
                break
            floor /= 4 if price > before / 4 else 1
            start, least_steps = Start(descent.x, action.psi, floor, start.is_hard, action.bias), 0
        return replace(descent, newton_iterations=newton, krylov_iterations=krylov)

    def glance(self, start: Start) -> Descent:
        """A descent that takes no step, but tells how far the minimum is."""
        self._anchor(start, self.tolerance / 10, is_needed=False)
        return minimise(self.unknowns, start.x, 1e-1, 0, None, self.is_guarded)

    def price(self) -> float:
        """What the floor under σ took from the action last evaluated."""
        return self.comm.allreduce(float(self.action.weights @ self.action.floor_price()))

    def _anchor(self, start: Start, accuracy: float, is_needed: bool) -> None:
        slices, self._floor = self.unknowns.history(start.x)[0], start.floor
        relaxed = slices - self.unknowns.remainder(start.x)[0]
        is_needed = is_needed or self.action.nears_floor(start.floor, slices, relaxed)
        self.action.anchor(start.floor, start.psi, start.bias, relaxed if is_needed else None)
        self.action.precision = 0.03 * max(accuracy, self.unknowns.sharpest) * self.unknowns.scale
        self.unknowns.rescale(value := self.unknowns.value(start.x))
        if start.is_hard and np.isfinite(value):
            self.action.preconditioner.follow_history()

    def settle(self, descent: Descent) -> Branch:
        """Record the descent that has just ended."""
        action, grid = self.action, self.action.grid
        sums, price = np.zeros((4, grid.slices)), action.floor_price()
        sums[:2, action.mine] = action.running + price + action.bias * action.flows(), price
        sums[2:, action.mine] = action.energies() if grid.has_past else 0
        running, price, kinetic, hamiltonian = total(self.comm, sums)
        paid = float(grid.weights @ price)
        # Long before the end, what is not a plain relaxation: there the two energies are equal.
        is_early = action.state.slowest_rate * (grid.ages - grid.duration) > 1
        surplus = np.maximum(2 * hamiltonian - kinetic, 0) * is_early * action.state.model.has_field
        hurry = grid.weights @ surplus + (grid.horizon - grid.duration) * abs(hamiltonian[-1])
        return Branch(
            float(descent.value + paid),
            paid,
            descent,
            self.unknowns.ending(descent.x),
            *self.unknowns.history(descent.x),
            action.psi.copy(),
            running,
            float(hurry),
            _attention(action, kinetic),
            replace(
                self.guess(*(descent.trusted or [descent.x])),
                kinetic=kinetic,
                is_stray=bool(descent.failure),
            ),
            is_steep=descent.failure == UNRESOLVED,
        )

    def history(self, branch: Branch) -> History:
        """A branch as plain data."""
        state, grid, lift = self.action.state, self.action.grid, self.action.lift
        nodes, (cells, points), ending = state.nodes, state.nodes.sites, branch.ending
        with shared_failure(self.comm):
            ends = [profile(cells, just_inside(points)) for profile in ending.profiles]
            everywhere = np.arange(len(nodes.mesh.cells)), current_rule(nodes)[0]
            medium = (
                None if state.medium.is_plain else state.medium.sampled(nodes.mesh, *everywhere)
            )
        fits = (
            functools.partial(fitted_field, nodes.mesh, nodes.degree, p) for p in ending.profiles
        )
        return History(
            max(branch.phi, 0.0),
            state.model,
            state.nodal,
            Series.collect(state, grid, branch.ends, branch.slices),
            Series.collect(state, grid, 0 * branch.ends, branch.psi),
            branch.running,
            state.reservoirs.contacts(nodes.mesh),
            [EndProfile(end, functools.cache(fit)) for end, fit in zip(ends, fits, strict=True)],
            ending.amplitudes,
            lift=ending.figures.get("slope", 0.0) * lift.nodal if lift else None,
            start_price=ending.start_price,
            medium=medium,
            figures={
                key: float(value) for key, value in ending.figures.items() if key in OWN_FIGURES
            },
        )


def _attention(action: Action, kinetic: np.ndarray) -> np.ndarray:
    """Branches part at once. Before any effort is made, they differ only in how they dawdle."""
    grid, rate = action.grid, action.state.slowest_rate
    if not grid.is_endless:
        return action.weights * grid.is_counted[action.mine]
    effort = np.cumsum((grid.weights * np.abs(kinetic))[::-1])[::-1] + 1e-300
    has_begun = np.minimum(effort / (_FIRST_EFFORT * effort[0]), 1) ** 4
    return (grid.weights * np.exp(-rate * grid.ages) * has_begun)[action.mine]


def _first_floor(model: Model) -> float:
    """High where σ is concave, for then no floor can make the action fall far."""
    if np.isinf(model.range).all():  # σ never vanishes
        return LEAST_FLOOR
    return 0.2 if model.has_concave_mobility else 0.02
