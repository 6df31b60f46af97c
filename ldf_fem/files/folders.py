"""Output folders, in which ldf_fem replaces what it wrote before and touches nothing else.

A folder holds independent parts, such as the result, its pictures and a checkpoint. The hidden
subfolder that marks it as ours has a ledger of each part's files. A file is entered there before
it appears, so whatever a killed run leaves is removed when that part is next written.
"""

import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ldf_fem.errors import InputError
from ldf_fem.parallel import on_root

MARKER = ".ldf-fem"


class FolderError(InputError):
    """A folder cannot be written, or doesn't hold what it should."""


class Folder:
    """A folder to write in. Methods are collective, and only rank 0 touches the disk."""

    def __init__(self, path: str | os.PathLike[str], comm: MPI.Comm) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise FolderError(f"a folder must be given as a path, not {path!r}")
        self.path, self.comm = Path(path), comm
        self._books = self.path / MARKER

    def claim(self, *, adopt: bool = False) -> None:
        """Make the folder if need be, and check that it is ours and can be written.

        Args:
            adopt: Take it although it lacks the marker, being known to hold a result.
        """

        def claim() -> None:
            if self.path.exists() and not self.path.is_dir():
                raise FolderError(f"{self.path} is a file, not a folder")
            self.path.resolve().mkdir(parents=True, exist_ok=True)
            if not (adopt or self._books.is_dir()) and any(self.path.iterdir()):
                raise FolderError(
                    f"{self.path} is not empty and is not an earlier result, so it is left alone; "
                    "choose a new or empty folder"
                )
            self._books.mkdir(exist_ok=True)
            for place in (self.path, self._books):
                tempfile.TemporaryFile(dir=place).close()

        self.on_disk(claim)

    def abandon(self) -> None:
        """Remove the folder if it holds no part. Not collective: call it on rank 0."""
        with suppress(OSError):
            if list(self.path.iterdir()) == [self._books]:
                shutil.rmtree(self._books)
                self.path.rmdir()

    def reserve(self, part: str, names: Collection[str]) -> None:
        """Check that no file of the user's is in the way of these."""
        self.on_disk(lambda: self._require_free(set(names) - self._ledger(part)))

    @contextmanager
    def replacing(self, part: str, *, outdates: Collection[str] = ()) -> Iterator[Path]:
        """An empty folder, whose files become the part when the block ends.

        Files in subfolders are moved first, so one at the top can refer to them: a reader then
        finds the old part or the new one, whenever the writer is killed.

        Args:
            part: The part's name.
            outdates: Parts that were derived from it, and are removed just beforehand.
        """
        stage = self._books / f"{part}.new"
        with ExitStack() as held:

            def prepare() -> None:
                held.enter_context(self._lock(part))
                held.callback(shutil.rmtree, stage, ignore_errors=True)
                shutil.rmtree(stage, ignore_errors=True)
                stage.mkdir()

            self.on_disk(prepare)
            yield stage
            self.comm.barrier()
            self.on_disk(lambda: self._publish(part, stage, outdates))

    def remove(self, part: str, *, keeping: Collection[str] = ()) -> None:
        """Remove a part's files."""
        self.on_disk(lambda: self._remove(part, keeping))

    def note(self, name: str) -> str | None:
        """The text last given to `set_note`."""
        file = self._books / f"{name}.note"
        return self.on_disk(lambda: file.read_text("utf-8", "replace") if file.exists() else None)

    def set_note(self, name: str, text: str | None) -> None:
        """Keep a line of text out of sight, or forget it."""
        file = self._books / f"{name}.note"
        self.on_disk(lambda: file.unlink(missing_ok=True) if text is None else _swap(file, text))

    def on_disk[T](self, task: Callable[[], T]) -> T:
        """Run `task` on rank 0, putting the system's refusals into words."""
        try:
            return on_root(self.comm, task)
        except OSError as error:
            raise FolderError(f"cannot write in {self.path}: {error.strerror or error}") from error

    def _publish(self, part: str, stage: Path, outdates: Collection[str]) -> None:
        old = self._ledger(part)
        new = {file.relative_to(stage).as_posix() for file in stage.rglob("*") if file.is_file()}
        self._require_free(new - old)
        self._set_ledger(part, old | new)
        for derived in outdates:
            self._remove(derived)
        for name in sorted(new, key=lambda name: ("/" not in name, name)):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).replace(self.path / name)
        self._remove(part, keeping=new)

    def _remove(self, part: str, keeping: Collection[str] = ()) -> None:
        shutil.rmtree(self._books / f"{part}.new", ignore_errors=True)
        if names := self._ledger(part):
            self._delete(names.difference(keeping))
            self._set_ledger(part, names.intersection(keeping))

    def _delete(self, names: set[str]) -> None:
        for name in sorted(names, key=lambda name: "/" in name):
            if (self.path / name).is_file():
                (self.path / name).unlink()
        for parent in sorted({p for name in names for p in Path(name).parents[:-1]}, reverse=True):
            with suppress(OSError):  # it holds a file of the user's
                (self.path / parent).rmdir()

    def _require_free(self, names: set[str]) -> None:
        for file in (self.path / name for name in sorted(names)):
            if file.exists() or file.is_symlink():
                raise FolderError(f"{file} was not written by ldf-fem and is in the way; move it")

    def _ledger(self, part: str) -> set[str]:
        try:
            names = json.loads((self._books / f"{part}.json").read_bytes())
            return {n for n in names if not Path(n).is_absolute() and ".." not in Path(n).parts}
        except (FileNotFoundError, ValueError, TypeError):
            return set()

    def _set_ledger(self, part: str, names: set[str]) -> None:
        _swap(self._books / f"{part}.json", json.dumps(sorted(names)))

    @contextmanager
    def _lock(self, part: str) -> Iterator[None]:
        with (self._books / f"{part}.lock").open("a") as lock:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _swap(file: Path, text: str) -> None:
    draft = file.with_suffix(".draft")
    draft.write_text(text, "utf-8")
    draft.replace(file)
