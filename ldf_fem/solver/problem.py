"""A user's target and choice of modes, turned into goals."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.domain.space import Nodes
from ldf_fem.errors import InputError
from ldf_fem.parallel import shared_failure
from ldf_fem.profiles import Profile, ProfileLike
from ldf_fem.solver.continuation import Trajectory
from ldf_fem.solver.goals import (
    Basis,
    GivenBasis,
    Goal,
    ModeSum,
    ModeTarget,
    Observable,
    ObservableGoal,
    ProfileGoal,
)
from ldf_fem.solver.settings import Settings
from ldf_fem.system import Workshop
from ldf_fem.theory.modes import ModeFamily, mode_family

type TargetLike = ProfileLike | ModeSum | Observable
type TrajectoryLike = Sequence[ProfileLike | ModeSum] | Callable[[float], ProfileLike | ModeSum]


class Problem:
    """What is to be reached on a system, and within which basis. Making one is collective.

    Attributes:
        mesh: The mesh that the modes need, if any are involved.
    """

    def __init__(
        self, workshop: Workshop, target: TargetLike, modes: int | Sequence[ProfileLike] | None
    ) -> None:
        self.workshop, self._dimension = workshop, workshop.domain.dimension
        self.mesh: SimplexMesh | None = None
        self._statement: dict[str, dict[str, Any]]
        self._profiles = list(workshop.reservoirs.profiles.values())
        self._modes_given = modes if isinstance(modes, Integral | None) else "given in Python"
        self.goal: Goal
        if isinstance(target, Observable):
            if modes is not None:
                raise InputError("an observable's history cannot be restricted to modes")
            weight = self._profile(target.weight, "the observable's weight")
            self.goal = ObservableGoal(weight, target.value)
            self._statement = {"observable": {"weight": weight.text, "value": target.value}}
            return
        self._basis = self._read_basis(modes)
        self.goal = self._profile_goal(target)
        match self.goal.terms[0][1]:
            case Profile(text=text):
                self._statement = {"target": {"profile": text}}
            case ModeTarget(amplitudes):
                self._statement = {"target": {"modes": list(amplitudes)}}

    def case(self, settings: Settings) -> dict[str, dict[str, Any]]:
        """The problem as a case file's tables, in JSON's types. None is what has no text."""
        model, reservoirs = self.workshop.model, self.workshop.reservoirs.profiles
        solver = dataclasses.asdict(settings) | {"modes": self._modes_given}
        tables = {
            "model": {
                "D": model.D.text,
                "sigma": model.sigma.text,
                "range": [str(end) if np.isinf(end) else end for end in model.range],
                "field": model.field,
            },
            "domain": {"description": repr(self.workshop.domain)},
            "reservoirs": {name: profile.text for name, profile in reservoirs.items()},
            **self._statement,
            "discretization": solver.pop("discretization") or {},
            "solver": solver,
        }
        return json.loads(json.dumps(tables, default=lambda number: number.item()))

    def fingerprint(self, settings: Settings) -> str:
        """A digest of all that decides φ, including samples of what has no text. Collective."""
        case, mesh = self.case(settings), self.workshop.domain.mesh()
        del case["domain"]
        for budget in ("max_unknowns", "max_memory", "time_ranks"):
            del case["solver"][budget]
        digest = hashlib.sha256(json.dumps(case, sort_keys=True).encode())
        contacts = self.workshop.reservoirs.contacts(mesh).values()
        for array in (mesh.cells, mesh.nodes.astype(np.float32), *contacts):
            digest.update(array.tobytes())
        with shared_failure(self.workshop.comm):
            digest.update(self.workshop.reservoirs.at_nodes(Nodes(mesh, 4)).astype(np.float32))
            for profile in self._profiles[len(contacts) :]:
                digest.update(str(profile.text).encode())
                if profile.text is None:
                    digest.update(profile.values(Nodes(mesh, 4).gauss_points.x).astype(np.float32))
        return self.workshop.comm.bcast(digest.hexdigest())

    def trajectory(self, given: TrajectoryLike) -> Trajectory:
        """Goals along a user's function of s, or along straight lines through their profiles."""
        if not isinstance(goal := self.goal, ProfileGoal):
            raise InputError("a trajectory leads to a profile, not to an observable's value")
        if callable(given):
            for s in (0.25, 0.5, 0.75):  # so that it is checked now, and enters the fingerprint
                self._profile_goal(given(s))
            return lambda s: self._profile_goal(given(s))
        if isinstance(given, str) or not isinstance(given, Sequence):
            raise InputError(
                "a trajectory is a list of profiles, or a function from s to a profile"
            )
        stops = [goal.partway(0), *map(self._profile_goal, given), goal]

        def along(s: float) -> Goal:
            leg = min(int(s * (len(stops) - 1)), len(stops) - 2)
            return stops[leg].towards(stops[leg + 1], s * (len(stops) - 1) - leg)

        return along

    def _profile_goal(self, target: ProfileLike | ModeSum) -> ProfileGoal:
        if isinstance(target, ModeSum):
            modes = ModeTarget(target.amplitudes, self._modes(len(target.amplitudes)))
            return ProfileGoal(((1.0, modes),), self._basis)
        profile = self._profile(target, "the target", steady=True)
        return ProfileGoal(((1.0, profile),), self._basis)

    def _read_basis(self, modes: Any) -> Basis | None:
        if modes is None:
            return None
        if isinstance(modes, Integral):
            return self._modes(modes)
        if isinstance(modes, str) or not isinstance(modes, Sequence | np.ndarray) or not len(modes):
            raise InputError(f"modes must be a whole number, or a list of functions, not {modes!r}")
        return GivenBasis([self._profile(f, f"basis function {i}") for i, f in enumerate(modes, 1)])

    def _profile(self, source: ProfileLike, label: str, steady: bool = False) -> Profile:
        self._profiles.append(Profile(source, label, self._dimension, steady))
        return self._profiles[-1]

    def _modes(self, count: Any) -> ModeFamily:
        family = mode_family(self.workshop, count)
        if self.mesh is None or len(family.mesh.cells) > len(self.mesh.cells):
            self.mesh = family.mesh
        return family
