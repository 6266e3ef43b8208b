"""The Lagrangian's Hessian: the parts that are given or differenced, and a metric for the rest."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._curvature.frame import Frame
from .._curvature.matrix import Matrix
from .._curvature.pairs import Pairs
from .._curvature.sources import GivenProducts, as_product
from .._kernels.frame import DAMPING, damp
from .._kernels.jit import Array
from .._kernels.vectors import dot
from .._problem.box import NO_BOUNDS
from .._problem.matrices import AnyMatrix, as_dense, diagonal_matrix, is_finite, scaled
from .._problem.metric import Metric, Product
from .._problem.point import Point
from .differenced import DifferencedHessian
from .iterate import Iterate
from .kkt import Curvature
from .problem import Constrained
from .scales import Scales
from .slopes import Steps

FIRST_STIFFENING, STIFFENING = 1e6, 2.0  # the most, of the whole metric: at first, and later
LEAST_COSINE = 1e-2  # between a step and its change of gradient, for a stored pair to be kept


def _is_clearly_convex(pair: Array, diagonal: Array) -> bool:
    step, change = pair
    lengths = math.sqrt(dot(step, step / diagonal)) * math.sqrt(dot(change, change * diagonal))
    return dot(step, change) > LEAST_COSINE * lengths


class Hessian:
    """Supplies the Lagrangian's curvature to the steps.

    Products with no matrix serve the steps only if there are few variables.
    """

    def __init__(
        self,
        problem: Constrained,
        metric: Metric,
        hess: Any,
        hessp: Callable[..., Any] | None,
        pattern: Any = None,
    ) -> None:
        self._problem, self.metric, blocks = problem, metric, problem.blocks
        self._hess, self._hessp = hess if callable(hess) else None, hessp
        self.given: AnyMatrix | None = None  # the sum of the matrices, at the run's point
        self.is_whole = False  # whether nothing is left to learn
        self._learned: Curvature | None = None
        self._is_guess = False  # whether the metric has learned from no step yet
        self._lacking = [k for k, b in enumerate(blocks) if not b.hess and b.matrix is None]
        self.has_own, self._pattern = (self._hess or hessp) is not None, pattern
        self.is_exact = self.has_own and not self._lacking  # each part is a matrix or products
        self._insists = isinstance(hess, str)
        self._choose_differences(pattern is not None)

    def use_sparsity(self) -> None:
        """Difference every part that is not given as a matrix, if it has a useful pattern."""
        self._choose_differences(True)

    def _choose_differences(self, for_all: bool) -> None:
        problem, lacking, self._of_f, self._of_rows = self._problem, self._lacking, None, None
        if (for_all or self._insists) and not (self._hess or (self._hessp and problem.is_small)):
            slopes = problem.slopes_of_f
            self._of_f = DifferencedHessian(problem, slopes, self._insists, self._pattern)
        asked = [k for k in lacking if problem.blocks[k].wants_differenced_hessian]
        if chosen := lacking if for_all else asked:
            slopes_at = partial(problem.slopes_of_blocks, chosen)
            self._of_rows = DifferencedHessian(problem, slopes_at, chosen == asked)
        self._chosen, self.is_differenced = chosen, bool(self._of_f or chosen)
        self._may_be_whole = (self.has_own or self._of_f is not None) and chosen == lacking
        # Whether a part depends on the multipliers.
        self.weighs_rows = bool(chosen) or any(block.hess for block in problem.blocks)
        self.has_parts = self.has_own or self.weighs_rows or self.is_differenced

    def parts(self, point: Iterate, y: Array, weight: float = 1.0) -> list[Product]:
        """The caller's Hessians of weight·f and of y·c, for a weight of 0 or 1."""
        problem, functions, rows = self._problem, self._problem.functions, self._problem.rows
        parts: list[Product] = []
        with problem.as_caller():
            if weight and self._hess is not None:
                if point.hessian is None:
                    functions.nhev += 1
                    returned = self._hess(point.x.copy(), *functions.args)
                    point.hessian = as_product("hess", returned, problem.n)
                parts.append(point.hessian)
            elif weight and self._hessp is not None:
                parts.append(GivenProducts(self._hessp, functions).at(cast(Point, point)))
            for block, span in zip(rows.blocks, rows.spans, strict=True):
                if block.hess is not None:
                    returned = block.hess(point.x.copy(), y[span].copy())
                    parts.append(as_product(f"{block.name}.hess", returned, problem.n))
        return parts

    def product(self, parts: list[Product], v: Array) -> Array:
        with self._problem.as_caller():
            images = [part(v) for part in parts]
        return np.sum(images, axis=0) if images else np.zeros(v.size)

    def matrix(self, parts: list[Product]) -> AnyMatrix | None:
        """The sum of those that can be had as matrices."""
        n, found = self._problem.n, [p.stored for p in parts if isinstance(p, Matrix)]
        if not self._problem.is_small:
            return reduce(add, map(sparse.csr_array, found)) if found else None
        if others := [part for part in parts if not isinstance(part, Matrix)]:
            found.append(np.array([self.product(others, axis) for axis in np.eye(n)]))
        total = sum(map(as_dense, found), np.zeros((n, n)))
        return 0.5 * (total + total.T) if found else None

    def arrive(self, point: Iterate, y: Array, steps: Steps, errors: Array) -> None:
        """Differences take these steps, and allow for these errors in f and in each row."""
        if not self.has_parts:
            return
        parts = self.parts(point, y, 0.0 if self._of_f else 1.0)
        has_matrices = self._problem.is_small or all(isinstance(part, Matrix) for part in parts)
        differenced = self._differenced(point, y, steps, errors)
        self.given = self.matrix(parts + [part for part in differenced if part])
        if self.given is not None and not is_finite(self.given):
            self.given = None
        has_all = self._may_be_whole and has_matrices and all(differenced)
        self.is_whole = self.given is not None and has_all

    def _differenced(
        self, point: Iterate, y: Array, steps: Steps, errors: Array
    ) -> list[Matrix | None]:
        found, rows = [], self._problem.rows
        if self._of_f:
            known = point.g[None] if self._problem.functions.has_gradient else None
            found.append(self._of_f.at(point.x, known, np.ones(1), errors[:1], steps))
        if self._of_rows:
            own = np.r_[tuple(rows.spans[k] for k in self._chosen)]
            known = point.jacobian if own.size == y.size else point.jacobian[own]
            known = None if any(rows.blocks[k].is_differenced for k in self._chosen) else known
            found.append(self._of_rows.at(point.x, known, y[own], errors[1:][own], steps))
        return found

    def learn(self, pair: Array) -> None:
        """From a step and its change in the Lagrangian's gradient, after ``arrive`` at its end."""
        if self.is_whole:
            return
        if self.given is not None:
            pair[1] -= self.given @ pair[0]
        metric, step = self.metric, pair[0]
        if isinstance(metric, Frame):
            if self.given is None:
                self._stiffen(metric, pair)
            damp(pair, metric.root @ step @ metric.root)
        elif not _is_clearly_convex(pair, metric.diagonal):
            # Damping by the stored pairs would feed their stiffness back into the diagonal.
            pair[1] = DAMPING * step / metric.diagonal
        there = Point(step, 0.0, step, step, move=pair, curvature=dot(step, pair[1]))
        metric.learn_move(there, 1.0, NO_BOUNDS)  # only its move matters here
        self._learned = None

    def _stiffen(self, frame: Frame, pair: Array) -> None:
        """A step that finds far more curvature than expected shows that the rest is too soft.

        BFGS would mend one direction at a time, and each would cost a failed trial.
        """
        ratio = np.divide(dot(pair[0], pair[1]), frame.curvature(pair[0]))
        factor = (
            min(ratio, FIRST_STIFFENING) if self._is_guess else min(ratio / STIFFENING, STIFFENING)
        )
        if factor > 1.0:
            frame.root = frame.root * math.sqrt(factor)
        self._is_guess = False

    def start_afresh(self, curvatures: Array, widths: Array) -> None:
        self.metric.calibrate(curvatures, widths)
        self._learned, self._is_guess = None, True

    def learned(self) -> Curvature:
        """The inverse of the metric."""
        metric, n = self.metric, self._problem.n
        if isinstance(metric, Frame):
            return Curvature(metric.root.T @ metric.root, np.empty((0, n)), np.empty(0))
        assert isinstance(metric, Pairs)
        if self._learned is None:
            found = Curvature(diagonal_matrix(1.0 / metric.diagonal), np.empty((0, n)), np.empty(0))
            for s, y in metric.stored(np.ones(n)):
                image = found(s)
                rows = np.array([y / np.sqrt(s @ y), image / np.sqrt(s @ image)])
                if np.isfinite(rows).all():
                    rows, signs = np.vstack([found.rows, rows]), np.append(found.signs, [1.0, -1.0])
                    found = Curvature(found.matrix, rows, signs)
            self._learned = found
        return self._learned

    def diagonal(self) -> Array:
        """About each variable's own curvature."""
        if self.given is None:
            return np.reciprocal(self.metric.diagonal)
        return np.abs(self.given.diagonal()) + (not self.is_whole) / self.metric.diagonal

    def scaled(self, scales: Scales) -> Curvature:
        n, factors = self._problem.n, scales.widths / np.sqrt(scales.f_scale)
        matrix: AnyMatrix
        if self.is_whole:
            matrix, rows, signs = self.given, np.empty((0, n)), np.empty(0)
        else:
            matrix, rows, signs = self.learned()
            matrix = matrix if self.given is None else self.given + matrix
        matrix = matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix)
        return Curvature(scaled(matrix, factors, factors), rows * factors, signs)

    def learned_root(self) -> Array | None:
        """R with RᵀR the Hessian, if that is all learned and dense."""
        return self.metric.root if self.given is None and isinstance(self.metric, Frame) else None
