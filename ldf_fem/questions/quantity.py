"""What the questions about one number, an observable or a current, have in common."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ldf_fem.minimise.question import Question
from ldf_fem.physics.profiles import Profile
from ldf_fem.statement.targets import Demand


@dataclass(frozen=True, eq=False)
class QuantityQuestion(Question):
    """A value of a quantity, or a bias on it.

    Attributes:
        words: The case file's tables that say what the quantity is.
        weight: Its weight inside the domain, if it has one.
    """

    demand: Demand
    words: dict[str, dict[str, Any]]
    weight: Profile | None

    def demanding(self, value: float | None = None, bias: float | None = None) -> Self:
        return replace(self, demand=Demand(value, bias))

    def partway(self, fraction: float) -> Self:
        return replace(self, demand=self.demand.partway(fraction))

    def tables(self) -> dict[str, dict[str, Any]]:
        return self.words

    def profiles(self) -> list[Profile]:
        return [self.weight] if self.weight else []
