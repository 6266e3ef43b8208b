"""Sparse banded matrices, in a way that every supported scipy has."""

from typing import Any

import numpy as np
from scipy import sparse


def banded(values: Any, offsets: Any = None, shape: tuple[int, int] | None = None) -> Any:
    """A CSR array with this main diagonal, or with these diagonals at these offsets.

    It stands in for ``sparse.diags_array``, which scipy 1.11 lacks.
    """
    values, offsets = ([values], [0]) if offsets is None else (values, offsets)
    rows, columns = shape or (len(values[0]) + abs(offsets[0]),) * 2
    data = np.zeros((len(offsets), columns))
    for row, diagonal, offset in zip(data, values, offsets, strict=True):
        row[max(offset, 0) : rows + offset] = diagonal
    return sparse.dia_array((data, offsets), (rows, columns)).tocsr()
