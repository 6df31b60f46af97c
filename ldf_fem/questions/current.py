"""How improbable is a current? Over long times it is carried by one steady profile."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.space import Nodes
from ldf_fem.minimise.question import Frame
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.profiles import Profile
from ldf_fem.physics.system import System
from ldf_fem.questions.quantity import QuantityQuestion
from ldf_fem.statement.targets import Current, Demand
from ldf_fem.unknowns.steady import SteadyProfile


@dataclass(frozen=True, eq=False)
class CurrentQuestion(QuantityQuestion):
    """∫ J·∇w, for a w that has these `weights` on the reservoirs."""

    weights: Mapping[str, float]

    @staticmethod
    def of(system: System, target: Current) -> "CurrentQuestion":
        """The question, if the current can fluctuate at a finite price. Collective."""
        names, region, words = system.reservoirs.profiles, None, dict[str, object]()
        if isinstance(target.bias, Mapping):
            weights, demand = {str(name): b for name, b in target.bias.items()}, Demand(bias=1.0)
            words["bias"] = dict(weights)
        else:
            weights, demand = {str(target.contact): 1.0}, Demand(target.value, target.bias)
            if target.region is not None:
                region = Profile(target.region, "the region", system.domain.dimension)
            words = {"region": region.text} if region else {"contact": str(target.contact)}
            words |= demand.words
        mesh = system.domain.mesh()
        with shared_failure(system.comm):
            weights = _within(system, Nodes(mesh, 4), region) if region else weights
        # A group has a tag number as well as a name, and either may stand for it.
        held_as = {mesh.boundaries[name]: name for name in names if name in mesh.boundaries}
        weights = {
            name if name in names else held_as.get(mesh.boundaries.get(name, ()), name): weight
            for name, weight in weights.items()
        }
        for name in weights:
            if name not in names or not system.reservoirs.contacts(mesh)[name].any():
                held = ", ".join(other for other in names if other != name)
                raise InputError(
                    f"the contact {name!r} is not a reservoir; only a whole one counts, and "
                    f"the reservoirs are: {held}"
                )
        weights = {name: weights.get(name, 0.0) for name in names}
        _require_apart(system, Nodes(mesh, 1), weights)
        return CurrentQuestion(demand, {"current": words}, region, weights)

    def over_long_times(self, system: System) -> "CurrentQuestion":
        """The question itself, if it makes sense with no start. Collective."""
        if self.weight:
            raise InputError("over long times nothing enters a region: give a contact, or a start")
        mesh, weights = system.domain.mesh(), self.weights
        if system.reservoirs.differ_on_a_piece(mesh, weights):
            return self
        if len(weights) > 1 and len(set(weights.values())) == 1:  # what leaves has also entered
            return CurrentQuestion(self.demand, self.words, None, dict.fromkeys(weights, 0.0))
        raise InputError(
            "over long times no current flows through a single reservoir: it needs a second one "
            "on the same piece of the domain, or a start"
        )

    @property
    def frame(self) -> Frame:
        return Frame(is_steady=True, has_past=False, weights=self.weights)

    def unknowns(self, action: Action, tolerance: float) -> SteadyProfile:
        return SteadyProfile(action, self.demand)


def _within(system: System, nodes: Nodes, region: Profile) -> dict[str, float]:
    """1 for each reservoir that touches the region, and 0 for the others."""
    values = region.values(nodes.gauss_points.x)
    if np.any(odd := (values != 0) & (values != 1)):
        raise InputError(
            f'the region must be a condition such as "x > 0", which is 1 or 0, but it is '
            f"{values[odd][0]:.6g} at {describe_point(nodes.gauss_points.x[odd][0])}"
        )
    weights: dict[str, float] = {}
    for name, x in system.reservoirs.just_inside(nodes.mesh).items():
        if len(set(is_in := region.values(x) != 0)) > 1:
            nearest = np.linalg.norm(x[is_in] - x[~is_in].mean(axis=0), axis=1).argmin()
            raise InputError(
                f"the region holds only part of the reservoir {name!r}, near "
                f"{describe_point(x[is_in][nearest])}. If its border ends on the reservoir, "
                "particles slip round it at no cost and the fluctuations are infinite: let it end "
                "on a wall. If the reservoir is in separate parts, give each a name"
            )
        weights |= {name: float(is_in[0])} if len(x) else {}
    return weights


def _require_apart(system: System, nodes: Nodes, weights: Mapping[str, float]) -> None:
    held = {name: nodes.masters[at] for name, at in system.reservoirs.held_nodes(nodes).items()}
    for one, other in itertools.combinations(held, 2):
        if weights[one] != weights[other] and len(common := np.intersect1d(held[one], held[other])):
            place = describe_point(nodes.mesh.vertices[common[0]])
            raise InputError(
                f"the reservoirs {one!r} and {other!r} touch at {place} "
                "but have different biases, so the fluctuations of the current between them are "
                "infinite. Leave some wall between them, or count them together"
            )
