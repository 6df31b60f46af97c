"""Where a solve has come to, kept on disk so that any number of ranks can go on from it."""

import os

import numpy as np
from mpi4py import MPI

from ldf_fem.files import archive
from ldf_fem.files.folders import Folder, FolderError
from ldf_fem.progress import report, warn
from ldf_fem.results.series import Guess

CHECKPOINT = "checkpoint"  # a part of a folder


class Checkpoints:
    """One problem's checkpoint in a folder, which may hold its result too. Collective.

    Args:
        folder: New, empty, or written by ldf_fem before.
        fingerprint: What tells this problem from any other.

    Raises:
        InputError: If the folder is not ours or cannot be written.
    """

    def __init__(self, folder: str | os.PathLike[str], fingerprint: str, comm: MPI.Comm) -> None:
        self._folder, self._fingerprint = Folder(folder, comm), fingerprint
        self._folder.claim()
        self._folder.reserve(CHECKPOINT, [f"{CHECKPOINT}.json"])

    def latest(self) -> list[Guess]:
        """The guess for each branch, if any were recorded and they are whole.

        Raises:
            InputError: If it belongs to another problem, or has a newer format.
        """
        if not archive.holds(self._folder, CHECKPOINT):
            return []
        try:
            with archive.reading(self._folder, CHECKPOINT) as reader:
                manifest = reader.manifest
                if manifest["fingerprint"] != self._fingerprint:
                    raise FolderError(
                        f"the case has changed since the checkpoint in {self._folder.path} was "
                        "written; restore the case, or start afresh"
                    )
                nodes, grid = reader.discretization(manifest["discretization"])
                remainders = [reader.series(name, nodes, grid) for name in manifest["remainders"]]
                biases = manifest.get("biases", [None] * len(remainders))
        except archive.DamageError as error:
            # A power cut can do this, since checkpoints don't wait for the disk.
            warn(self._folder.comm, f"{error}; starting afresh")
            return []
        report(self._folder.comm, f"resuming from the checkpoint in {self._folder.path}")
        return [Guess(rows, bias=bias) for rows, bias in zip(remainders, biases, strict=True)]

    def record(self, guesses: list[Guess]) -> None:
        """Replace the checkpoint atomically. A full disk is no reason to stop, so it only warns."""
        first = guesses[0].remainder
        try:
            with archive.writing(self._folder, CHECKPOINT, durable=False) as writer:
                writer.manifest |= {
                    "fingerprint": self._fingerprint,
                    "discretization": writer.discretization(first.nodes, first.grid),
                    "biases": [float(np.nan_to_num(guess.bias or 0.0)) for guess in guesses],
                    "remainders": [
                        writer.series(f"remainder{number}", guess.remainder)
                        for number, guess in enumerate(guesses)
                    ],
                }
        except FolderError as error:
            warn(self._folder.comm, f"no checkpoint was saved: {error}")
