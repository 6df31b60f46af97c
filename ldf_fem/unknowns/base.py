"""What the minimiser needs of any choice of unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ldf_fem.action.action import Action

type Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Ending:
    """How a history ends, and begins if it has a start.

    Attributes:
        free_energy: F of the final profile.
        quadrature_error: The error in φ from integrating the profiles.
        profiles: Each end at reference points in their own cells; not collective.
        figures: What else this choice of unknowns has to report, by the names of `Summary`.
        amplitudes: [row, mode] the history, where it is restricted to modes.
        gain: Bias × value, if it is the bias that is given; otherwise None.
        start_price: What it costs to have the start.
    """

    free_energy: float
    quadrature_error: float
    profiles: list[Sampler]
    figures: dict[str, float] = field(default_factory=dict)
    amplitudes: np.ndarray | None = None
    gain: float | None = None
    start_price: float = 0.0


class Unknowns(ABC):
    """The cost as a function of one vector, for the minimiser. Every method is collective.

    The cost is φ = F + G, less bias × value if a bias is given. A guess that can move to another
    mesh or target is a *remainder*: the history less the relaxation of its own ends, which holds
    all that is rough in it; and a *potential* [end, unknown], for the ends that are free.

    Attributes:
        scale: The cost's order of magnitude.
        rounding: The relative error in it below which rounding rules.
        bias: That of the history last placed, or a guess at it.
        is_biased: Whether the bias is given, so that the cost may have either sign.
        has_slope: Whether a slope of the cost is wanted too, whose error is the root of its own.
        room: A change of density that is large, where the history's own is no measure; or 0.
    """

    scale: float
    rounding: float
    bias, is_biased, has_slope, room = 0.0, False, False, 0.0
    _noise = _least_scale = 0.0  # the cost's absolute rounding error, if its scale isn't known

    def __init__(self, action: Action) -> None:
        self.action, self.preconditioner, self.equilibrium = (
            action,
            action.preconditioner,
            action.equilibrium,
        )
        self.comm = action.layout.world
        self.faint = False

    @property
    def least(self) -> float:
        """The cost below which a descent has run away."""
        own = self.equilibrium.scale / 100 if self._noise else 0.0
        return -np.inf if self.is_biased else -0.02 * max(self.scale, own)

    @property
    def sharpest(self) -> float:
        """The least relative decrement that a descent can aim for: gradients outlast values."""
        return min(1e3 * self.rounding, 1) * self.rounding if self.has_slope else self.rounding

    def rescale(self, cost: float) -> None:
        """Take the scale from a cost, unless F has told it beforehand."""
        if self._noise and np.isfinite(cost):
            self.scale = max(abs(cost), self._least_scale, 30 * self._noise)
            self.rounding = 3e-14 + self._noise / self.scale

    def settle_for(self, scale: float) -> None:
        """Be content with errors that are small beside this scale, however small the cost."""
        self._least_scale = scale
        self.rescale(0.0)

    def first(self) -> np.ndarray:
        """The vector to start from when there is no guess."""
        ends = np.zeros((len(self.action.grid.end_rows), self.action.shape[1]))
        return self.from_remainder(np.zeros(self.action.shape), ends)

    def _measure_by_cost(self, noise: float, least_scale: float) -> None:
        self._noise, self._least_scale = (
            noise + 1e-30 * self.equilibrium.scale + 1e-300,
            least_scale,
        )
        self.room = self.equilibrium.room
        self.rescale(0.0)

    def _take_measure(self, free_energy: float, final: np.ndarray) -> None:
        natural = self.equilibrium.scale
        self.scale = max(free_energy, 1e-24 * natural) or 1.0
        amplitude = max(self.comm.allgather(np.abs(final).max(initial=0)))
        self.faint = (
            amplitude < 3e-3 * self.equilibrium.density_scale or self.scale < 1e-7 * natural
        )
        # Just below a bound such as 1, σ has few digits left.
        state = self.action.state
        rho, (low, high) = state.nodal[state.is_pinned], state.model.range
        lost = max(10, np.max(np.abs(rho) / np.maximum(np.minimum(rho - low, high - rho), 1e-300)))
        self.rounding = 3e-14 + 1e-16 * lost * np.sqrt(natural / self.scale)

    @abstractmethod
    def history(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviation from ρ̄ on the slices, and at the ends."""

    @abstractmethod
    def from_remainder(self, slices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """The vector for a remainder, at the present `bias`."""

    @abstractmethod
    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vector's part on the slices, and its potentials. Linear."""

    @abstractmethod
    def remainder(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The remainder of a vector, and its potentials."""

    @abstractmethod
    def as_gradient(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes with respect to the slices, as slopes with respect to the vector."""

    @abstractmethod
    def missed(self) -> np.ndarray:
        """[cell] the squared norm of the part of the ends that the elements miss."""

    @abstractmethod
    def ending(self, x: np.ndarray) -> Ending:
        """The end of the history last evaluated, which is `x`."""

    @abstractmethod
    def value(self, x: np.ndarray) -> float:
        """The cost. The methods below refer to the last `x` given here."""

    @abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abstractmethod
    def hessian_times(self, direction: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def precondition(self, gradient: np.ndarray) -> np.ndarray: ...
