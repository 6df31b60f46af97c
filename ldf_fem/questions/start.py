"""What happens in a finite time from a start: a profile, an observable, or a current."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.errors import concerning
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.minimise.question import Frame, Question
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.features import Features
from ldf_fem.physics.profiles import Profile
from ldf_fem.physics.system import System
from ldf_fem.questions.current import CurrentQuestion
from ldf_fem.questions.profile import ProfileQuestion
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.statement.targets import Demand, Start
from ldf_fem.unknowns.end import Condition
from ldf_fem.unknowns.free_ends import FreeEnds


@dataclass(frozen=True, eq=False)
class QuantityFromStart(QuantityQuestion):
    """An observable at t = 0, or a current in total. With no weight, the mean evolution."""

    start: Condition
    timing: Frame

    @property
    def frame(self) -> Frame:
        return self.timing

    def profiles(self) -> list[Profile]:
        given = self.start.profile
        return super().profiles() + ([given] if isinstance(given, Profile) else [])

    def unknowns(self, action: Action, tolerance: float) -> FreeEnds:
        final = Condition(None, True, self.weight, 1.0)
        return FreeEnds(action, [final, self.start], self.demand, tolerance)


@dataclass(frozen=True, eq=False)
class ProfileFromStart(Question):
    """A `final` profile, in place of the one that the `mean` evolution leads to."""

    final: ProfileQuestion
    mean: QuantityFromStart

    @property
    def frame(self) -> Frame:
        return self.mean.frame

    def partway(self, fraction: float) -> "ProfileFromStart":
        return replace(self, final=self.final.partway(fraction))

    def tables(self) -> dict[str, dict[str, Any]]:
        return self.final.tables() | self.mean.tables()

    def profiles(self) -> list[Profile]:
        return self.final.profiles() + self.mean.profiles()

    def meshes(self) -> list[SimplexMesh]:
        return self.final.meshes()

    def unknowns(self, action: Action, tolerance: float) -> FreeEnds:
        ends = [Condition(self.final.shape(action.equilibrium), False), self.mean.start]
        return FreeEnds(action, ends, Demand(), tolerance, self.final.integrals(action, tolerance))


def from_start(system: System, question: Question, start: Start) -> Question:
    """The same question, asked a finite time after a start. Collective."""
    is_current = isinstance(question, CurrentQuestion)
    if start.profile is None and not is_current:
        return question  # from the steady state, nothing marks the start
    profile, densities = None, tuple[float, ...]()
    if start.profile is not None:
        with concerning("start"):
            profile = Profile(start.profile, "the start", system.domain.dimension, steady=True)
            mesh, typical = system.domain.mesh(), float(np.mean(system.span))
            with shared_failure(system.comm):
                values = Features(mesh, profile, None, typical).survey().values
        densities = tuple(np.clip([values.min(), values.max()], *system.model.range).tolist())
        if len({*densities, *system.span}) == 1:
            system.require_motion()
    weights = question.weights if isinstance(question, CurrentQuestion) else {}
    frame = Frame(
        False,
        start.duration,
        profile is None,
        weights,
        densities,
        isinstance(question, ProfileQuestion),
    )
    words: dict[str, Any] = {"duration": start.duration, "annealed": bool(start.annealed)}
    words = {"start": words | ({"profile": profile.text} if profile else {})}
    condition = Condition(profile, profile is None or bool(start.annealed), is_start=True)
    if isinstance(question, ProfileQuestion):
        return ProfileFromStart(
            question, QuantityFromStart(Demand(), words, None, condition, frame)
        )
    assert isinstance(question, QuantityQuestion)
    condition = condition._replace(weight=question.weight, sign=-float(is_current))
    words = question.words | words
    return QuantityFromStart(question.demand, words, question.weight, condition, frame)
