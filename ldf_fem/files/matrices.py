"""Arrays of bare values, from .npy files and from text."""

import os

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.files.columns import bare_rows

_MOST_COLUMNS = 6


def read_npy(path: str | os.PathLike[str]) -> np.ndarray:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            return np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except Exception as error:  # its parser raises many kinds
        raise InputError(f"it is not an array of numbers as numpy.save writes: {error}") from None


def read_matrix(text: str, dimension: int) -> np.ndarray | None:
    """The text's values, unless it is a table whose columns give positions too."""

    def is_matrix(height: int, width: int) -> bool:
        if dimension == 1:
            return width == 1 or (height == 1 and width > 2)
        # A long, narrow one is far more likely a table with a column too many or too few.
        return dimension == 2 and width != 3 and (width > _MOST_COLUMNS or height <= 10 * width)

    matrix = bare_rows(text, is_matrix)
    if matrix is not None and dimension == 2 and min(matrix.shape) > 2:
        for name, numbers in (("row", matrix[0, 1:]), ("column", matrix[1:, 0])):
            if np.all(np.diff(numbers) == 1):
                raise InputError(f"the first {name} counts 0, 1, 2, …; save the values alone")
    return matrix
