"""The tables and keys of a case file, and the kind of value that each takes."""

import difflib
import math
import re
import reprlib
import tomllib
from collections.abc import Collection
from typing import Any

from ldf_fem.errors import InputError

type Tables = dict[str, dict[str, Any]]

_TYPES: dict[str, tuple[type, ...]] = {
    (_TEXT := "text in quotes"): (str,),
    (_NUMBER := "a number"): (int, float),
    (_WHOLE := "a whole number"): (int,),
    (_FORMULA := "a number, or a formula in quotes"): (int, float, str),
    (_LIST := "a list in [brackets]"): (list,),
    (_VECTOR := "a list of numbers or formulas"): (list, int, float, str),
    (_TENSOR := "a number, a formula, a matrix, or one for each region"): (
        int,
        float,
        str,
        list,
        dict,
    ),
    (_BIAS := "a number, or one for each contact"): (int, float, dict),
    (_NAME := "a name in quotes, or a tag number"): (str, int),
    (_SWITCH := "true or false"): (bool,),
}

_KEYS = {
    "model": {
        "name": _TEXT,
        "D": _FORMULA,
        "sigma": _FORMULA,
        "range": _LIST,
        "field": _VECTOR,
        "conductivity": _TENSOR,
    },
    "domain": {
        "shape": _TEXT,
        "file": _TEXT,
        "bounds": _LIST,
        "radius": _NUMBER,
        "inner_radius": _NUMBER,
        "outer_radius": _NUMBER,
        "center": _LIST,
        "vertices": _LIST,
        "holes": _LIST,
        "periodic": _LIST,
        "seams": _TEXT,
    },
    "boundaries": {},  # its keys are new names
    "reservoirs": {},  # its keys are the domain's boundaries
    "target": {"profile": _FORMULA, "modes": _LIST, "file": _TEXT, "sampling": _TEXT},
    "observable": {"weight": _FORMULA, "value": _NUMBER, "bias": _NUMBER},
    "current": {"contact": _NAME, "region": _TEXT, "value": _NUMBER, "bias": _BIAS},
    "start": {
        "duration": _NUMBER,
        "profile": _FORMULA,
        "file": _TEXT,
        "sampling": _TEXT,
        "annealed": _SWITCH,
    },
    "solver": {
        "tolerance": _NUMBER,
        "modes": _WHOLE,
        "search": _SWITCH,
        "max_unknowns": _NUMBER,
        "max_memory": _NUMBER,
        "max_seconds": _NUMBER,
        "time_ranks": _WHOLE,
    },
    "discretization": {
        "degree": _WHOLE,
        "mesh_size": _NUMBER,
        "time_intervals": _WHOLE,
        "time_degree": _WHOLE,
    },
}


def read_tables(text: str) -> Tables:
    """The non-empty tables of a case, whose keys are all known and hold the right kind of value."""
    tables = _parse(text)
    for name, table in tables.items():
        if name not in _KEYS:
            if not isinstance(table, dict) and (home := _home(name)):
                raise InputError(f"{name} stands above every table; it belongs under {home}")
            raise InputError(f"unknown table [{name}]{alternatives(name, _KEYS, 'tables')}")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table: a line [{name}], with its keys below it")
        for key, value in table.items():
            _check(name, key, value)
    return {name: table for name, table in tables.items() if table or name == "start"}


def alternatives(word: str, valid: Collection[str], plural: str) -> str:
    """The end of a message about an unknown word: the likeliest meaning, and all the valid ones."""
    by_lower_case = {name.lower(): name for name in valid}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    guess = f" (did you mean {by_lower_case[close[0]]}?)" if close else ""
    return f"{guess}; the valid {plural} are: {', '.join(valid)}"


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: its brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        raise InputError(f"not valid TOML: {error}: {line[:100]}{_advice(line)}") from error


def _advice(line: str) -> str:
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if re.search(r"[^\S \t]", line):
        return "; the line has a no-break or other special space, so retype its spaces"
    if "\\" in line:
        return "; write paths with /"
    if re.search(r"=\s*-?(\d+,\d|\.\d|\d+\.(\s|$))", line):
        return "; write decimals as in 0.5 and 1.0"
    if re.search(r"""=[^"'\[]*[A-Za-z*/]""", line.partition("#")[0]):
        return "; names and formulas need quotes, and true and false are in lower case"
    return ""


def _check(table: str, key: str, value: Any) -> None:
    kind = {"reservoirs": _FORMULA, "boundaries": _TEXT}.get(table) or _KEYS[table].get(key)
    if kind is None:
        place = f", which belongs under {home}" if (home := _home(key)) else ""
        raise InputError(
            f"[{table}] has the unknown key {key!r}{place}{alternatives(key, _KEYS[table], 'keys')}"
        )
    if type(value) not in _TYPES[kind]:
        raise InputError(f"[{table}] {key} must be {kind}, not {reprlib.repr(value)}")
    items = [value]
    while items:
        match items.pop():
            case list(inner):
                items += inner
            case dict(named):
                items += named.values()
            case float(number) if math.isnan(number):
                raise InputError(f"[{table}] {key} holds nan, which is not a number")
            case int(number) if abs(number) >= 2**63:
                raise InputError(f"[{table}] {key} holds a whole number that is too large")


def _home(key: str) -> str:
    return " or ".join(f"[{table}]" for table, keys in _KEYS.items() if key in keys)
