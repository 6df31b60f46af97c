"""How improbable is a profile? Its history is free, or restricted to a basis."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.errors import InputError, concerning
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.minimise.question import Question
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.features import Shape
from ldf_fem.physics.profiles import Interval, Profile, ProfileLike
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.system import System
from ldf_fem.statement.targets import ModeSum
from ldf_fem.theory.local_equilibrium import Integrals, LocalEquilibrium
from ldf_fem.theory.modes import ModeFamily, mode_family
from ldf_fem.unknowns.base import Unknowns
from ldf_fem.unknowns.fixed_end import Amplitudes, WholeHistory


@dataclass(frozen=True)
class GivenBasis:
    """A user's own functions, which must vanish at the reservoirs."""

    profiles: Sequence[Profile]

    def on(self, state: SteadyState) -> np.ndarray:
        """[mode, unknown] the functions. Collective."""
        with shared_failure(state.layout.world):
            nodal = np.array([profile.values(state.nodes.x) for profile in self.profiles])
        for profile, values in zip(self.profiles, np.abs(nodal), strict=True):
            if values[state.is_pinned].max() > 1e-6 * values.max():
                raise InputError(f"{profile.label} must vanish at the reservoirs")
        return state.assembler.restrict(nodal)


class ModeTarget(NamedTuple):
    """A `ModeSum`, with the modes that it refers to."""

    amplitudes: Sequence[float]
    modes: ModeFamily


type Target = Profile | ModeTarget
type Basis = GivenBasis | ModeFamily


@concerning("modes")
def read_basis(system: System, modes: Any) -> Basis | None:
    """The basis for a user's `modes`. Collective."""
    if modes is None:
        return None
    if isinstance(modes, Integral):
        return mode_family(system, modes)
    if isinstance(modes, str) or not isinstance(modes, Sequence | np.ndarray) or not len(modes):
        raise InputError(f"modes must be a whole number, or a list of functions, not {modes!r}")
    dimension = system.domain.dimension
    return GivenBasis(
        [Profile(f, f"basis function {i}", dimension) for i, f in enumerate(modes, 1)]
    )


@dataclass(frozen=True, eq=False)
class ProfileQuestion(Question):
    """The profile ρ̄ + Σ cᵢ (targetᵢ − ρ̄), reached freely or within a basis.

    Attributes:
        terms: Each cᵢ with its target.
    """

    terms: tuple[tuple[float, Target], ...]
    basis: Basis | None = None
    _latest: dict[tuple[SimplexMesh, float], tuple[float, Integrals]] = field(default_factory=dict)
    _integrals: weakref.WeakKeyDictionary[SteadyState, tuple[float, Integrals]] = field(
        default_factory=weakref.WeakKeyDictionary, init=False
    )

    @staticmethod
    def of(system: System, target: ProfileLike | ModeSum, basis: Basis | None) -> "ProfileQuestion":
        """The question for a user's target. Collective."""
        if isinstance(target, ModeSum):
            modes = mode_family(system, len(target.amplitudes))
            return ProfileQuestion(((1.0, ModeTarget(target.amplitudes, modes)),), basis)
        profile = Profile(target, "the target", system.domain.dimension, steady=True)
        return ProfileQuestion(((1.0, profile),), basis)

    def tables(self) -> dict[str, dict[str, Any]]:
        if isinstance(target := self.terms[0][1], Profile):
            return {"target": {"profile": target.text}}
        return {"target": {"modes": list(target.amplitudes)}}

    def profiles(self) -> list[Profile]:
        given = self.basis.profiles if isinstance(self.basis, GivenBasis) else []
        return [*given, *(target for _, target in self.terms if isinstance(target, Profile))]

    def meshes(self) -> list[SimplexMesh]:
        parts = [self.basis, *(t.modes for _, t in self.terms if isinstance(t, ModeTarget))]
        return [part.mesh for part in parts if isinstance(part, ModeFamily)]

    def partway(self, fraction: float) -> "ProfileQuestion":
        terms = tuple((fraction * c, target) for c, target in self.terms)
        return ProfileQuestion(terms, self.basis, self._latest)

    def towards(self, other: "ProfileQuestion", fraction: float) -> "ProfileQuestion":
        """The question this far along the straight line to another."""
        terms = self.partway(1 - fraction).terms + other.partway(fraction).terms
        return ProfileQuestion(terms, self.basis)

    def shape(self, equilibrium: LocalEquilibrium) -> Shape:
        terms = [(c, _shape(target, equilibrium)) for c, target in self.terms]
        return terms[0][1] if len(terms) == 1 and terms[0][0] == 1 else _Blend(terms)

    def integrals(self, action: Action, tolerance: float) -> Integrals:
        if self._integrals.get(action.state, (np.inf,))[0] > tolerance:
            integrals = self._integrate(
                action.equilibrium, self.shape(action.equilibrium), tolerance
            )
            self._integrals[action.state] = tolerance, integrals
        return self._integrals[action.state][1]

    def unknowns(self, action: Action, tolerance: float) -> Unknowns:
        parts = (action, self.shape(action.equilibrium), self.integrals(action, tolerance))
        if self.basis is None:
            return WholeHistory(*parts)
        return Amplitudes(*parts).restrict_to(self.basis.on(action.state), tolerance)

    def _integrate(
        self, equilibrium: LocalEquilibrium, shape: Shape, tolerance: float
    ) -> Integrals:
        """A mesh's last rule serves again for this question and for milder ones along its line."""
        mesh, strength = equilibrium.state.nodes.mesh, sum(c for c, _ in self.terms)
        served, known = self._latest.get((mesh, tolerance), (-1.0, None))
        if known and strength <= served:
            is_same = strength == served and not shape.follows_steady_state
            carried = equilibrium.carried(known) if is_same else None
            return carried or equilibrium.integrate(shape, tolerance, known.rule)
        self._latest.clear()
        integrals = equilibrium.integrate(shape, tolerance)
        self._latest[mesh, tolerance] = strength, integrals
        return integrals


def _shape(target: Target, equilibrium: LocalEquilibrium) -> Shape:
    if isinstance(target, Profile):
        return target
    modes = target.modes.on(equilibrium.state)[: len(target.amplitudes)]
    return equilibrium.shape_of(np.array(target.amplitudes) @ modes, "the target")


class _Blend:
    """ρ̄ + Σ cᵢ (shapeᵢ − ρ̄), for cᵢ ≥ 0."""

    follows_steady_state = True

    def __init__(self, terms: Sequence[tuple[float, Shape]]) -> None:
        self._terms = [(c, shape) for c, shape in terms if c > 0]
        self.label = terms[-1][1].label
        self.data_cells = next((s.data_cells for _, s in self._terms[::-1] if s.data_cells), None)

    def values(self, x: np.ndarray, rho_bar: np.ndarray) -> np.ndarray:
        return rho_bar + sum(c * (shape.values(x, rho_bar) - rho_bar) for c, shape in self._terms)

    def bounds(self, low: np.ndarray, high: np.ndarray, rho_bar: Interval) -> Interval | None:
        lower, upper = rho_bar
        for c, shape in self._terms:
            if (bounds := shape.bounds(low, high, rho_bar)) is None:
                return None
            lower, upper = (
                lower + c * (bounds[0] - rho_bar[1]),
                upper + c * (bounds[1] - rho_bar[0]),
            )
        return lower, upper
