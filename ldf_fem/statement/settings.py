"""What a user may choose about a solve, checked once."""

from dataclasses import dataclass

from ldf_fem.checks import positive, relative_tolerance, whole_number
from ldf_fem.errors import InputError

DEFAULT_TOLERANCE = 1e-4
MAX_UNKNOWNS = 2_000_000
BUDGETS = ("max_unknowns", "max_memory", "time_ranks", "max_seconds")  # these don't decide φ


@dataclass(frozen=True, kw_only=True)
class Discretization:
    """A grid in space and time. What is left out is chosen for you.

    Attributes:
        degree: The degree of the Lagrange elements, from 1 to 10.
        mesh_size: The cells' length. A mesh from a file is only ever refined.
        time_intervals: How many intervals, which shrink toward t = 0.
        time_degree: The history's degree, and the number of slices, on each; from 1 to 10.
    """

    degree: int | None = None
    mesh_size: float | None = None
    time_intervals: int | None = None
    time_degree: int | None = None

    def __post_init__(self) -> None:
        whole_number("degree", self.degree, most=10)
        whole_number("time_intervals", self.time_intervals, most=2000)
        whole_number("time_degree", self.time_degree, most=10)
        if self.mesh_size is not None:
            positive("mesh_size", self.mesh_size)


@dataclass(frozen=True)
class Settings:
    """The options of `solve` that concern the method, with the same meanings."""

    tolerance: float | None = None
    discretization: Discretization | None = None
    search: bool = True
    max_unknowns: int = MAX_UNKNOWNS
    max_memory: float | None = None
    time_ranks: int | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.discretization, Discretization | None):
            raise InputError(f"expected a Discretization, not {self.discretization!r}")
        if self.tolerance is None and self.discretization is None:
            object.__setattr__(self, "tolerance", DEFAULT_TOLERANCE)
        if self.tolerance is not None:
            relative_tolerance(self.tolerance)
        if not isinstance(self.search, bool):
            raise InputError(f"search must be true or false, not {self.search!r}")
        positive("max_unknowns", self.max_unknowns)
        whole_number("time_ranks", self.time_ranks)
        for name in ("max_memory", "max_seconds"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
