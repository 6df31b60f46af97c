"""One question on one discretisation, and the branches found there."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ldf_fem.action.action import LEAST_FLOOR, Action
from ldf_fem.mesh.adaptivity import fitted_field
from ldf_fem.mesh.reference import just_inside
from ldf_fem.minimise.newton import UNRESOLVED, Descent, Watcher, minimise
from ldf_fem.minimise.pacing import former_ages
from ldf_fem.minimise.question import Question
from ldf_fem.minimise.unknowns import Ending
from ldf_fem.parallel import shared_failure, total
from ldf_fem.physics.models import Model
from ldf_fem.results.history import History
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


@dataclass
class Branch:
    """A history at which a descent stopped: a minimum, unless it failed or is a saddle.

    Attributes:
        phi: Its action, with the floor's price taken back.
        price: That price.
        slices, final, psi: As `Action` has them.
        running: [slice] the Lₖ.
        hurry: About T·H, which is what it pays for having no more time than the horizon T.
        attention: [slice] the weights with which to compare another history with it.
        curvature: The lowest eigenvalue of the preconditioned Hessian, once it is known.
    """

    phi: float
    price: float
    descent: Descent
    ending: Ending
    slices: np.ndarray
    final: np.ndarray
    psi: np.ndarray
    running: np.ndarray
    hurry: float
    attention: np.ndarray
    guess: Guess
    curvature: float | None = None


class Level:
    """A question, posed on an action. Every method is collective.

    Attributes:
        tolerance: The relative error allowed in φ, of which the optimiser and the quadrature of
            the final profile take small parts.
        accuracy: The optimiser's part.
    """

    _floor = 0.0  # that of the last descent

    def __init__(self, action: Action, question: Question, tolerance: float | None) -> None:
        self.action, self.question = action, question
        self._given, self.comm = tolerance, action.layout.world
        self.tolerance = tolerance or _FIXED_TOLERANCE[action.state.nodes.mesh.dimension]
        self.accuracy = min(_OPTIMISER * tolerance, 3e-6) if tolerance else 1e-10
        # Only a finer grid can help a guarded descent, and only a growing σ lets one run away.
        self.is_guarded = tolerance is not None and not action.state.model.has_concave_mobility
        self.unknowns = question.unknowns(action, max(0.04 * self.tolerance, 1e-13))

    def asking(self, question: Question) -> "Level":
        """Another question on the same action."""
        return Level(self.action, question, self._given)

    def start(self, guess: Guess | None) -> Start:
        """Where to start, given a guess from any level; with none, the reversed relaxation."""
        action = self.action
        rows, psi = np.zeros((action.shape[0] + 1, action.shape[1])), np.zeros(action.shape)
        if guess is not None:
            grid, ages = guess.remainder.grid, former_ages(guess, action.grid)[action.mine]
            weights = grid.history_at(np.append(0, ages))
            weights[1:, 0] = 0  # the first row is a potential, not part of the history
            rows = guess.remainder.sample(weights, action.state)
            if guess.psi:
                psi = guess.psi.sample(np.pad(grid.slices_at(ages), [(0, 0), (1, 0)]), action.state)
        x, floor = self.unknowns.from_remainder(rows[1:], rows[0]), guess and guess.floor
        return Start(
            x, psi, floor or _first_floor(action.state.model), bool(guess and guess.is_hard)
        )

    def guess(self, x: np.ndarray, psi: np.ndarray | None = None) -> Guess:
        """The guess for a vector, with its ψ unless that was the last evaluated."""
        action, (slices, potential) = self.action, self.unknowns.remainder(x)
        parts = (potential, slices), (0 * potential, action.psi if psi is None else psi)
        remainder, dual = (Series.collect(action.state, action.grid, *part) for part in parts)
        return Guess(remainder, dual, self._floor, is_hard=action.preconditioner.follows_history)

    def descend(
        self, start: Start, accuracy: float = 0, least_steps: int = 0, watch: Watcher | None = None
    ) -> Descent:
        """Minimise, by default to this level's own accuracy.

        Where the floor under σ acts, it is anchored anew at each result until it costs nothing.
        If it costs much, or for long, it is hiding a bottleneck that the history needs, and sinks.
        """
        action, accuracy = self.action, max(accuracy or self.accuracy, self.unknowns.rounding)
        (x, psi, floor, _), price, newton, krylov = start, np.inf, 0, 0
        for _ in range(_MOST_ANCHORINGS):
            self._anchor(
                Start(x, psi, floor, start.is_hard),
                accuracy,
                is_needed=newton > 0 or price < np.inf,
            )
            descent = minimise(self.unknowns, x, accuracy, least_steps, watch, self.is_guarded)
            newton, krylov = newton + descent.newton_iterations, krylov + descent.krylov_iterations
            before, price = price, self.price()
            if (
                descent.failure == UNRESOLVED
                and price > 0.02 * descent.value
                and floor > LEAST_FLOOR
            ):
                floor, price = floor / 8, np.inf
                continue
            if descent.failure or not price > 10 * accuracy * self.unknowns.scale:
                break
            x, psi, least_steps = descent.x, action.psi, 0
            floor /= 4 if price > before / 4 else 1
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
        self.action.anchor(start.floor, start.psi, relaxed if is_needed else None)
        self.action.precision = 0.03 * accuracy * self.unknowns.scale
        if start.is_hard and np.isfinite(self.unknowns.value(start.x)):
            self.action.preconditioner.follow_history()

    def settle(self, descent: Descent) -> Branch:
        """Record the descent that has just ended."""
        action = self.action
        sums, price = np.zeros((4, action.grid.slices)), action.floor_price()
        sums[:, action.mine] = action.running + price, price, *action.energies()
        running, price, kinetic, hamiltonian = total(self.comm, sums)
        paid = float(action.grid.weights @ price)
        # Long before the end, what is not a plain relaxation: there the two energies are equal.
        grid, idling = action.grid, kinetic - hamiltonian
        is_early = action.state.model.has_field & (action.state.slowest_rate * grid.ages > 1)
        surplus = np.maximum(kinetic - 2 * idling, 0) * is_early
        hurry = grid.weights @ surplus + grid.horizon * abs(hamiltonian[-1])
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
        )

    def history(self, branch: Branch) -> History:
        """A branch as plain data."""
        state, grid, profile = self.action.state, self.action.grid, branch.ending.profile
        nodes, (cells, points) = state.nodes, state.nodes.sites
        with shared_failure(self.comm):
            final = profile(cells, just_inside(points))
        return History(
            max(branch.phi, 0.0),
            state.model,
            state.nodal,
            Series.collect(state, grid, branch.final, branch.slices),
            Series.collect(state, grid, 0 * branch.final, branch.psi),
            branch.running,
            state.reservoirs.contacts(nodes.mesh),
            final,
            functools.cache(lambda: fitted_field(nodes.mesh, nodes.degree, profile)),
            branch.ending.amplitudes,
        )


def _attention(action: Action, kinetic: np.ndarray) -> np.ndarray:
    """Branches part at once. Before any effort is made, they differ only in how they dawdle."""
    grid, rate = action.grid, action.state.slowest_rate
    effort = np.cumsum((grid.weights * np.abs(kinetic))[::-1])[::-1] + 1e-300
    has_begun = np.minimum(effort / (_FIRST_EFFORT * effort[0]), 1) ** 4
    return (grid.weights * np.exp(-rate * grid.ages) * has_begun)[action.mine]


def _first_floor(model: Model) -> float:
    """High where σ is concave, for then no floor can make the action fall far."""
    if np.isinf(model.range).all():  # σ never vanishes
        return LEAST_FLOOR
    return 0.2 if model.has_concave_mobility else 0.02
