"""What `solve` makes of an earlier run in its folder."""

from ldf_fem.files import archive, stored
from ldf_fem.files.checkpoints import CHECKPOINT
from ldf_fem.files.folders import Folder, FolderError
from ldf_fem.progress import report, warn
from ldf_fem.results.solution import Solution

_UNFINISHED = "unfinished"  # a note with the fingerprint of the case that is under way


def begin(folder: Folder, fingerprint: str, resume: bool) -> Solution | None:
    """Ready the folder for a case, or return its solution if it is there already. Collective.

    Raises:
        InputError: If asked to resume what another case began.
    """
    has_checkpoint = resume and archive.holds(folder, CHECKPOINT)
    if resume:
        begun, finished = folder.note(_UNFINISHED), stored.fingerprint_of(folder)
        earlier = begun if has_checkpoint or begun == fingerprint else finished
        if earlier not in (None, fingerprint):
            raise FolderError(
                f"the case has changed since the run in {folder.path} began, so it cannot be "
                "resumed; restore the case and its files, or leave out --resume to start afresh"
            )
        if finished == fingerprint and (solution := _converged_solution(folder)):
            report(folder.comm, f"{folder.path} holds this case's finished result")
            stored.tidy(folder)
            finish(folder)
            return solution
        if not has_checkpoint:
            report(folder.comm, f"no checkpoint in {folder.path}: starting afresh")
    if not has_checkpoint:
        folder.remove(CHECKPOINT)
    folder.set_note(_UNFINISHED, fingerprint)
    return None


def finish(folder: Folder) -> None:
    """Drop the checkpoint, now that a converged result is stored. Collective."""
    folder.remove(CHECKPOINT)
    folder.set_note(_UNFINISHED, None)


def _converged_solution(folder: Folder) -> Solution | None:
    try:
        solution, _ = stored.load(folder.path, folder.comm)
    except archive.DamageError as error:
        warn(folder.comm, str(error))
        return None
    return solution if solution.summary.converged else None
