"""The cache of compiled code: quick to open, and proof against kills, purges and other nodes."""

import atexit
import functools
import hashlib
import inspect
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx
import ffcx
import ufl
from mpi4py import MPI

from ldf_fem.parallel import shared_failure
from ldf_fem.progress import report, warn

_DRAFT = "draft-"
_ABANDONED_SECONDS = 24 * 3600


def cached[T](
    key: Iterable[Any], build: Callable[[Path], None], load: Callable[[Path], T], comm: MPI.Comm
) -> T:
    """`load` of a folder that `build` has filled, now or in an earlier run. Collective.

    Args:
        key: Texts that decide the product, and definitions whose files' source does.
    """
    texts = [part if isinstance(part, str) else _source(part) for part in key]
    versions = (dolfinx.__version__, ffcx.__version__, ufl.__version__, sys.version)
    name = hashlib.sha1("".join([*texts, *versions, _processor()]).encode()).hexdigest()
    # Rank 0 goes first, so that the others find its work where the cache is shared.
    for turn in (comm.rank == 0, comm.rank > 0):
        with shared_failure(comm):
            if turn:
                product = _fetch(name, build, load, comm)
    return product


def native_flags() -> list[str]:
    """Compiler flags for this very processor, if the cache can tell it from another."""
    return ["-march=native"] * bool(_processor())


def _fetch[T](
    name: str, build: Callable[[Path], None], load: Callable[[Path], T], comm: MPI.Comm
) -> T:
    cache = Path(dolfinx.jit.get_options()["cache_dir"], "ldf_fem")
    with suppress(OSError, ImportError, ValueError):  # not there, purged or damaged
        return load(cache / name)
    report(comm, "compiling forms (once for each kind of model and element)")
    try:
        return _publish(cache / name, build, load)
    except (OSError, ImportError) as error:
        warn(comm, f"cannot use the cache {cache} ({error}), so forms are compiled in every run")
        return _publish(_private_cache() / name, build, load)


def _publish[T](folder: Path, build: Callable[[Path], None], load: Callable[[Path], T]) -> T:
    """Build in a draft of our own and rename it. That needs no lock, which may be one node's."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    for draft in folder.parent.glob(f"{_DRAFT}*"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(draft)
    with tempfile.TemporaryDirectory(None, _DRAFT, folder.parent, True) as scratch:
        (draft := Path(scratch, "new")).mkdir()
        build(draft)
        with suppress(OSError, ImportError, ValueError):  # another process may have been quicker
            return load(folder)
        product = load(draft)
        with suppress(OSError):
            if folder.exists():
                folder.rename(Path(scratch, "damaged"))
            draft.rename(folder)
        return product


@functools.cache
def _private_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="ldf_fem-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def _source(definition: Any) -> str:
    return Path(inspect.getfile(definition)).read_text(encoding="utf-8")


@functools.cache
def _processor() -> str:
    """What native code depends on, since unlike nodes may share a home; empty if unknown."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return ""
