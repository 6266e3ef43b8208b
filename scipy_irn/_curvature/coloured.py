"""A sparse Hessian by coloured differences of the gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._problem.columns import Coloured, coloured, kept_rows
from .._problem.jacobian import Differences, VectorFunction
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.search import crowd, is_dense, search
from .._problem.sparsity import Check, Sparsity
from .._problem.warning import warn
from .matrix import Matrix
from .products import Differenced
from .sources import GivenProducts, Matrices

MOST_COLOURS = 40  # for a pattern that nobody gave; learning the Hessian is cheaper than more
TOLERANCE = 1e-2  # of a row's change, in a check; a smaller error hardly slows Newton's method
SAMPLES = 2  # variables, which show a dense Hessian before any search
STEP_POWER = 0.4  # of the gradient's accuracy; less than 1/2, as its terms cancel near a minimum


class HessianSparsity(Sparsity):
    """The pattern of a Hessian. A dense row is not read, but mirrors its column."""

    def __init__(self, pattern: Any, is_given: bool) -> None:
        super().__init__()
        self._should_warn = is_given
        self._adopt(sparse.csr_array(pattern, dtype=float))
        self._most_colours = max(MOST_COLOURS, 2 * self.columns.count * is_given)

    @property
    def is_useful(self) -> bool:
        return self.columns.count <= self._most_colours

    def hessian(self, around: Differences, widths: Array, errors: Array | float) -> Matrix | None:
        """From differences of the gradient. None once the pattern has proved too dense."""
        if not self.is_useful or (matrix := self.checked(around, widths, errors)) is None:
            self._most_colours = -1
            return None
        with quietly():
            matrix.data = 0.5 * (matrix.data + matrix.data[self._mirrors])
        return Matrix(matrix)

    def measure(self, around: Differences) -> Any:
        matrix = super().measure(around)
        matrix.data[self._unread] = matrix.data[self._mirrors[self._unread]]
        return matrix

    def _allowed(self, check: Check, typical: Array) -> Array:
        """A row with far less curvature than most may be as wrong as they are.

        What a dense row lacks shows in the others.
        """
        lengths = np.abs(check.step)
        allowed = TOLERANCE * np.fmax(typical, np.mean(typical * lengths) / lengths)
        return np.where(self._is_dense, np.inf, allowed)

    def _grow(
        self, strides: Differences, rows: np.ndarray, check: Check, errors: Array | float
    ) -> bool:
        before, found = self.columns.pattern, None
        if not _looks_dense(strides, rows, errors):
            found = search(strides, rows, errors, self._most_colours)
        if found is not None:
            self._adopt(before + found.sparse_rows + found.dense_rows)
        if self._should_warn and (found is None or self.columns.pattern.nnz > before.nnz):
            self._should_warn = False
            warn(
                f"`hess_sparsity` misses entries of the Hessian, as in row {np.argmax(rows)}; "
                f"carrying on {'with those that were found' if found else 'without it'}."
            )
        return found is not None and self.is_useful

    def _adopt(self, pattern: Any) -> None:
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sum_duplicates()
        dense = self._is_dense = is_dense(pattern, pattern.shape[0])
        self.columns = Coloured(pattern, coloured(kept_rows(pattern, ~dense), dense))
        self._mirrors = np.argsort(pattern.indices, kind="stable")  # of each entry, by its place
        self._unread = np.flatnonzero(dense[self.columns.rows] & ~dense[pattern.indices])


def _looks_dense(strides: Differences, rows: np.ndarray, errors: Array | float) -> bool:
    """Whether each of a few of these variables changes a crowd of slopes by itself."""
    offsets = strides.made(strides.steps)
    candidates = np.flatnonzero(rows & (offsets != 0.0))
    if candidates.size <= MOST_COLOURS:
        return False
    for j in np.random.default_rng(0).choice(candidates, SAMPLES, replace=False):
        change = strides.along(offsets * (np.arange(rows.size) == j))[1]
        if np.count_nonzero(np.abs(change) > errors) <= crowd(rows.size):
            return False
    return True


class ColouredHessians(Matrices):
    """``hess_sparsity``: a matrix from a gradient, or a product of ``hessp``, for each colour."""

    argument = "hess_sparsity"

    def __init__(self, problem: Problem, pattern: Any, hessp: Callable[..., Any] | None) -> None:
        self._problem, self._sparsity = problem, HessianSparsity(pattern, True)
        self._products = (
            GivenProducts(hessp, problem.functions) if hessp else Differenced(problem, "2-point")
        )

    def evaluate(self, point: Point) -> Product:
        problem, x, metric = self._problem, point.x, self._problem.metric
        accuracy, widths = problem.gradient_accuracy, metric.sizes(x)
        errors = ROUNDINGS * accuracy * np.abs(point.g) * problem.has_gradient
        noise = problem.precision.slope_noise(1.0) / math.sqrt(x.size)
        errors += DEVIATIONS * point.g_error + noise
        steps = accuracy**STEP_POWER * widths
        if metric.is_calibrated and (problem.precision.noise.level or not problem.has_gradient):
            steps = problem.gradient_step(point) * np.sqrt(metric.diagonal)
        product = self._products.at(point)

        def read(points: Array) -> list[Array]:
            if not self._products.is_exact:
                return list(problem.gradients_at(points, point))
            return [point.g + product(each - x) for each in points]

        around = Differences(VectorFunction(read, problem.box), x, point.g, steps)
        return self._sparsity.hessian(around, widths, errors) or product
