"""A file's bytes, cleaned, with errors that name the file."""

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ldf_fem.domain.gmsh.session import GmshTimeoutError
from ldf_fem.errors import InputError


@contextmanager
def reading(file: Path) -> Iterator[tuple[bytes, Path]]:
    """The file's content and a place for a cleaned copy. Errors in the block name the file."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}") from None
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)
        try:
            yield content, copy
        except GmshTimeoutError:
            raise InputError(f"{file}: gmsh did not finish with it in time") from None
        except InputError as error:
            raise InputError(f"{file}: {str(error).replace(folder, str(file.parent))}") from None


def without_mark(content: bytes) -> bytes:
    """Text that an editor saved with a byte-order mark, as plain UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)
