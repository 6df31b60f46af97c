"""One goal on one discretisation, and the stationary histories found there."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.parallel import total
from ldf_fem.solver.goals import Goal
from ldf_fem.solver.newton import Descent, Watcher, minimise
from ldf_fem.solver.series import Series
from ldf_fem.solver.unknowns import Ending

_FIXED_TOLERANCE = {1: 1e-10, 2: 1e-7, 3: 1e-4}  # for a discretisation given without one


@dataclass
class Stationary:
    """A history at which a descent stopped.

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
    """A goal, posed on an action. Every method is collective.

    Attributes:
        tolerance: The relative error allowed in φ, of which the optimiser and the quadrature of
            the final profile take small parts.
        accuracy: The optimiser's part.
        last_correction: What a descent here added to a coarser level's history. The next goal
            of a scan needs much the same.
    """

    def __init__(
        self, action: Action, preconditioner: Preconditioner, goal: Goal, tolerance: float | None
    ) -> None:
        self.action, self._preconditioner, self.goal = action, preconditioner, goal
        self._given, self.comm = tolerance, action.layout.world
        self.tolerance = tolerance or _FIXED_TOLERANCE[action.state.nodes.mesh.dimension]
        self.accuracy = min(1e-3 * tolerance, 1e-6) if tolerance else 1e-10
        self.last_correction: np.ndarray | float = 0.0
        self.unknowns = goal.unknowns(action, preconditioner, max(0.04 * self.tolerance, 1e-13))

    def aimed_at(self, goal: Goal) -> "Level":
        """Another goal on the same action."""
        level = Level(self.action, self._preconditioner, goal, self._given)
        level.last_correction = self.last_correction
        return level

    def start(self, remainder: Series | None) -> np.ndarray:
        """The vector for a remainder from any level; with none, the reversed relaxation."""
        action = self.action
        rows = np.zeros((action.shape[0] + 1, action.shape[1]))
        if remainder is not None:
            weights = remainder.grid.history_at(np.append(0, action.grid.ages[action.mine]))
            weights[1:, 0] = 0  # the first row is a potential, not part of the history
            rows = remainder.sample(weights, action)
        return self.unknowns.from_remainder(rows[1:], rows[0])

    def remainder(self, x: np.ndarray) -> Series:
        slices, final = self.unknowns.remainder(x)
        return Series.collect(self.action, final, slices)

    def descend(
        self,
        start: np.ndarray,
        *,
        accuracy: float | None = None,
        least_steps: int = 0,
        watch: Watcher = lambda x: False,
    ) -> Descent:
        """Minimise from a vector."""
        scale, noise = self.unknowns.scale, self.unknowns.rounding
        goal = scale * max(accuracy or self.accuracy, noise)
        return minimise(
            self.unknowns,
            start,
            scale=scale,
            goal=goal,
            noise=noise,
            least_steps=least_steps,
            watch=watch,
        )

    def settle(self, descent: Descent) -> Stationary:
        """Record the descent that has just ended."""
        action = self.action
        running, price = np.zeros((2, action.grid.slices))
        running[action.mine], price[action.mine] = action.running, action.floor_price()
        running, price = total(self.comm, np.array([running + price, price]))
        paid = float(action.grid.weights @ price)
        return Stationary(
            float(descent.value + paid),
            paid,
            descent,
            self.unknowns.ending(descent.x),
            *self.unknowns.history(descent.x),
            action.psi.copy(),
            running,
            self.remainder(descent.x),
        )
