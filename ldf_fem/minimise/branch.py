"""Where a descent has ended, with all that later steps need to know of it."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.minimise.newton import Descent
from ldf_fem.results.series import Guess
from ldf_fem.unknowns.base import Ending


@dataclass
class Branch:
    """A history at which a descent stopped: a minimum, unless it failed or is a saddle.

    Attributes:
        cost: What was minimised, with the floor's price taken back.
        price: That price.
        slices, ends, psi: As `Action` has them.
        running: As `History` has it.
        hurry: About T·H, which is what it pays for having no more time than the horizon T.
        attention: [slice] the weights with which to compare another history with it.
        curvature: The lowest eigenvalue of the preconditioned Hessian, once it is known.
        is_steep: Whether it has outrun its grid, or a richer one.
        shift: What extrapolation adds to the cost.
    """

    cost: float
    price: float
    descent: Descent
    ending: Ending
    slices: np.ndarray
    ends: np.ndarray
    psi: np.ndarray
    running: np.ndarray
    hurry: float
    attention: np.ndarray
    guess: Guess
    curvature: float | None = None
    shift: float = 0.0
    is_steep: bool = False

    @property
    def limit(self) -> float:
        """The best value of the cost."""
        return self.cost + self.shift

    @property
    def phi(self) -> float:
        return self.limit + (self.ending.gain or 0.0)

    @property
    def size(self) -> float:
        """What the tolerance is relative to."""
        return self.phi if self.ending.gain is None else max(self.phi, abs(self.limit))

    @property
    def magnitude(self) -> float:
        """How wrong the cost may be, for all that is known without an estimate."""
        return abs(self.size) + self.ending.free_energy

    def __str__(self) -> str:
        is_biased = self.ending.gain is not None
        return f"generating function = {-self.limit:.10g}" if is_biased else f"φ = {self.phi:.10g}"
