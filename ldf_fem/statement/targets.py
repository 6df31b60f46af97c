"""What a history may be asked to reach, besides a plain profile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ldf_fem.checks import finite
from ldf_fem.errors import InputError
from ldf_fem.physics.profiles import ProfileLike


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


type TargetLike = ProfileLike | ModeSum | Observable
type TrajectoryLike = Sequence[ProfileLike | ModeSum] | Callable[[float], ProfileLike | ModeSum]
