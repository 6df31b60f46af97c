"""Case files: a TOML statement of a system, a target and the solver's options."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ldf_fem.checks import whole_number
from ldf_fem.domain import shapes
from ldf_fem.domain.domain import Domain
from ldf_fem.domain.mesh_files import from_file
from ldf_fem.domain.seams import checked_seams
from ldf_fem.errors import InputError, Subject
from ldf_fem.files.case_keys import Tables, alternatives, read_tables
from ldf_fem.files.folders import FolderError
from ldf_fem.files.tables import checked_sampling, read_table
from ldf_fem.files.text import read_text
from ldf_fem.parallel import on_root
from ldf_fem.physics.models import Model, named_model
from ldf_fem.physics.profiles import Profile
from ldf_fem.physics.system import System
from ldf_fem.sharing import made_on_root
from ldf_fem.statement.settings import BUDGETS, Discretization, Settings
from ldf_fem.statement.targets import Current, ModeSum, Observable, Start, TargetLike

_SHAPES: dict[str, Callable[..., Domain]] = {
    "interval": shapes.interval,
    "rectangle": shapes.rectangle,
    "box": shapes.box,
    "disk": shapes.disk,
    "annulus": shapes.annulus,
    "polygon": shapes.polygon,
}
_QUESTIONS = "target", "observable", "current"
_WITH_FILES = "domain", "target", "start"
_KEYS: dict[Subject | None, str] = {
    "field": "[model] field:",
    "conductivity": "[model] conductivity:",
    "start": "[start]",
    "domain": "[domain]",
    "reservoirs": "[reservoirs]",
    "modes": "[solver] modes:",
    "time_ranks": "[solver]",
    "discretization": "[discretization]",
}


@dataclass(frozen=True)
class Case:
    """What a case file asks for.

    Attributes:
        tables: The file's tables, as written.
        target: None if it has no [target], [observable] or [current].
        options: Keyword arguments for `solve` and `scan`.
        inputs: The case file and those that it names, by relative path; empty except on rank 0.
    """

    path: Path
    tables: Tables
    system: System
    target: TargetLike | None
    options: dict[str, Any]
    inputs: dict[str, bytes]

    def fingerprint(self) -> str:
        """A digest of all that decides φ: not of comments, file names or budgets. Collective."""
        terms = {name: dict(table) for name, table in self.tables.items()}
        terms["solver"] = {k: v for k, v in terms.get("solver", {}).items() if k not in BUDGETS}
        for name, key in (("model", "name"), ("domain", "shape")):
            terms[name][key] = terms[name].get(key, "").strip().lower()
        for name in _WITH_FILES:
            terms.get(name, {}).pop("file", None)
        statement = json.loads(json.dumps(terms, sort_keys=True), parse_int=float)
        digest = hashlib.sha256(json.dumps(statement).encode())
        # The mesh stands for whatever a .geo includes, and the contacts for the reservoirs' order.
        mesh = self.system.domain.mesh()
        contacts = sorted(self.system.reservoirs.contacts(mesh).items())
        zones = [] if mesh.zones is None else [mesh.zones]
        for array in (
            mesh.nodes.astype("f4"),
            *(facets for _, facets in contacts),
            *zones,
            np.flatnonzero(mesh.glued),
        ):
            digest.update(array.tobytes())
        for content in list(self.inputs.values())[1:]:
            digest.update(content)
        return self.system.domain.comm.bcast(digest.hexdigest())

    @contextmanager
    def explained(self, *, about_target: bool = True) -> Iterator[None]:
        """Add the file and the key to an InputError that arises while the case is solved."""
        try:
            yield
        except FolderError:
            raise
        except InputError as error:
            key = _KEYS.get(error.subject) or (self._target_key() if about_target else "")
            raise InputError(" ".join(filter(None, [f"{self.path}:", key, str(error)]))) from error

    def _target_key(self) -> str:
        name = next(name for name in _QUESTIONS if name in self.tables)
        return f"[target] {min(self.tables[name])}:" if name == "target" else f"[{name}]"


def read_case(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, needs_target: bool = True
) -> Case:
    """Read a case file on rank 0, and build what it describes. Collective.

    Raises:
        InputError: On every rank, naming the file, the key and the cause.
    """
    path = Path(path)
    text = on_root(comm, lambda: read_text(path))
    with _at(f"{path}:"):
        tables = read_tables(text)
        for name in ("model", "domain", "reservoirs"):
            if name not in tables:
                why = ": even a periodic domain needs a reservoir" * (
                    name == "reservoirs" and "periodic" in tables["domain"]
                )
                raise InputError(f"[{name}] is missing or empty{why}")
        if len(asked := [f"[{name}]" for name in _QUESTIONS if name in tables]) > 1:
            raise InputError(
                f"give {' or '.join(asked)}, not {'both' if len(asked) == 2 else 'all'}"
            )
        if needs_target and not asked:
            raise InputError(
                "give [target], with profile, modes or file; or else [observable] or [current]"
            )
        options = _options(tables)
        with _at("[model]"):
            model = _model(tables["model"])
        with _at("[domain]"):
            domain = _domain(tables["domain"], path.parent, comm)
        if "boundaries" in tables:
            with _at("[boundaries]"):
                domain = domain.with_boundaries(tables["boundaries"])
        with _at("[domain]"):
            domain.mesh()
        try:
            system = System(model, domain, tables["reservoirs"])
        except InputError as error:
            raise InputError(f"{_KEYS.get(error.subject, '[reservoirs]')} {error}") from error
        target = _target(tables, path.parent, domain)
        if "start" in tables:
            with _at("[start]"):
                options["start"] = _start(tables["start"], path.parent, domain)
    inputs = {path.name: text.encode()} if comm.rank == 0 else {}
    on_root(comm, lambda: inputs.update(_named_files(tables, path.parent)))
    return Case(path, tables, system, target, options, inputs)


def _model(table: dict[str, Any]) -> Model:
    if "name" not in table:
        if missing := [key for key in ("D", "sigma") if key not in table]:
            raise InputError(f"lacks {' and '.join(missing)}: give a name, or both D and sigma")
        return Model(**table)
    if extra := [key for key in ("D", "sigma", "range") if key in table]:
        raise InputError(f"name cannot go with {' or '.join(extra)}: a named model has its own")
    with _at("name:"):
        model = named_model(table["name"])
    return model.with_field(table.get("field")).with_conductivity(table.get("conductivity"))


def _domain(table: dict[str, Any], folder: Path, comm: MPI.Comm) -> Domain:
    if "file" in table:
        if extra := [key for key in table if key not in ("file", "seams")]:
            advice = ", with its own periodicity" * ("periodic" in extra)
            raise InputError(
                f"file cannot go with {' or '.join(extra)}: it gives the whole domain{advice}"
            )
        with _at("file:"):
            return from_file(_beside(folder, table["file"]), seams=table.get("seams"), comm=comm)
    if "shape" not in table:
        raise InputError(f"needs a file, or a shape: one of {', '.join(_SHAPES)}")
    given = dict(table)
    checked_seams(given.pop("seams", None))  # a shape has none
    if (name := given.pop("shape").strip().lower()) not in _SHAPES:
        raise InputError(f"shape: unknown shape {name!r}{alternatives(name, _SHAPES, 'shapes')}")
    keys = {k: p for k, p in inspect.signature(_SHAPES[name]).parameters.items() if k != "comm"}
    for key in given:
        if key not in keys:
            raise InputError(f"{key} is not a key of the {name}{alternatives(key, keys, 'keys')}")
    if missing := [k for k, p in keys.items() if p.default is p.empty and k not in given]:
        raise InputError(f"the {name} needs {' and '.join(missing)}")
    return _SHAPES[name](**given, comm=comm)


def _target(tables: Tables, folder: Path, domain: Domain) -> TargetLike | None:
    if table := tables.get("observable"):
        with _at("[observable]"):
            if "weight" not in table:
                raise InputError("lacks weight: give it, with a value or a bias")
            Profile(table["weight"], "weight", domain.dimension)
            return Observable(**table)
    if table := tables.get("current"):
        with _at("[current]"):
            return Current(**table)
    with _at("[target]"):
        return _profile(tables.get("target", {}), folder, domain)


def _start(table: dict[str, Any], folder: Path, domain: Domain) -> Start:
    given = dict(table)
    if "duration" not in given:
        raise InputError("lacks duration")
    duration, annealed = given.pop("duration"), given.pop("annealed", False)
    return Start(duration, _profile(given, folder, domain), annealed)


def _profile(table: dict[str, Any], folder: Path, domain: Domain) -> Any:
    given = dict(table)
    checked_sampling(sampling := given.pop("sampling", None))
    if sampling and "file" not in given:
        raise InputError("sampling says how to read a file, but none is given")
    match list(given.items()):
        case []:
            return None
        case [("profile", formula)]:
            Profile(formula, "profile", domain.dimension, steady=True)
            return formula
        case [("modes", amplitudes)]:
            with _at("modes:"):
                return ModeSum(amplitudes)
        case [("file", name)]:
            with _at("file:"):
                path, box = _beside(folder, name), domain.bounding_box()
                return made_on_root(
                    domain.comm, lambda: read_table(path, domain.dimension, sampling, box)
                )
    raise InputError(f"takes one of profile, modes and file, not {' and '.join(given)}")


def _options(tables: Tables) -> dict[str, Any]:
    options = dict(tables.get("solver", {}))
    if "discretization" in tables:
        with _at("[discretization]"):
            options["discretization"] = Discretization(**tables["discretization"])
    with _at("[solver]"):
        whole_number("modes", options.get("modes"))
        Settings(**{key: value for key, value in options.items() if key != "modes"})
    return options


def _named_files(tables: Tables, folder: Path) -> dict[str, bytes]:
    """Each under the name that the case gives, unless that leads out of the case's folder."""
    files = {}
    for table in _WITH_FILES:
        if name := tables.get(table, {}).get("file"):
            is_inside = not (Path(name).is_absolute() or name[0] == "~" or ".." in Path(name).parts)
            copy = Path(name).as_posix() if is_inside else f"{table}/{Path(name).name}"
            files[copy] = _beside(folder, name).read_bytes()
    return files


def _beside(folder: Path, name: str) -> Path:
    if not name.strip() or "\0" in name:
        raise InputError(f"{name!r} is not a file's name")
    return folder / os.path.expanduser(name)  # noqa: PTH111 (Path's own raises on "~draft.csv")


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place} {error}") from error
