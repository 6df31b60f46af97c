"""One question on one discretisation, and the branches found there."""

import functools
from dataclasses import dataclass

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.mesh.adaptivity import fitted_field
from ldf_fem.mesh.reference import just_inside
from ldf_fem.minimise.newton import Descent, Watcher, minimise
from ldf_fem.minimise.question import Question
from ldf_fem.minimise.unknowns import Ending
from ldf_fem.parallel import shared_failure, total
from ldf_fem.results.history import History
from ldf_fem.results.series import Series

_FIXED_TOLERANCE = {1: 1e-10, 2: 1e-7, 3: 1e-4}  # for a discretisation given without one


@dataclass
class Branch:
    """A history at which a descent stopped: a minimum, unless it failed or is a saddle.

    Attributes:
        phi: Its action, with the floor's price taken back.
        price: That price.
        slices, final, psi: As `Action` has them.
        running: [slice] the Lₖ.
        remainder: A start for any other level.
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
    remainder: Series
    curvature: float | None = None


class Level:
    """A question, posed on an action. Every method is collective.

    Attributes:
        tolerance: The relative error allowed in φ, of which the optimiser and the quadrature of
            the final profile take small parts.
        accuracy: The optimiser's part.
        last_correction: What a descent here added to a coarser level's history. The next step
            of a scan needs much the same.
    """

    last_correction: np.ndarray | float = 0.0

    def __init__(self, action: Action, question: Question, tolerance: float | None) -> None:
        self.action, self.question = action, question
        self._given, self.comm = tolerance, action.layout.world
        self.tolerance = tolerance or _FIXED_TOLERANCE[action.state.nodes.mesh.dimension]
        self.accuracy = min(1e-3 * tolerance, 1e-6) if tolerance else 1e-10
        self.unknowns = question.unknowns(action, max(0.04 * self.tolerance, 1e-13))

    def asking(self, question: Question) -> "Level":
        """Another question on the same action."""
        level = Level(self.action, question, self._given)
        level.last_correction = self.last_correction
        return level

    def start(self, remainder: Series | None) -> np.ndarray:
        """The vector for a remainder from any level; with none, the reversed relaxation."""
        action = self.action
        rows = np.zeros((action.shape[0] + 1, action.shape[1]))
        if remainder is not None:
            weights = remainder.grid.history_at(np.append(0, action.grid.ages[action.mine]))
            weights[1:, 0] = 0  # the first row is a potential, not part of the history
            rows = remainder.sample(weights, action.state)
        return self.unknowns.from_remainder(rows[1:], rows[0])

    def remainder(self, x: np.ndarray) -> Series:
        slices, final = self.unknowns.remainder(x)
        return Series.collect(self.action.state, self.action.grid, final, slices)

    def descend(
        self,
        start: np.ndarray,
        accuracy: float = 0,
        least_steps: int = 0,
        watch: Watcher | None = None,
    ) -> Descent:
        """Minimise from a vector, by default to this level's own accuracy."""
        return minimise(self.unknowns, start, accuracy or self.accuracy, least_steps, watch)

    def settle(self, descent: Descent) -> Branch:
        """Record the descent that has just ended."""
        action = self.action
        running, price = np.zeros((2, action.grid.slices))
        running[action.mine], price[action.mine] = action.running, action.floor_price()
        running, price = total(self.comm, np.array([running + price, price]))
        paid = float(action.grid.weights @ price)
        return Branch(
            float(descent.value + paid),
            paid,
            descent,
            self.unknowns.ending(descent.x),
            *self.unknowns.history(descent.x),
            action.psi.copy(),
            running,
            self.remainder(descent.x),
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
