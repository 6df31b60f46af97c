"""What a history must reach: a profile, or an observable's value."""

import dataclasses
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.action.preconditioner import Preconditioner
from ldf_fem.checks import finite
from ldf_fem.domain.quadrature import Rule
from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.errors import InputError
from ldf_fem.parallel import shared_failure
from ldf_fem.profiles import Interval, Profile, ProfileLike
from ldf_fem.solver.free_end import FreeEnd
from ldf_fem.solver.unknowns import Amplitudes, Unknowns, WholeHistory
from ldf_fem.steady_state import SteadyState
from ldf_fem.theory.local_equilibrium import Integrals, LocalEquilibrium, Shape
from ldf_fem.theory.modes import ModeFamily


@dataclass(frozen=True)
class ModeSum:
    """The target ρ̄ + Σ aᵢ ρᵢ, for amplitudes a₁, a₂, … of the slowest normal modes."""

    amplitudes: Sequence[float]

    def __post_init__(self) -> None:
        given = self.amplitudes
        if np.ndim(np.asarray(given, dtype=object)) != 1 or not len(given):
            raise InputError(f"the modes' amplitudes must be a list of numbers, not {given!r}")
        object.__setattr__(self, "amplitudes", tuple(finite("an amplitude", a) for a in given))


@dataclass(frozen=True)
class Observable:
    """The target "∫ weight · ρ = value", which the likeliest such profile meets."""

    weight: ProfileLike
    value: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", finite("the observable's value", self.value))


class Goal(Protocol):
    """An end condition, which can be posed on any discretisation."""

    def unknowns(
        self, action: Action, preconditioner: Preconditioner, tolerance: float
    ) -> Unknowns: ...

    def partway(self, fraction: float) -> "Goal":
        """The goal that lies this far along the straight line from the steady state."""


class Basis(Protocol):
    def on(self, state: SteadyState) -> np.ndarray:
        """[mode, unknown] the functions. Collective."""


class GivenBasis:
    """A user's own functions, which must vanish at the reservoirs."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self._profiles = profiles

    def on(self, state: SteadyState) -> np.ndarray:
        with shared_failure(state.layout.world):
            nodal = np.array([profile.values(state.nodes.x) for profile in self._profiles])
        for profile, values in zip(self._profiles, np.abs(nodal), strict=True):
            if values[state.is_pinned].max() > 1e-6 * values.max():
                raise InputError(f"{profile.label} must vanish at the reservoirs")
        return state.assembler.restrict(nodal)


@dataclass(frozen=True)
class ModeTarget:
    """A `ModeSum`, with the modes that it refers to."""

    amplitudes: Sequence[float]
    modes: ModeFamily


type Target = Profile | ModeTarget


@dataclass(frozen=True, eq=False)
class ProfileGoal:
    """The profile ρ̄ + Σ cᵢ (targetᵢ − ρ̄), reached freely or within a basis.

    Attributes:
        terms: Each cᵢ with its target.
    """

    terms: tuple[tuple[float, Target], ...]
    basis: Basis | None = None
    _rules: dict[SimplexMesh, tuple[float, Rule]] = dataclasses.field(default_factory=dict)
    _integrals: weakref.WeakKeyDictionary[SteadyState, Integrals] = dataclasses.field(
        default_factory=weakref.WeakKeyDictionary, init=False
    )

    def partway(self, fraction: float) -> "ProfileGoal":
        terms = tuple((fraction * c, target) for c, target in self.terms)
        return ProfileGoal(terms, self.basis, self._rules)

    def towards(self, other: "ProfileGoal", fraction: float) -> "ProfileGoal":
        """The goal this far along the straight line to another."""
        terms = self.partway(1 - fraction).terms + other.partway(fraction).terms
        return ProfileGoal(terms, self.basis)

    def shape(self, equilibrium: LocalEquilibrium) -> Shape:
        terms = [(c, _shape(target, equilibrium)) for c, target in self.terms]
        return terms[0][1] if len(terms) == 1 and terms[0][0] == 1 else _Blend(terms)

    def unknowns(
        self, action: Action, preconditioner: Preconditioner, tolerance: float
    ) -> Unknowns:
        equilibrium = LocalEquilibrium(action.state)
        shape = self.shape(equilibrium)
        if action.state not in self._integrals:
            self._integrals[action.state] = self._integrate(equilibrium, shape, tolerance)
        parts = (action, preconditioner, equilibrium, shape, self._integrals[action.state])
        if self.basis is None:
            return WholeHistory(*parts)
        return Amplitudes(*parts).restrict_to(self.basis.on(action.state), tolerance)

    def _integrate(
        self, equilibrium: LocalEquilibrium, shape: Shape, tolerance: float
    ) -> Integrals:
        """A mesh's last rule serves again for this goal and for milder ones along its line."""
        mesh, strength = equilibrium.state.nodes.mesh, sum(c for c, _ in self.terms)
        served, rule = self._rules.get(mesh, (-1.0, None))
        if strength <= served:
            return equilibrium.integrate(shape, tolerance, rule)
        integrals = equilibrium.integrate(shape, tolerance)
        self._rules.clear()
        self._rules[mesh] = strength, integrals.rule
        return integrals


@dataclass(frozen=True)
class ObservableGoal:
    """∫ weight · ρ, at a fraction of the way from its mean to `value`."""

    weight: Profile
    value: float
    fraction: float = 1.0

    def partway(self, fraction: float) -> "ObservableGoal":
        return dataclasses.replace(self, fraction=fraction * self.fraction)

    def unknowns(
        self, action: Action, preconditioner: Preconditioner, tolerance: float
    ) -> Unknowns:
        parts = (action, preconditioner, LocalEquilibrium(action.state))
        return FreeEnd(*parts, self.weight, self.value, self.fraction, tolerance)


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
