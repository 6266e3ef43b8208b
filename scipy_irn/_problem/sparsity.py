"""A sparse Jacobian by coloured differences, with a pattern that is checked each time."""

from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .._kernels.points import ROUNDINGS
from .columns import Coloured, coloured, kept_entries, kept_rows
from .functions import DOUBLE_EPS
from .jacobian import Differences
from .returns import quietly
from .search import is_dense, search

STRIDE = 1e-3  # of each width, for a search: so long that rounding hides no dependence
TOLERANCE = 1e-6  # of a row's change, in a check
EXCUSED = 30.0  # times a miss that no missing entry explains; it is the error of the differences


def mixed(lengths: Array) -> Array:
    """Each between a half of its length and all of it, so that no two errors cancel."""
    signs, shares = np.random.default_rng(0).random((2, lengths.size))
    return np.where(signs < 0.5, -0.5, 0.5) * (1.0 + shares) * lengths


class Check:
    """One more difference, along all the variables at once, to test a matrix against."""

    def __init__(self, around: Differences, errors: Array | float) -> None:
        self._around, self._errors = around, errors
        self.step, self._change = around.along(mixed(around.steps))

    def typical(self, matrix: Any) -> Array:
        """The size of each row's change."""
        return abs(matrix) @ np.abs(self.step) / np.sqrt(np.maximum(np.diff(matrix.indptr), 1))

    def misses(self, matrix: Any, allowed: Array) -> Array:
        """For each row, 0 if it is within what is allowed and the rounding of differences."""
        around = self._around
        if around.scheme != "cs":
            terms = abs(matrix) @ np.abs(around.x) + np.abs(around.centre)
            errors = ROUNDINGS * DOUBLE_EPS * terms + self._errors
            allowed = allowed + errors * np.sqrt(1.0 + np.diff(matrix.indptr))
        misses = np.abs(self._change - matrix @ self.step)
        return np.where(misses > allowed, misses, 0.0)


class Sparsity:
    """What is known of one function's pattern. It grows whenever a check fails."""

    columns: Coloured
    _is_unknown = False  # until the first search, which must not wait for a slope to show

    def __init__(self) -> None:
        self._excused: dict[str, Array] = {}  # by scheme

    def checked(self, around: Differences, widths: Array, errors: Array | float = 0.0) -> Any:
        """The matrix, if the pattern can be made to fit; else None.

        ``errors`` are those of the values, beyond the rounding of their own terms.
        """
        check, matrix = Check(around, errors), self.measure(around)
        excused = self._excused.get(around.scheme, 0.0)
        is_wrong = (self._misses(check, matrix) > excused) | self._is_unknown
        self._is_unknown = False
        if is_wrong.any():
            strides = around._replace(steps=mixed(STRIDE * widths), scheme="2-point")
            if not self._grow(strides.with_room(True), is_wrong, check, errors):
                return None
            matrix = self.measure(around)
            self._excused[around.scheme] = np.maximum(
                excused, EXCUSED * self._misses(check, matrix)
            )
        return matrix

    def measure(self, around: Differences) -> Any:
        """With no check."""
        return around.jacobian(self.columns)

    def _misses(self, check: Check, matrix: Any) -> Array:
        with quietly():
            return check.misses(matrix, self._allowed(check, check.typical(matrix)))

    def _allowed(self, check: Check, typical: Array) -> Array:
        return TOLERANCE * typical

    def _grow(
        self, strides: Differences, rows: np.ndarray, check: Check, errors: Array | float
    ) -> bool:
        """Search these rows for entries; return whether the pattern is still of use."""
        raise NotImplementedError


class JacobianSparsity(Sparsity):
    """The pattern of a Jacobian.

    A dense row costs a call for each of its variables. But one that is linear is measured once,
    over long steps, and serves for as long as it passes the checks.
    """

    def __init__(self, shape: tuple[int, int], pattern: Any = None) -> None:
        super().__init__()
        self._linear, self._is_unknown = sparse.csr_array(shape), pattern is None
        self._adopt(self._linear if pattern is None else sparse.csr_array(pattern, dtype=float))

    def measure(self, around: Differences) -> Any:
        matrix = super().measure(around)
        return matrix + self._linear if self._linear.nnz else matrix

    def _grow(
        self, strides: Differences, rows: np.ndarray, check: Check, errors: Array | float
    ) -> bool:
        found, pattern = search(strides, rows, 0.0), self.columns.pattern
        assert found is not None
        self._linear = kept_rows(self._linear, ~rows)
        if found.dense_rows.nnz:
            slopes = strides.jacobian(_singly(found.dense_rows, found.dense_rows))
            slopes = kept_entries(slopes, slopes.data != 0.0)
            is_linear = (self._misses(check, slopes) == 0.0) & np.isfinite(slopes @ strides.steps)
            self._linear = self._linear + kept_rows(slopes, is_linear)
            pattern = kept_rows(pattern + (slopes != 0.0), np.diff(self._linear.indptr) == 0)
        self._adopt(pattern + found.sparse_rows)
        return True

    def _adopt(self, pattern: Any) -> None:
        self.columns = _singly(pattern, kept_rows(pattern, is_dense(pattern, pattern.shape[1])))


def _singly(pattern: Any, dense_rows: Any) -> Coloured:
    """With each variable of these rows in a colour of its own."""
    alone = np.bincount(dense_rows.indices, minlength=pattern.shape[1]) > 0
    return Coloured(pattern, coloured(pattern, alone))
