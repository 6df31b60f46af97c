"""The exceptions that ldf_fem raises. Under MPI each is raised on every rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

type Subject = Literal[
    "field",
    "conductivity",
    "start",
    "domain",
    "reservoirs",
    "modes",
    "time_ranks",
    "discretization",
]


class InputError(ValueError):
    """The problem as stated cannot be solved; the message names the cause."""

    def __init__(self, *message: object, subject: Subject | None = None) -> None:
        super().__init__(*message)
        self.subject = subject  # the part of the problem at fault, unless that is the target


class SolverError(RuntimeError):
    """A computation failed with no result to give."""


@contextmanager
def concerning(subject: Subject) -> Iterator[None]:
    """Give this subject to any InputError of the block that has none."""
    try:
        yield
    except InputError as error:
        error.subject = error.subject or subject
        raise
