"""How improbable is a value of ∫ weight · ρ?"""

from dataclasses import dataclass, replace
from typing import Any

from ldf_fem.action.action import Action
from ldf_fem.minimise.free_end import FreeEnd
from ldf_fem.minimise.question import Question
from ldf_fem.physics.profiles import Profile


@dataclass(frozen=True)
class ObservableQuestion(Question):
    """∫ weight · ρ, at a fraction of the way from its mean to `value`."""

    weight: Profile
    value: float
    fraction: float = 1.0

    def unknowns(self, action: Action, tolerance: float) -> FreeEnd:
        return FreeEnd(action, self.weight, self.value, self.fraction, tolerance)

    def partway(self, fraction: float) -> "ObservableQuestion":
        return replace(self, fraction=fraction * self.fraction)

    def tables(self) -> dict[str, dict[str, Any]]:
        return {"observable": {"weight": self.weight.text, "value": self.value}}

    def profiles(self) -> list[Profile]:
        return [self.weight]
