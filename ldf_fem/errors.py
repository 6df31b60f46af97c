"""The exceptions that ldf_fem raises. Under MPI each is raised on every rank."""


class InputError(ValueError):
    """The problem as stated cannot be solved; the message names the cause."""


class SolverError(RuntimeError):
    """A computation failed with no result to give."""
