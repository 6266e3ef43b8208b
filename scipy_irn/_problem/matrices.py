"""The few operations that differ between a dense array and a CSR matrix."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._kernels.jit import Array, Positions
from .._kernels.sparse import Compressed

AnyMatrix: TypeAlias = Any
NO_INDICES = np.empty(0, dtype=np.uint32)  # for a dense matrix, where kernels take either


def own_copy(matrix: Any) -> AnyMatrix:
    """Of any sparse matrix."""
    return sparse.csr_array(matrix, dtype=float, copy=True)


def as_pattern(given: Any) -> AnyMatrix | None:
    """Where a dense or sparse matrix is not 0."""
    if given is None:
        return None
    return own_copy(given if sparse.issparse(given) else np.atleast_2d(given)) != 0


def diagonal_matrix(values: np.ndarray) -> Any:
    """As a CSR array. scipy 1.11 builds one only as a matrix."""
    places = np.arange(values.size + 1, dtype=np.int32)
    return sparse.csr_array((values, places[:-1], places), (values.size,) * 2)


def parts(compressed: Any) -> Compressed:
    """The entries, indices and starts of a CSR or CSC matrix, shared with it where they can be."""
    indices, starts = (
        np.ascontiguousarray(array, dtype=np.int32).view(np.uint32)
        for array in (compressed.indices, compressed.indptr)
    )
    return np.ascontiguousarray(compressed.data), indices, starts


def entries(matrix: AnyMatrix) -> Compressed:
    """Its arrays as a CSR matrix, shared with it where they can be."""
    if isinstance(matrix, np.ndarray):
        return matrix.ravel(), *_full_pattern(*matrix.shape)
    return parts(matrix)


@lru_cache(maxsize=2)
def _full_pattern(m: int, n: int) -> tuple[Positions, Positions]:
    return np.tile(np.arange(n, dtype=np.uint32), m), np.arange(0, m * n + 1, n, dtype=np.uint32)


def scaled(matrix: AnyMatrix, rows: Array, columns: Array) -> AnyMatrix:
    """A copy, with each entry times its row's factor and its column's."""
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    data = np.repeat(rows, np.diff(matrix.indptr)) * matrix.data * columns[matrix.indices]
    return with_entries(matrix, data)


def with_entries(matrix: Any, data: Array) -> Any:
    """A CSR matrix of the same pattern."""
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def largest_entries(matrix: AnyMatrix, axis: int) -> Array:
    """The largest size in each column (axis 0) or row (axis 1)."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=axis, initial=0.0)
    return np.asarray(abs(matrix).max(axis=axis).toarray()).ravel()


def stacked(blocks: list[AnyMatrix], is_dense: bool) -> AnyMatrix:
    if is_dense:
        if len(blocks) == 1:
            return np.ascontiguousarray(as_dense(blocks[0]))
        return np.ascontiguousarray(np.concatenate([as_dense(block) for block in blocks]))
    each = [sparse.csr_array(block) for block in blocks]
    return each[0] if len(each) == 1 else sparse.csr_array(sparse.vstack(each, "csr"))


def as_dense(matrix: AnyMatrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def is_finite(matrix: AnyMatrix) -> bool:
    return bool(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all())


def triangular_root(matrix: Array) -> Array:
    """The upper triangular R with RᵀR = AᵀA."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def least_norm(matrix: Array, target: Array, cutoff: float) -> Array:
    """As ``numpy.linalg.lstsq``, whose wrapper takes longer than a small solve."""
    (m, n), padded = matrix.shape, np.zeros(max(matrix.shape))
    padded[:m] = target
    return lapack.dgelss(matrix, padded, cutoff)[1][:n] if m and n else np.zeros(n)
