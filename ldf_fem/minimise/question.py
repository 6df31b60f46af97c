"""What the solver needs to know of a question. Each kind is a file in `questions/`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ldf_fem.action.action import Action
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.minimise.unknowns import Unknowns
from ldf_fem.physics.profiles import Profile

type Trajectory = Callable[[float], "Question"]


class Question(ABC):
    """The conditions at a history's ends, apart from any discretisation."""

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
