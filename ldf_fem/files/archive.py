"""A JSON manifest with a folder of .npy arrays: the form of results and checkpoints on disk.

Only rank 0 touches the disk, and a history passes through it one share at a time.
"""

import json
import os
import secrets
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ldf_fem.files.folders import Folder, FolderError
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.mesh.time_grid import Cycle, TimeGrid
from ldf_fem.parallel import on_root, share, shares
from ldf_fem.results.series import Series

FORMAT = 2  # it only adds entries to format 1

type Entry = dict[str, Any]


class Writer:
    """Stores arrays, and returns the manifest's entries for them. Every method is collective.

    Attributes:
        manifest: For the caller to fill.
    """

    def __init__(self, folder: Folder, kind: str, stage: Path) -> None:
        self._folder, self._stage = folder, stage
        # A name of its own, so that the arrays that the old manifest names are never overwritten.
        self._data = folder.comm.bcast(f"{kind}-{secrets.token_hex(4)}")
        self.manifest: Entry = {"kind": f"ldf_fem {kind}", "format": FORMAT}

    def file(self, name: str, write: Callable[[Path], object]) -> str:
        """A file, which rank 0 makes by calling `write` on its path."""
        path = self._stage / self._data / name

        def make() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path)

        self._folder.on_disk(make)
        return f"{self._data}/{name}"

    def array(self, name: str, array: np.ndarray) -> str:
        return self.file(f"{name}.npy", lambda path: np.save(path, array, allow_pickle=False))

    def optional(self, name: str, array: np.ndarray | None) -> str | None:
        return None if array is None else self.array(name, array)

    def mesh(self, name: str, mesh: SimplexMesh) -> Entry:
        return {
            "cells": self.array(f"{name}.cells", mesh.cells),
            "nodes": self.array(f"{name}.nodes", mesh.nodes),
            "labels": self.array(f"{name}.labels", mesh.labels),
            "order": int(mesh.order),
            "boundaries": {key: list(map(int, labels)) for key, labels in mesh.boundaries.items()},
            "geometry_error": float(mesh.geometry_error),
            "zones": self.optional(f"{name}.zones", mesh.zones),
            "regions": {key: list(map(int, zones)) for key, zones in mesh.regions.items()},
            "periods": self.optional(f"{name}.periods", mesh.periods),
        }

    def discretization(self, nodes: Nodes, grid: TimeGrid) -> Entry:
        return {
            "mesh": self.mesh("mesh", nodes.mesh),
            "degree": int(nodes.degree),
            "time_edges": list(grid.edges),
            "time_degree": int(grid.degree),
            "steady": isinstance(grid, Cycle),
            "start": {"turn": grid.turn, "start": grid.start, "is_open": grid.is_open},
        }

    def series(self, name: str, series: Series) -> str:
        """A series as one array [row, node]."""
        shape = (len(series.rows), series.nodes.count)

        def begin(path: Path) -> None:
            with path.open("wb") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)

        def append(pieces: Any) -> None:
            with (self._stage / entry).open("ab") as file:
                file.write(np.hstack(pieces).astype("<f8", copy=False).tobytes())

        entry = self.file(f"{name}.npy", begin)
        for rows in np.array_split(series.rows, series.comm.size):
            pieces = series.comm.gather(rows) if series.comm.size > 1 else [rows]
            self._folder.on_disk(partial(append, pieces))
        return entry


@contextmanager
def writing(
    folder: Folder, kind: str, *, durable: bool, outdates: Collection[str] = ()
) -> Iterator[Writer]:
    """Replace the folder's archive of this kind, atomically. Collective.

    Args:
        durable: Wait for the disk, so that the files survive a power cut as well as a kill.
        outdates: As for `Folder.replacing`.
    """

    def seal() -> None:
        arrays = sorted(stage.glob("*/*.npy"))
        checksums = {file.relative_to(stage).as_posix(): _crc32(file) for file in arrays}
        text = json.dumps(writer.manifest | {"crc32": checksums}, indent=1, allow_nan=False)
        (stage / f"{kind}.json").write_text(text + "\n")
        for file in filter(Path.is_file, stage.rglob("*")) if durable else ():
            with file.open("ab") as opened:
                os.fsync(opened)

    with folder.replacing(kind, outdates=outdates) as stage:
        yield (writer := Writer(folder, kind, stage))
        folder.on_disk(seal)


class Reader:
    """Undoes `Writer`, on any number of ranks. Every method is collective."""

    def __init__(self, path: Path, kind: str, comm: MPI.Comm) -> None:
        self._path, self._comm = path, comm
        self.manifest: Entry = on_root(comm, lambda: _manifest(path / f"{kind}.json", kind))

    def array(self, name: str) -> np.ndarray:
        return on_root(self._comm, lambda: np.array(self._open(name)))

    def optional(self, name: str | None) -> np.ndarray | None:
        return None if name is None else self.array(name)

    def mesh(self, entry: Entry) -> SimplexMesh:
        return SimplexMesh(
            self.array(entry["cells"]),
            self.array(entry["nodes"]),
            entry["order"],
            self.array(entry["labels"]),
            {name: tuple(labels) for name, labels in entry["boundaries"].items()},
            entry["geometry_error"],
            zones=self.optional(entry.get("zones")),
            regions={name: tuple(zones) for name, zones in entry.get("regions", {}).items()},
            periods=self.optional(entry.get("periods")),
        )

    def discretization(self, entry: Entry) -> tuple[Nodes, TimeGrid]:
        nodes = Nodes(self.mesh(entry["mesh"]), entry["degree"])
        grid = TimeGrid(
            tuple(map(float, entry["time_edges"])), entry["time_degree"], **entry.get("start", {})
        )
        return nodes, Cycle.of() if entry.get("steady") else grid

    def series(self, name: str, nodes: Nodes, grid: TimeGrid) -> Series:
        comm, height = self._comm, grid.slices + len(grid.end_rows)
        mapped: list[np.ndarray] = []

        def open_checked() -> None:
            mapped.append(self._open(name))
            if mapped[0].shape != (height, nodes.count):
                raise ValueError(f"{name} does not fit the mesh and the time grid")

        on_root(comm, open_checked)
        mine, cuts = share(nodes.count, comm), shares(nodes.count, comm.size)[1:-1]
        rows = np.empty((height, mine.stop - mine.start))
        for block in np.array_split(np.arange(height), comm.size):
            pieces = np.split(mapped[0][block], cuts, axis=1) if comm.rank == 0 else None
            rows[block] = comm.scatter(pieces)
        return Series(comm, nodes, grid, rows)

    def _open(self, name: str) -> np.ndarray:
        if _crc32(self._path / name) != self.manifest["crc32"][name]:
            raise ValueError(f"{name} has changed since it was written")
        return np.load(self._path / name, mmap_mode="r", allow_pickle=False)


class DamageError(FolderError):
    """An archive's files are not as they were written."""


@contextmanager
def reading(folder: Folder, kind: str) -> Iterator[Reader]:
    """The folder's archive of this kind; the block's failures count as damage. Collective."""
    try:
        yield Reader(folder.path, kind, folder.comm)
    except FolderError:
        raise
    except PermissionError as error:
        raise FolderError(f"{error.filename} cannot be read: {error.strerror}") from error
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else error
        raise DamageError(f"the {kind} in {folder.path} is damaged: {cause}") from error


def holds(folder: Folder, kind: str) -> bool:
    """Whether the folder has an archive of this kind. Collective."""
    return folder.on_disk((folder.path / f"{kind}.json").is_file)


def _manifest(file: Path, kind: str) -> Entry:
    if not file.parent.is_dir():
        raise FolderError(f"{file.parent}: no such folder")
    if not file.is_file():
        raise FolderError(f"{file.parent} holds no {kind}: it has no {file.name}")
    manifest = json.loads(file.read_bytes())
    if not isinstance(manifest, dict) or manifest.get("kind") != f"ldf_fem {kind}":
        raise FolderError(f"{file} is not a {kind} of ldf_fem")
    if manifest["format"] > FORMAT:
        raise FolderError(
            f"{file} has format {manifest['format']}, and this ldf_fem reads up to format "
            f"{FORMAT}; install a newer one"
        )
    return manifest


def _crc32(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum
