"""Decodes users' text files, however their editor or spreadsheet saved them."""

import codecs
import os
import re
from pathlib import Path

from ldf_fem.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_END_OF_FILE = "\x1a"  # DOS programs append it


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, with no byte-order mark and with newlines as "\\n". Not collective.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken for Windows-1252, which
    keeps the numbers and ASCII names of any legacy code page.

    Raises:
        InputError: If the file is missing, unreadable or not text.
    """
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder, not a file")
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    try:
        text = _decode(data).replace("\ufeff", "").rstrip(_END_OF_FILE)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged or is not a text file: {error.reason}") from error
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{path} is not a text file; export it as plain text, such as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return data.decode(encoding)
    if b"\0" in data:
        # With no mark, the right wide encoding is the one that yields ASCII.
        for encoding in _WIDE_ENCODINGS:
            text = data.decode(encoding, errors="replace")
            if "\0" not in text and 2 * len(text.encode("ascii", errors="ignore")) > len(text):
                return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
