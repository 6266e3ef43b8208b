"""Gauss and Newton's model of a sum of squares, by orthogonal factors of a dense Jacobian."""

import numpy as np
from scipy.linalg import lapack, svd

from .._kernels import squares as kernels
from .._kernels.jit import Array
from .._kernels.squares import ERROR
from .._problem.functions import DOUBLE_EPS
from .._problem.residuals import Sample
from .._problem.squares import Squares

NONE_HELD = np.zeros(0, dtype=bool)


def row_roots(sample: Sample, caution: float) -> Array:
    """Of each residual's curvature under a loss. An outlier has little, or less than none.

    So each is given at least this share of its weight.
    """
    least = np.maximum(caution * sample.weights, np.finfo(float).tiny)
    return np.sqrt(np.maximum(sample.curvatures, least))


class GaussNewton:
    """The model at the run's point, over the variables that no bound holds. It updates ``scales``.

    Its ``rows`` leave out the axes that the Jacobian's errors hide; it ``is_regular`` if there are
    none. ``decrement`` is the decrease to its minimum, and ``variance`` that of its relative error.
    """

    def __init__(self, problem: Squares, scales: Array, roots: Array) -> None:
        sample, matrix, table = problem.sample, problem.slopes.matrix, problem.slopes.table
        # The Jacobian's transpose, as the kernels take it.
        self.columns = (matrix if isinstance(matrix, np.ndarray) else matrix.toarray("F")).T
        held, n = problem.held if problem.bounded else NONE_HELD, scales.size
        self.roots, r = roots, sample.slopes / roots if roots.size else sample.r
        factor, self.weights = kernels.factorise(self.columns, r, roots, table, scales, held)
        left, values, turn, failed = lapack.dgesdd(factor[:n, :n])
        if failed:  # that quick driver does not always converge
            left, values, turn = svd(factor[:n, :n], lapack_driver="gesvd")
        found = kernels.diagonalise(factor, left.T, values, turn.T, self.weights, table[ERROR])
        self._whole, count, self.decrement, self.variance = found
        self.rows, self.is_regular = self._whole[:count], count == n or count == n - held.sum()

    def with_term(self, term: Array) -> Array:
        """The rows with this curvature added. Where the sum is negative, its size serves."""
        curvatures, axes = self._whole[:, 0], self._whole[:, 2:]
        values, turn = np.linalg.eigh(np.nan_to_num(np.diag(curvatures) + axes @ term @ axes.T))
        rows = turn.T @ self._whole
        rows[:, 0] = np.abs(values)
        return rows[rows[:, 0] > DOUBLE_EPS * rows[:, 0].max()]
