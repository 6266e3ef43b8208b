"""A part of the Lagrangian's Hessian, by coloured differences of its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .._kernels.points import ROUNDINGS
from .._problem.columns import Columns, kept_entries, kept_rows
from .._problem.constrained import Constrained
from .._problem.functions import DOUBLE_EPS
from .._problem.jacobian import Differences, VectorFunction
from .._problem.matrices import AnyMatrix, diagonal_matrix, scaled, stacked
from .._problem.search import is_dense
from .._problem.sizes import SPARSE_FROM
from .._problem.slopes import Steps
from .._problem.sparsity import mixed
from .coloured import HessianSparsity
from .matrix import Matrix

NESTED = 5.0  # times a central step, for both steps of a second difference of values
ASIDE = 1e-2  # of each width, to the point that shows which slopes vary

# The functions' Jacobians at some x, by steps of given lengths if they are differenced.
SlopesAt = Callable[[Array, Array], list[AnyMatrix] | None]


class DifferencedHessian:
    """The Hessian of a weighted sum of some functions: of f, or of the constraints.

    If the caller ``insists``, it is differenced however dense it is.
    """

    def __init__(
        self, problem: Constrained, slopes_at: SlopesAt, insists: bool, pattern: Any = None
    ) -> None:
        self._problem, self._slopes_at, self._insists = problem, slopes_at, insists
        self._sparsity = None if pattern is None else HessianSparsity(pattern, True)

    def at(
        self, x: Array, known: AnyMatrix | None, weights: Array, errors: Array, steps: Steps
    ) -> Matrix | None:
        """None if it has no useful pattern. ``known`` is the Jacobian, unless that is differenced.

        ``errors`` are those of the functions' values.
        """
        sparsity = self._sparsity
        if sparsity and not (sparsity.is_useful or self._insists):
            return None
        if not weights.any():
            return Matrix(sparse.csr_array((x.size, x.size)))
        self._is_nested, self._errors = known is None, errors
        self._lengths = steps.central * (NESTED if self._is_nested else 1.0)
        base = self._problem.inside(x, 4.0 * self._lengths, True)
        jacobian = (
            self._jacobian(base) if known is None or base is not x else sparse.csr_array(known)
        )
        if jacobian is None:
            return None
        around, found = self._around(base, jacobian, weights), None
        if sparsity or x.size > SPARSE_FROM:
            self._sparsity = sparsity or self._guess(base, jacobian, steps.widths)
            entry_errors = np.abs(weights) @ self._entry_errors(jacobian)
            found = self._sparsity.hessian(around, steps.widths, entry_errors)
        if found is None and self._insists:
            matrix = around.jacobian(Columns(x.size))
            return Matrix(np.ascontiguousarray(0.5 * (matrix + matrix.T)))
        return found

    def _jacobian(self, x: Array) -> Any:
        parts = self._slopes_at(x, self._lengths)
        return parts and stacked(parts, False)

    def _entry_errors(self, jacobian: Any) -> Any:
        """The error in each of its entries."""
        if self._is_nested:
            return scaled(1.0 * (jacobian != 0.0), 2.0 * self._errors, 1.0 / self._lengths)
        return ROUNDINGS * DOUBLE_EPS * abs(jacobian)

    def _around(self, x: Array, jacobian: Any, weights: Array) -> Differences:
        read, problem = partial(self._gradients, weights), self._problem
        function = VectorFunction(read, problem.box, problem.inside)
        return Differences(function, x, weights @ jacobian, self._lengths)

    def _gradients(self, weights: Array, points: Array) -> Array:
        found = np.zeros(points.shape)
        for gradient, x in zip(found, points, strict=True):
            if (parts := self._slopes_at(x, self._lengths)) is None:
                gradient[:] = np.nan
            rest = weights
            for part in parts or []:
                gradient += rest[: part.shape[0]] @ part
                rest = rest[part.shape[0] :]
        return found

    def _guess(self, x: Array, jacobian: Any, widths: Array) -> HessianSparsity:
        """A function couples only variables whose slopes vary; a dense one is taken to couple none.

        Those pairs are then measured at a point and with weights where no term is 0 by chance.
        """
        box, offsets = self._problem.box, mixed(ASIDE * widths)
        base = self._problem.inside(x, np.abs(offsets) + 4.0 * self._lengths, True)
        aside = box.clip(base + box.fit(base, offsets))
        if (there := self._jacobian(aside)) is None:
            return HessianSparsity(sparse.csr_array((x.size, x.size)), False)
        varies = 1.0 * (abs(jacobian - there) > (entry_errors := self._entry_errors(there)))
        narrow = kept_rows(varies, ~is_dense(varies, x.size))
        own = diagonal_matrix(1.0 * (np.bincount(varies.indices, minlength=x.size) > 0))
        pairs = HessianSparsity(narrow.T @ narrow + own, False)
        if not (narrow.nnz and pairs.is_useful):
            return pairs
        weights = mixed(self._errors.min() / self._errors)
        around = self._around(aside, there, weights)._replace(steps=-offsets)
        found, pattern = pairs.measure(around), pairs.columns.pattern
        changes = np.abs(found.data * offsets[pattern.indices])
        is_zero = changes <= (np.abs(weights) @ entry_errors)[pairs.columns.rows]
        return HessianSparsity(kept_entries(pattern, ~is_zero), False)
