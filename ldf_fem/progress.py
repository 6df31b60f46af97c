"""Progress messages, from one rank, through the `ldf_fem` logger."""

import logging

from mpi4py import MPI

LOGGER = logging.getLogger("ldf_fem")


def report(comm: MPI.Comm, message: str) -> None:
    """Say how the work is going."""
    if comm.rank == 0:
        LOGGER.info(message)


def status(comm: MPI.Comm, **news: object) -> None:
    """Update a live display: its `phase`, its `error`, or how many of `steps` are `done`."""
    if comm.rank == 0:
        LOGGER.debug("%s", news, extra={"status": news})


def warn(comm: MPI.Comm, message: str) -> None:
    """Say something that shows even where progress doesn't."""
    if comm.rank == 0:
        LOGGER.warning(message)
