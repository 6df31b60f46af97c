"""How improbable is a value of ∫ weight · ρ?"""

from ldf_fem.action.action import Action
from ldf_fem.physics.profiles import Profile
from ldf_fem.physics.system import System
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.statement.targets import Demand, Observable
from ldf_fem.unknowns.end import Condition
from ldf_fem.unknowns.free_ends import FreeEnds


class ObservableQuestion(QuantityQuestion):
    """∫ weight · ρ in the steady state."""

    @staticmethod
    def of(system: System, target: Observable) -> "ObservableQuestion":
        weight = Profile(target.weight, "the observable's weight", system.domain.dimension)
        demand = Demand(target.value, target.bias)
        return ObservableQuestion(
            demand, {"observable": {"weight": weight.text, **demand.words}}, weight
        )

    def unknowns(self, action: Action, tolerance: float) -> FreeEnds:
        return FreeEnds(action, [Condition(None, True, self.weight, 1.0)], self.demand, tolerance)
