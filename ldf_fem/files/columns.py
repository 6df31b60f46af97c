"""Finds the coordinate and density columns in the text of a table, and reads their numbers."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ldf_fem.errors import InputError

_HEAD = 200  # lines
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_MISSING = re.compile(r"[-+]?(nan|na|n/a|inf|infinity|null|none)|#[\w/]+[!?]|#n/a", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_COMMENT = re.compile(r"""["']?(#|%|//|!)+""")
_TRAILING_COMMENT = re.compile(r"\s(#|//).*")
_ANY_SEPARATOR = re.compile(r"""[\s,;|"']+""")
_UNIT = re.compile(r"\s*(\(.*?\)|\[.*?\]|\{.*?\}|/\s*[^\s,;|]+)")
_NAMES = {
    "x": re.compile(r"x([-_ ].*)?|position|points:0"),
    "y": re.compile(r"y([-_ ].*)?|points:1"),
    "z": re.compile(r"z([-_ ].*)?|points:2"),
    "rho": re.compile(r"(rho|ρ)(_?f)?|density"),
}


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


def read_columns(text: str, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a table as x[, y[, z]], rho, and the line on which each stands.

    Raises:
        InputError: If the table is malformed or can be read in two ways.
    """
    if plain := _long_and_plain(text, dimension):
        return plain
    preamble, body = _split_preamble(_lines(text))
    separator = _separator("\n".join(line.text for line in body))
    rows = _rows(body, separator)
    if _has_numbered_header(rows) and not preamble:
        raise InputError(
            f"line {body[0].number} may be a row or the columns' numbers; "
            "replace it with the columns' names, or put those above it"
        )
    wanted = [*"xyz"[:dimension], "rho"]
    chosen = _choose_columns(preamble, separator, rows, wanted)
    cells = [[row[column] for column in chosen] for row in rows]
    return _numbers(cells, body, wanted, separator), np.array([line.number for line in body])


def bare_rows(text: str, is_wanted: Callable[[int, int], bool]) -> np.ndarray | None:
    """All the numbers, if no header names x and they have a wanted height and width."""
    lines = _lines("\n".join(text.split("\n", _HEAD)[:_HEAD]))
    content = [line for line in lines if not line.is_comment]
    start = next((line for line in content if all(map(_is_value, _words(line.text)))), None)
    if start is None or len(titles := content[: content.index(start)]) > 1:
        return None
    separator = _separator("\n".join(line.text for line in content[len(titles) :]))
    width = max(len(_trimmed(_cells(line.text, separator))) for line in content[len(titles) :][:2])
    is_named = "x" in _header(lines[: lines.index(start)], separator, width)[1]
    height = len(content) - len(titles) + max(text.count("\n") - _HEAD, 0)
    if is_named or not is_wanted(height, width) or (separator == "," and width == 2):
        return None
    # A title with a number in it may be a damaged row, and is refused as one.
    titles = [title for title in titles if not any(map(_is_value, _words(title.text)))]
    body = [line for line in _lines(text) if not line.is_comment][len(titles) :]
    return _numbers(_rows(body, separator), body, ["a value"] * width, separator)


def _long_and_plain(text: str, dimension: int) -> tuple[np.ndarray, np.ndarray] | None:
    """What `read_columns` gives, many times faster, if all goes on as the first lines begin."""
    lines = text.split("\n")
    with suppress(ValueError):
        if len(lines) > 2 * _HEAD:
            head, numbers = read_columns("\n".join(lines[:_HEAD]), dimension)
            body = lines[numbers[0] - 1 :]
            rows = np.loadtxt(body, delimiter="," if "," in body[0] else None, comments=None)
            if np.array_equal(rows[: len(head)], head) and np.isfinite(rows).all():
                return rows, numbers[0] + np.flatnonzero([line.strip() != "" for line in body])
    return None


def _numbers(
    cells: list[list[str]], body: list[_Line], wanted: list[str], separator: str | None
) -> np.ndarray:
    _check_cells(cells, body, wanted)
    _check_decimal_mark(cells, body, separator)
    to_python = str.maketrans(",dD", ".ee")
    numbers = np.array([[float(cell.translate(to_python)) for cell in row] for row in cells])
    for index in np.flatnonzero(np.isinf(numbers).any(axis=1)):
        raise InputError(f"line {body[index].number}: a number is too large")
    return numbers


def _lines(text: str) -> list[_Line]:
    """The lines that hold more than separators and rules."""
    lines = []
    for number, line in enumerate(text.replace("−", "-").split("\n"), start=1):
        line = line.strip()
        if (mark := _COMMENT.match(line)) and not _MISSING.fullmatch(_words(line + " .")[0]):
            lines.append(_Line(number, line[mark.end() :].strip(), True))
        elif re.search(r"\w", line):
            lines.append(_Line(number, _TRAILING_COMMENT.sub("", line).rstrip("; \t"), False))
    return lines


def _words(text: str) -> list[str]:
    return [word for word in _ANY_SEPARATOR.split(text) if word]


def _split_preamble(lines: list[_Line]) -> tuple[list[_Line], list[_Line]]:
    """Separate titles, comments and the header from the rows, never taking a bad row for one."""
    content = [line for line in lines if not line.is_comment]
    start = next((i for i, line in enumerate(content) if _is_mostly_values(line.text)), None)
    if start is None:
        raise InputError("found no rows of two or more numbers")
    while start > 0 and _may_be_damaged_row(content[start - 1].text, content[start].text):
        start -= 1
    return lines[: lines.index(content[start])], content[start:]


def _is_value(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _MISSING.fullmatch(word))


def _is_mostly_values(text: str) -> bool:
    words = _words(text)
    return sum(map(_is_value, words)) > max(len(words) / 2, 1)


def _may_be_damaged_row(text: str, next_row: str) -> bool:
    separator = _separator(next_row)
    cells, model = (_trimmed(_cells(row, separator)) for row in (text, next_row))
    values = [_is_value(cell) for cell in cells if cell]
    return any(values) and (values[0] or len(cells) == len(model))


def _separator(body: str) -> str | None:
    """The character between cells, or None for blanks and tabs."""
    for separator in ";|":
        if separator in body:
            return separator
    spaced_numbers = re.search(r"""[0-9.]["']?[^\S\n]+["']?[-+.]?[0-9]""", body)
    return "," if "," in body and not spaced_numbers else None


def _cells(text: str, separator: str | None) -> list[str]:
    if separator is not None and '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip().strip("\"'") for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _rows(body: list[_Line], separator: str | None) -> list[list[str]]:
    rows = [_trimmed(_cells(line.text, separator)) for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for line, row in zip(body, rows, strict=True):
        if len(row) != width:
            cause = "a value is missing" if len(row) < width else "there are too many values"
            raise InputError(
                f"line {line.number}: {cause} in {line.text[:60]!r}; other rows have {width}. "
                "Start the line with # if it is a comment"
            )
    return rows


def _has_numbered_header(rows: list[list[str]]) -> bool:
    """Whether the table starts as pandas writes one with unnamed columns."""
    numbered = rows[0] == [str(i) for i in range(len(rows[0]))]
    return numbered and len(rows) > 1 and all("." in cell for row in rows[1:] for cell in row)


def _choose_columns(
    preamble: list[_Line], separator: str | None, rows: list[list[str]], wanted: list[str]
) -> list[int]:
    """Where the `wanted` columns are: as the header says, or else in that order."""
    columns = list(zip(*rows, strict=True))
    numeric = [i for i, column in enumerate(columns) if any(map(_NUMBER.fullmatch, column))]
    line, names = _header(preamble, separator, len(columns))
    place = {name: i for i, name in enumerate(names) if name}
    if len(place) < sum(map(bool, names)):
        raise InputError(f"line {line}: the header names the same column twice")

    if set(wanted[:-1]) <= set(place):
        others = [i for i in numeric if names[i] not in wanted]
        if "rho" not in place and len(others) == 1:
            place["rho"] = others.pop()
        if "rho" in place:
            for i in others:
                if names[i] and len(set(columns[i])) > 1:
                    raise InputError(
                        f"the column {names[i]} varies, but the domain is {len(wanted) - 1}d"
                    )
            return [place[name] for name in wanted]

    listing = ", ".join(wanted)
    if len(numeric) != len(wanted):
        advice = "; name them in a header" if len(numeric) > len(wanted) else ""
        if separator == "," and len(numeric) > len(wanted):
            advice += ", and separate cells with ; if the commas are decimal"
        raise InputError(f"expected the columns {listing}, but found {len(numeric)}{advice}")
    in_order = dict(zip(wanted, numeric, strict=True))
    if not place.items() <= in_order.items():
        raise InputError(f"line {line}: the header is unclear; name the columns {listing}")
    return numeric


def _header(preamble: list[_Line], separator: str | None, width: int) -> tuple[int, list[str]]:
    """The header's line and each column's standard name, which is "" where it has none."""
    partial = (0, [""] * width)
    # The last true line outranks comments, which may well speak of x and rho.
    for line in sorted(preamble, key=lambda line: (line.is_comment, -line.number)):
        text = _UNIT.sub("", line.text).lower()
        text = re.sub(r"^\w+\s*[:=]\s+", "", text)  # as in "columns: x rho"
        splits = [_cells(text, mark) for mark in (separator or "\t", "\t", ",")] + [_words(text)]
        readings = [[_standard_name(cell) for cell in _trimmed(cells)] for cells in splits]
        for names in readings:
            if len(names) == width and ("x" in names or "rho" in names):
                if "x" in names and "rho" in names:
                    return line.number, names
                is_prose = separator is None and "\t" not in text and "density " in text
                if not partial[0] and not is_prose:
                    partial = (line.number, names)
        for names in readings[0], readings[-1]:
            if "x" in names and "rho" in names and (all(names) or names is readings[0]):
                split_decimals = separator == "," and len(names) < width
                raise InputError(
                    f"line {line.number}: the header has {len(names)} columns, but the rows have "
                    f"{width}" + "; with decimal commas, separate cells with ;" * split_decimals
                )
    return partial


def _standard_name(cell: str) -> str:
    cell = cell.strip("$\\ ")
    return next((name for name, pattern in _NAMES.items() if pattern.fullmatch(cell)), "")


def _check_cells(cells: list[list[str]], body: list[_Line], wanted: list[str]) -> None:
    for line, row in zip(body, cells, strict=True):
        for name, cell in zip(wanted, row, strict=True):
            if not _NUMBER.fullmatch(cell):
                cause = f"is {cell[:40]!r}, not a plain number" if cell else "is missing"
                raise InputError(f"line {line.number}: {name} {cause}")


def _check_decimal_mark(cells: list[list[str]], body: list[_Line], separator: str | None) -> None:
    """Refuse points and commas that might be grouping thousands."""
    points, commas = (
        [(line.number, c) for line, row in zip(body, cells, strict=True) for c in row if mark in c]
        for mark in ".,"
    )
    if points and commas:
        raise InputError(
            "line {} has {!r} but line {} has {!r}; ".format(*points[0], *commas[0])
            + "use one decimal mark, and no thousands separators"
        )
    # Semicolons come from the countries where a point groups thousands.
    suspects = points if separator == ";" and points else commas
    if suspects and all(_THOUSANDS.fullmatch(cell) for _, cell in suspects):
        raise InputError(
            "line {}: {!r} may have a decimal mark or a thousands separator; ".format(*suspects[0])
            + "remove the separators, or write one more decimal"
        )
