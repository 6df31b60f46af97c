"""The levels of a study. Small ones are kept, for their factorisations."""

import gc

from petsc4py import PETSc

from ldf_fem.action.action import Action
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.solver.goals import Goal
from ldf_fem.solver.level import Level
from ldf_fem.solver.planning import Plan, Planner

_KEPT_BYTES = 4e8
_KEPT_LEVELS = 4


class Levels:
    """Poses the present goal on any plan. Collective.

    Attributes:
        goal: The present goal.
    """

    goal: Goal

    def __init__(self, planner: Planner, tolerance: float | None) -> None:
        self._planner, self._tolerance = planner, tolerance
        self._kept: dict[Plan, Level] = {}

    def on(self, plan: Plan) -> Level:
        """The level for a plan. Asking for another may drop it, so don't hold on to it."""
        level = self._kept.pop(plan, None)
        while len(self._kept) >= _KEPT_LEVELS or self._bytes(*self._kept) > _KEPT_BYTES:
            self._discard(next(iter(self._kept)))
        if level is None:
            action = Action(self._planner.state(plan), plan.grid, plan.floor)
            preconditioner = Preconditioner(action, 2 if self._bytes(plan) < _KEPT_BYTES else 4)
            level = Level(action, preconditioner, self.goal, self._tolerance)
        self._kept[plan] = level if level.goal is self.goal else level.aimed_at(self.goal)
        return self._kept[plan]

    def _bytes(self, *plans: Plan) -> float:
        return sum(map(self._planner.memory, plans))

    def _discard(self, plan: Plan) -> None:
        state = self._kept.pop(plan).action.state
        if self._bytes(plan) > _KEPT_BYTES:
            state.forget_resolvents()
            gc.collect()
        PETSc.garbage_cleanup(self._planner.layout.space)
