"""The few operations that differ between a dense array and a CSR matrix."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._kernels.jit import Array

AnyMatrix: TypeAlias = Any


def own_copy(matrix: Any) -> AnyMatrix:
    """Of any sparse matrix."""
    return sparse.csr_array(matrix, dtype=float, copy=True)


def scaled(matrix: AnyMatrix, rows: Array, columns: Array) -> AnyMatrix:
    """A copy, with each entry times its row's factor and its column's."""
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    entries = np.repeat(rows, np.diff(matrix.indptr)) * matrix.data * columns[matrix.indices]
    return sparse.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def largest_entries(matrix: AnyMatrix, axis: int) -> Array:
    """The largest size in each column (axis 0) or row (axis 1)."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=axis, initial=0.0)
    return np.asarray(abs(matrix).max(axis=axis).toarray()).ravel()


def stacked(blocks: list[AnyMatrix], is_dense: bool) -> AnyMatrix:
    if is_dense:
        return np.concatenate([as_dense(block) for block in blocks])
    return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks], "csr"))


def as_dense(matrix: AnyMatrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def is_finite(matrix: AnyMatrix) -> bool:
    return bool(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all())
