"""From a user's arguments to a question, and back to the words and the digest that name it."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import gauss_rule
from ldf_fem.mesh.space import Nodes
from ldf_fem.minimise.question import Question, Trajectory
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.system import System
from ldf_fem.physics.tensors import in_words
from ldf_fem.questions.current import CurrentQuestion
from ldf_fem.questions.limits import require_finite
from ldf_fem.questions.observable import ObservableQuestion
from ldf_fem.questions.profile import ProfileQuestion, read_basis
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.questions.start import from_start
from ldf_fem.statement.settings import BUDGETS, Settings
from ldf_fem.statement.targets import Current, Demand, Observable, Start, TargetLike, TrajectoryLike

type Tables = dict[str, dict[str, Any]]


def pose(
    system: System, target: TargetLike, modes: Any = None, start: Start | None = None
) -> Question:
    """The question that a target asks. Collective."""
    question = pose_freely(system, target, modes, start)
    if isinstance(question, QuantityQuestion):
        if question.demand == Demand():
            raise InputError(
                f"the {type(target).__name__.lower()} lacks value: give it a value or a bias"
            )
        require_finite(system, question)
    return question


def pose_freely(system: System, target: TargetLike, modes: Any, start: Start | None) -> Question:
    """The same, whatever the value or the bias. Collective."""
    if not isinstance(start, Start | None):
        raise InputError(f"start must be a Start, such as Start(0.1, profile=0.5), not {start!r}")
    if modes is not None and (start or isinstance(target, Observable | Current)):
        fault = "a history with a start" if start else "an observable's or a current's history"
        raise InputError(f"{fault} cannot be restricted to modes", subject="modes")
    question: Question
    if isinstance(target, Observable):
        question = ObservableQuestion.of(system, target)
    elif isinstance(target, Current):
        current = CurrentQuestion.of(system, target)
        question = current if start else current.over_long_times(system)
    else:
        question = ProfileQuestion.of(system, target, read_basis(system, modes))
    return from_start(system, question, start) if start else question


def pose_trajectory(
    system: System, end: Question, given: TrajectoryLike | None
) -> tuple[Trajectory | None, Sequence[Question]]:
    """A user's function of s, or straight lines through their profiles; and stops on the way."""
    if given is None:
        return None, []
    if not isinstance(end, ProfileQuestion):
        raise InputError(
            "a trajectory leads from the steady state to a profile, not to an observable's value"
        )
    if callable(given):

        def at(s: float) -> Question:
            return ProfileQuestion.of(system, given(s), end.basis)

        return at, [at(s) for s in (0.25, 0.5, 0.75)]
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise InputError("a trajectory is a list of profiles, or a function from s to a profile")
    stops = [end.partway(0), *(ProfileQuestion.of(system, p, end.basis) for p in given), end]

    def along(s: float) -> Question:
        leg = min(int(s * (len(stops) - 1)), len(stops) - 2)
        return stops[leg].towards(stops[leg + 1], s * (len(stops) - 1) - leg)

    return along, stops


def as_case(system: System, question: Question, settings: Settings, modes: Any) -> Tables:
    """The problem as a case file's tables, in JSON's types. None is what has no text."""
    model, solver = system.model, dataclasses.asdict(settings)
    solver["modes"] = modes if isinstance(modes, Integral | None) else "given in Python"
    tables = {
        "model": {
            "D": model.D.text,
            "sigma": model.sigma.text,
            "range": [str(end) if np.isinf(end) else end for end in model.range],
            "field": in_words(model.field),
            **({"conductivity": in_words(model.conductivity)} if model.conductivities else {}),
        },
        "domain": {"description": repr(system.domain)},
        "reservoirs": {name: profile.text for name, profile in system.reservoirs.profiles.items()},
        **question.tables(),
        "discretization": solver.pop("discretization") or {},
        "solver": solver,
    }
    return json.loads(json.dumps(tables, default=lambda number: number.item()))


def fingerprint(system: System, case: Tables, questions: Sequence[Question]) -> str:
    """A digest of all that decides φ, including samples of what has no text. Collective."""
    terms = {name: table for name, table in case.items() if name != "domain"}
    terms["solver"] = {key: value for key, value in case["solver"].items() if key not in BUDGETS}
    digest, mesh = hashlib.sha256(json.dumps(terms, sort_keys=True).encode()), system.domain.mesh()
    contacts = system.reservoirs.contacts(mesh).values()
    for array in (mesh.cells, mesh.nodes.astype(np.float32), *contacts, np.flatnonzero(mesh.glued)):
        digest.update(array.tobytes())
    with shared_failure(system.comm):
        digest.update(system.reservoirs.at_nodes(Nodes(mesh, 4)).astype(np.float32))
        if not system.medium.is_plain:
            everywhere = np.arange(len(mesh.cells)), gauss_rule(mesh.dimension, 4)[0]
            digest.update(system.medium.sampled(mesh, *everywhere).astype(np.float32))
        for profile in dict.fromkeys(p for question in questions for p in question.profiles()):
            digest.update(str(profile.text).encode())
            if profile.text is None:
                digest.update(profile.values(Nodes(mesh, 4).gauss_points.x).astype(np.float32))
    return system.comm.bcast(digest.hexdigest())
