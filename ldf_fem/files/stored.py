"""Results on disk, in the format that docs/results.md describes. Every function is collective."""

import dataclasses
import json
import os
import platform
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import basix
import dolfinx
import ffcx
import numpy as np
import scipy
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ldf_fem import __version__
from ldf_fem.errors import InputError
from ldf_fem.files import archive
from ldf_fem.files.folders import Folder, FolderError
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.space import Nodes
from ldf_fem.mesh.time_grid import TimeGrid
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.models import Model
from ldf_fem.results.history import EndProfile, History
from ldf_fem.results.solution import Solution, Summary

RESULT, PICTURES, TIME_SERIES = "result", "pictures", "time-series"  # parts of a folder
_ENDS = "final", "start"


def save(
    solution: Solution,
    case: Mapping[str, Any],
    folder: str | os.PathLike[str],
    *,
    inputs: Mapping[str, bytes] | None = None,
    fingerprint: str | None = None,
) -> None:
    """Store a solution atomically, in a new or empty folder or in place of an earlier result.

    Args:
        inputs: The case file and the files that it names, by relative path; needed on rank 0.
        fingerprint: What `fingerprint_of` is to return.
    """
    first = solution.histories[0]
    place = Folder(folder, first.deviation.comm)
    place.claim()
    with archive.writing(place, RESULT, durable=True, outdates=(PICTURES, TIME_SERIES)) as writer:
        copies = inputs or {}
        writer.manifest |= {
            "summary": _spelled(dataclasses.asdict(solution.summary)),
            "case": _spelled(case),
            "inputs": [
                writer.file(f"inputs/{name}", partial(Path.write_bytes, data=copies.get(name, b"")))
                for name in place.comm.bcast(list(copies))
            ],
            "fingerprint": fingerprint,
            "versions": _versions(),
            "model": {
                "D": first.model.D.text,
                "sigma": first.model.sigma.text,
                "range": _spelled(first.model.range),
                "field": first.model.uniform_field,
            },
            "biased": solution.is_biased,
            "medium": writer.optional("medium", first.medium),
            "undisturbed": first.undisturbed
            and _write_history(writer, "undisturbed", first.undisturbed),
            "discretization": writer.discretization(first.nodes, first.deviation.grid),
            "steady": writer.array("steady", first.steady),
            "contacts": {
                name: writer.array(f"contact{number}", facets)
                for number, (name, facets) in enumerate(first.contacts.items())
            },
            "histories": [
                _write_history(writer, f"history{number}", history)
                for number, history in enumerate(solution.histories)
            ],
        }


def load(folder: str | os.PathLike[str], comm: MPI.Comm) -> tuple[Solution, dict[str, Any]]:
    """A stored solution and its case; the folder is not needed afterwards.

    Raises:
        InputError: If the folder holds no result, a damaged one, or one of a newer format.
    """
    with archive.reading(Folder(folder, comm), RESULT) as reader:
        manifest, terms = reader.manifest, reader.manifest["model"]
        known = {field.name for field in dataclasses.fields(Summary)}
        summary = Summary(
            **{k: _unspelled(v) for k, v in manifest["summary"].items() if k in known}
        )
        shared: dict[str, Any] = {
            "model": Model(
                terms["D"], terms["sigma"], range=_unspelled(terms["range"]), field=terms["field"]
            ),
            "steady": reader.array(manifest["steady"]),
            "contacts": {name: reader.array(file) for name, file in manifest["contacts"].items()},
        }
        nodes, grid = reader.discretization(manifest["discretization"])
        shared["medium"] = reader.optional(manifest.get("medium"))
        if entry := manifest.get("undisturbed"):
            shared["undisturbed"] = _read_history(reader, entry, nodes, grid, shared)
        histories = [_read_history(reader, e, nodes, grid, shared) for e in manifest["histories"]]
        if not histories:
            raise ValueError("it lists no history")
        return Solution(summary, histories, manifest.get("biased", False)), manifest["case"]


def packed(solution: Solution, case: Mapping[str, Any]) -> dict[str, bytes]:
    """The files that `save` would write, by name."""
    if solution.histories[0].deviation.comm.size > 1:
        raise InputError("a result that is spread over several ranks can be saved, but not pickled")
    with tempfile.TemporaryDirectory() as folder:
        save(solution, case, folder)
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def unpacked(files: dict[str, bytes]) -> tuple[Solution, dict[str, Any]]:
    """What was `packed`, on this rank alone."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        return load(folder, MPI.COMM_SELF)


def fingerprint_of(folder: Folder) -> str | None:
    """The fingerprint that a result was saved with, if there is a result and it has one."""
    try:
        with archive.reading(folder, RESULT) as reader:
            return reader.manifest["fingerprint"]
    except FolderError:
        return None


def tidy(folder: Folder) -> None:
    """Remove the earlier result's arrays, if a save was killed just as it had replaced them."""
    with archive.reading(folder, RESULT) as reader:
        named = [*reader.manifest["crc32"], *reader.manifest["inputs"]]
    folder.remove(RESULT, keeping=[f"{RESULT}.json", *named])


def _write_history(writer: archive.Writer, name: str, history: History) -> archive.Entry:
    entry = {
        "phi": float(history.phi),
        "deviation": writer.series(f"{name}.deviation", history.deviation),
        "psi": writer.series(f"{name}.psi", history.psi),
        "running": writer.array(f"{name}.running", history.running),
        "amplitudes": writer.optional(f"{name}.modes", history.amplitudes),
        "lift": writer.optional(f"{name}.lift", history.lift),
        "start_price": float(history.start_price),
        "figures": _spelled(history.figures),
    }
    for key, end in zip(_ENDS, history.ends, strict=False):
        with shared_failure(history.deviation.comm):
            fitted = end.fit()
        entry[key] = writer.array(f"{name}.{key}", end.nodal)
        entry[f"fitted_{key}"] = {
            "mesh": writer.mesh(f"{name}.fitted_{key}", fitted.mesh),
            "degree": int(fitted.degree),
            "values": writer.array(f"{name}.fitted_{key}.values", fitted.values),
        }
    return entry


def _read_history(
    reader: archive.Reader,
    entry: archive.Entry,
    nodes: Nodes,
    grid: TimeGrid,
    shared: Mapping[str, Any],
) -> History:
    def end(key: str) -> EndProfile:
        parts = entry[f"fitted_{key}"]
        fitted = Field(reader.mesh(parts["mesh"]), parts["degree"], reader.array(parts["values"]))
        return EndProfile(reader.array(entry[key]), lambda: fitted)

    return History(
        phi=float(entry["phi"]),
        deviation=reader.series(entry["deviation"], nodes, grid),
        psi=reader.series(entry["psi"], nodes, grid),
        running=reader.array(entry["running"]),
        ends=[end(key) for key in _ENDS[: len(grid.end_rows)]],
        amplitudes=reader.optional(entry["amplitudes"]),
        lift=reader.optional(entry.get("lift")),
        start_price=entry.get("start_price", 0.0),
        figures=_unspelled(entry.get("figures", {})),
        **shared,
    )


def _versions() -> dict[str, str]:
    modules = (dolfinx, basix, ufl, ffcx, np, scipy)
    return {
        "ldf_fem": __version__,
        "python": platform.python_version(),
        **{module.__name__: module.__version__ for module in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
    }


def _spelled(value: Any) -> Any:
    """In JSON's types, with "inf", "-inf" and "nan" for the numbers that strict JSON lacks."""
    return json.loads(
        json.dumps(value, default=lambda array: array.tolist()),
        parse_constant=lambda word: str(float(word)),
    )


def _unspelled(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unspelled(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unspelled(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value
