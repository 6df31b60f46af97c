"""What the solver needs to know of a question. Each kind is a file in `questions/`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ldf_fem.action.action import Action
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.physics.profiles import Profile
from ldf_fem.unknowns.base import Unknowns

type Trajectory = Callable[[float], "Question"]


@dataclass(frozen=True)
class Frame:
    """What a question asks of the action itself. By default, a history from t = −∞ to 0.

    Attributes:
        is_steady: There is one profile for all time.
        duration: The age of the start, if there is one.
        has_past: Whether the history comes from t = −∞.
        weights: Those of the reservoirs in a current that is counted.
        densities: The least and greatest of the start's, if it is given.
        has_target: Whether the final profile is given too.
    """

    is_steady: bool = False
    duration: float = 0.0
    has_past: bool = True
    weights: Mapping[str, float] = field(default_factory=dict)
    densities: tuple[float, ...] = ()
    has_target: bool = False

    @property
    def is_endless(self) -> bool:
        return not (self.is_steady or self.duration)


class Question(ABC):
    """The conditions at a history's ends, apart from any discretisation."""

    @property
    def frame(self) -> Frame:
        """It is the same all along `partway`."""
        return Frame()

    @abstractmethod
    def unknowns(self, action: Action, tolerance: float) -> Unknowns:
        """What to vary on one discretisation; `tolerance` is that of its quadrature."""

    @abstractmethod
    def partway(self, fraction: float) -> "Question":
        """The question that lies this far along the straight line from the steady state."""

    @abstractmethod
    def tables(self) -> dict[str, dict[str, Any]]:
        """The question in a case file's terms."""

    @abstractmethod
    def profiles(self) -> list[Profile]:
        """The user's functions that it depends on."""

    def meshes(self) -> list[SimplexMesh]:
        """Meshes that parts of it are known to need; a solve starts from the finest."""
        return []
