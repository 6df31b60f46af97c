"""What a history may be asked to reach, besides a plain profile, and where it may start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ldf_fem.checks import finite, positive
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
    """The quantity ∫ weight · ρ at t = 0, with a `value` that it is to have, or a `bias` on it."""

    weight: ProfileLike
    value: float | None = None
    _: KW_ONLY
    bias: float | None = None

    def __post_init__(self) -> None:
        _read_demand(self, "observable")


@dataclass(frozen=True)
class Current:
    """What leaves through the reservoir `contact`; or, after a start, what enters a `region`.

    Over long times it is counted per unit time, and after a start in total.

    Attributes:
        region: A condition on position, such as "x > 0".
        value: What it is to be; or else
        bias: the bias on it. With a bias for each of several contacts, give no `contact`.
    """

    contact: str | int | None = None
    _: KW_ONLY
    region: ProfileLike | None = None
    value: float | None = None
    bias: float | Mapping[str | int, float] | None = None

    def __post_init__(self) -> None:
        is_joint = isinstance(self.bias, Mapping)
        if (self.contact is not None) + (self.region is not None) + is_joint != 1:
            raise InputError(
                "a current needs exactly one of a contact, a region, and a bias for each of "
                "several contacts"
            )
        if isinstance(self.contact, bool) or not isinstance(self.contact, str | Integral | None):
            raise InputError(f"a contact is a reservoir's name, not {self.contact!r}")
        if isinstance(self.bias, Mapping):
            biases = {
                str(name): finite(f"the bias of {name!r}", b) for name, b in self.bias.items()
            }
            if not biases or self.value is not None:
                raise InputError("biases for contacts must name at least one, and go with no value")
            object.__setattr__(self, "bias", biases)
        else:
            _read_demand(self, "current")


@dataclass(frozen=True)
class Start:
    """A history that runs from t = −duration to 0.

    Attributes:
        profile: The density then. With none, the system has been in its steady state for ever.
        annealed: Whether the start fluctuates, in local equilibrium about that profile.
    """

    duration: float
    profile: ProfileLike | np.ndarray | None = None
    annealed: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "duration", positive("the start's duration", self.duration))
        if not isinstance(self.annealed, bool | np.bool_):
            raise InputError(f"annealed must be true or false, not {self.annealed!r}")
        if self.annealed and self.profile is None:
            raise InputError(
                'an annealed start needs a profile to fluctuate about, such as "rho_bar"; with '
                "neither, the start has the steady state's own fluctuations"
            )


class Demand(NamedTuple):
    """What is asked of a quantity: a bias, or a value, or nothing.

    Attributes:
        fraction: How far to go from the quantity's mean toward the value.
    """

    value: float | None = None
    bias: float | None = None
    fraction: float = 1.0

    @property
    def words(self) -> dict[str, float | None]:
        """As a case file has it."""
        return {"value": self.value} if self.bias is None else {"bias": self.bias}

    def value_from(self, mean: float) -> float | None:
        if self.value is None or self.fraction == 1:
            return self.value
        return mean + self.fraction * (self.value - mean)

    def partway(self, fraction: float) -> "Demand":
        if self.bias is None:
            return self._replace(fraction=fraction * self.fraction)
        return self._replace(bias=fraction * self.bias)


def _read_demand(target: Observable | Current, name: str) -> None:
    if target.value is not None and target.bias is not None:
        raise InputError(f"give the {name} a value or a bias, not both")
    for key in ("value", "bias"):
        if (given := getattr(target, key)) is not None:
            object.__setattr__(target, key, finite(f"the {name}'s {key}", given))


type TargetLike = ProfileLike | ModeSum | Observable | Current
type TrajectoryLike = Sequence[ProfileLike | ModeSum] | Callable[[float], ProfileLike | ModeSum]
