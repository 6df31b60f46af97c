"""Arrays of bare values, from .npy files and from text."""

import os

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.files.columns import bare_rows
from ldf_fem.files.grids import on_grid

_MOST_COLUMNS = 6


def read_npy(path: str | os.PathLike[str]) -> np.ndarray:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            return np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except Exception as error:  # its parser raises many kinds
        raise InputError(f"it is not an array of numbers as numpy.save writes: {error}") from None


def read_matrix(text: str, dimension: int, box: np.ndarray | None) -> np.ndarray | None:
    """The text's values, unless it is a table whose columns give positions too."""

    def is_matrix(height: int, width: int) -> bool:
        if dimension == 1:
            return width == 1 or (height == 1 and width > 2)
        # A long, narrow one is far more likely a table with a column too many or too few.
        return dimension == 2 and width != 3 and (width > _MOST_COLUMNS or height <= 10 * width)

    matrix = bare_rows(text, is_matrix)
    if matrix is not None and (suspect := _labels_in(matrix, text, dimension, box)):
        raise InputError(
            f"{suspect}. Save the values alone, or name the columns in a header; "
            "a .npy file is taken as it is"
        )
    return matrix


def _labels_in(matrix: np.ndarray, text: str, dimension: int, box: np.ndarray | None) -> str | None:
    """What seems to be labels or coordinates rather than densities, if anything does."""
    if dimension == 1:
        is_numbered = text.split(maxsplit=1)[0] == "0" and _stands_apart(matrix)
        return "the first line may be the column's number, 0" if is_numbered else None
    if min(matrix.shape) <= 2:
        return None
    if matrix.shape[1] <= _MOST_COLUMNS <= len(matrix) and on_grid(matrix[:, :2], matrix[:, 2]):
        return "the first two columns run over a grid, as x and y would"
    for axis, (name, lines) in enumerate((("row", matrix), ("column", matrix.T))):
        steps = np.diff(lines[0, 1:])
        if np.all(steps == 1):
            return f"the first {name} counts 0, 1, 2, …"
        spacing = np.ptp(box[:, axis]) / (len(steps) + 1) if box is not None else np.inf
        is_even = np.allclose(steps, steps[0], rtol=0.02, atol=0)
        if is_even and 0.7 < abs(steps[0]) / spacing < 1.5 and _stands_apart(lines[:, 1:]):
            return f"the first {name} runs evenly across the domain, as coordinates would"
    return None


def _stands_apart(rows: np.ndarray) -> bool:
    """Whether the first differs from the second far more than neighbours usually do."""
    changes = np.abs(np.diff(rows, axis=0)).mean(axis=1)
    return len(rows) > 2 and bool(changes[0] > 3 * np.median(changes[1:]))
