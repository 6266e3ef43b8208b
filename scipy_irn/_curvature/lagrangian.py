"""The Lagrangian's Hessian: the parts that are given or differenced, and a metric for the rest."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._kernels.frame import DAMPING, learn_damped
from .._kernels.jit import Array
from .._kernels.quadratic_program import LEAST_ROOT
from .._kernels.vectors import dot
from .._problem.box import NO_BOUNDS
from .._problem.constrained import Constrained
from .._problem.matrices import (
    AnyMatrix,
    as_dense,
    diagonal_matrix,
    is_finite,
    scaled,
    triangular_root,
)
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.slopes import Steps
from .differenced import DifferencedHessian
from .frame import Frame
from .kkt import Compact
from .matrix import Matrix
from .pairs import Pairs
from .sources import GivenMatrices, GivenProducts, Source, as_product

FIRST_STIFFENING, STIFFENING = 1e6, 2.0  # the most, of the whole metric: at first, and later
LEAST_CURVATURE = 1e-8  # for a matrix that is not definite
STIFFENINGS = (0.0, 1.0, 1e2, 1e4)
LEAST_COSINE = 1e-2  # between a step and its change of gradient, for a stored pair to be kept


def convexified(matrix: Array, normals: Array, sides: Array) -> tuple[Array, float]:
    """A triangular root of the matrix plus a multiple of the working rows' squares; that multiple.

    That changes no step that keeps those rows, so it is tried before the eigenvalues are raised.
    """
    held = np.concatenate([normals, np.eye(len(matrix))])[sides != 0.0]
    squares = held.T @ held
    for stiffening in STIFFENINGS:
        root, failed = lapack.dpotrf(matrix + stiffening * squares)
        if not failed and root.diagonal().min() >= LEAST_ROOT:
            return root, stiffening
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + squares, posinf=0.0, neginf=0.0))
    half = np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))[:, None] * vectors.T
    return triangular_root(half), 1.0


def _is_clearly_convex(pair: Array, diagonal: Array) -> bool:
    step, change = pair
    lengths = math.sqrt(dot(step, step / diagonal)) * math.sqrt(dot(change, change * diagonal))
    return dot(step, change) > LEAST_COSINE * lengths


class LagrangianHessian:
    """Supplies the Lagrangian's curvature to the steps.

    Products with no matrix serve the steps only if there are few variables.
    """

    given: AnyMatrix | None = None  # the sum of the matrices, at the run's point
    diagonal: Array  # about each variable's own curvature,
    _given_diagonal: Array | float = 0.0  # and the part of that which is given
    is_whole = False  # whether nothing is left to learn
    is_guess = False  # whether the metric has learned from no step yet
    _learned: Compact | None = None
    _last: Array | None = None  # the latest pair,
    _weight = 0.0  # and 1 over its curvature

    def __init__(
        self, problem: Constrained, hess: Any, hessp: Callable[..., Any] | None, pattern: Any
    ) -> None:
        self._problem, self._pattern, self._insists = problem, pattern, isinstance(hess, str)
        self.own: Source | None = None  # of f's Hessian
        if callable(hess):
            self.own = GivenMatrices(hess, problem.functions)
        elif hessp is not None:
            self.own = GivenProducts(hessp, problem.functions)
        self._lacking: list[int] = []  # the blocks whose Hessians are not known
        self._asked: list[int] = []  # those of them that name a scheme for it
        self._has_others = False  # whether any block gives one
        for k, block in enumerate(problem.blocks):
            self._has_others |= block.hess is not None
            self._lacking += [k] * (block.hess is None and block.matrix is None)
            self._asked += [k] * block.wants_differenced_hessian
        self.diagonal = 1.0 / problem.metric.diagonal
        self.is_exact = self.own is not None and not self._lacking  # as matrices or products
        self._choose_differences(pattern is not None or not problem.is_small)

    def _choose_differences(self, for_all: bool) -> None:
        """For each part that names a scheme; or for all that are no matrix, and have a pattern."""
        problem, own, self._of_f, self._of_rows = self._problem, self.own, None, None
        if (for_all or self._insists) and not (own and (own.gives_matrices or problem.is_small)):
            slopes = problem.slopes_of_f
            self._of_f = DifferencedHessian(problem, slopes, self._insists, self._pattern)
        if chosen := self._lacking if for_all else self._asked:
            slopes_at = partial(problem.slopes_of_blocks, chosen)
            self._of_rows = DifferencedHessian(problem, slopes_at, chosen == self._asked)
        self._chosen, self.is_differenced = chosen, bool(self._of_f or chosen)
        self._may_be_whole = bool(own or self._of_f) and chosen == self._lacking
        self.weighs_rows = bool(chosen) or self._has_others  # so it depends on the multipliers
        self.has_parts = bool(own) or self.weighs_rows or self.is_differenced

    def parts(self, point: Point, y: Array, weight: float = 1.0) -> list[Product]:
        """The caller's Hessians of weight·f and of y·c, for a weight of 0 or 1."""
        problem, rows = self._problem, self._problem.rows
        with problem.as_caller():
            parts = [self.own.at(point)] if weight and self.own else []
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

    def arrive(self, point: Point, y: Array, steps: Steps, errors: Array) -> None:
        """Differences take these steps, and allow for these errors in each row and in f."""
        parts = self.parts(point, y, 0.0 if self._of_f else 1.0)
        has_matrices = self._problem.is_small or all(isinstance(part, Matrix) for part in parts)
        differenced = self._differenced(point, y, steps, errors)
        self.given = self.matrix(parts + [part for part in differenced if part])
        if self.given is not None and not is_finite(self.given):
            self.given = None
        has_all = self._may_be_whole and has_matrices and all(differenced)
        self.is_whole = self.given is not None and has_all
        self._given_diagonal = 0.0 if self.given is None else np.abs(self.given.diagonal())
        self.diagonal = self._given_diagonal + (not self.is_whole) / self._problem.metric.diagonal

    def _differenced(
        self, point: Point, y: Array, steps: Steps, errors: Array
    ) -> list[Matrix | None]:
        found, rows = [], self._problem.rows
        if self._of_f:
            known = point.g[None] if self._problem.functions.has_gradient else None
            found.append(self._of_f.at(point.x, known, np.ones(1), errors[-1:], steps))
        if self._of_rows:
            own = np.r_[tuple(rows.spans[k] for k in self._chosen)]
            known = point.jacobian if own.size == y.size else point.jacobian[own]
            known = None if any(rows.blocks[k].is_differenced for k in self._chosen) else known
            found.append(self._of_rows.at(point.x, known, y[own], errors[own], steps))
        return found

    def learn(self, pair: Array) -> None:
        """From a step and its change in the Lagrangian's gradient, after ``arrive`` at its end."""
        if self.given is not None:
            pair[1] -= self.given @ pair[0]
        metric, step, self._learned = self._problem.metric, pair[0], None
        if isinstance(metric, Frame):
            limits = (1.0, FIRST_STIFFENING) if self.is_guess else (STIFFENING, STIFFENING)
            self._weight, metric.diagonal = learn_damped(
                metric.root,
                pair,
                pair if self._last is None else self._last,
                self._weight,
                *(limits if self.given is None else (1.0, 1.0)),
            )
            self._last, self.is_guess = pair, False
        else:
            if not _is_clearly_convex(pair, metric.diagonal):
                # Damping by the stored pairs would feed their stiffness back into the diagonal.
                pair[1] = DAMPING * step / metric.diagonal
            there = Point(step, 0.0, step, step, move=pair, curvature=dot(step, pair[1]))
            metric.learn_move(there, 1.0, NO_BOUNDS)  # only its move matters here
        self.diagonal = self._given_diagonal + 1.0 / metric.diagonal

    def start_afresh(self, curvatures: Array, widths: Array) -> None:
        self._problem.metric.calibrate(curvatures, widths)
        self._learned, self._weight, self.is_guess, self.diagonal = None, 0.0, True, curvatures

    def learned(self) -> Compact:
        """The inverse of the metric."""
        metric, n = self._problem.metric, self._problem.n
        if isinstance(metric, Frame):
            return Compact(metric.root.T @ metric.root, np.empty((0, n)), np.empty(0))
        assert isinstance(metric, Pairs)
        if self._learned is None:
            found = Compact(diagonal_matrix(1.0 / metric.diagonal), np.empty((0, n)), np.empty(0))
            for s, y in metric.stored(np.ones(n)):
                image = found(s)
                rows = np.array([y / np.sqrt(s @ y), image / np.sqrt(s @ image)])
                if np.isfinite(rows).all():
                    rows, signs = np.vstack([found.rows, rows]), np.append(found.signs, [1.0, -1.0])
                    found = Compact(found.matrix, rows, signs)
            self._learned = found
        return self._learned

    def scaled(self, factors: Array) -> Compact:
        """With each variable in units of its factor."""
        n = self._problem.n
        matrix: AnyMatrix
        if self.is_whole:
            matrix, rows, signs = self.given, np.empty((0, n)), np.empty(0)
        else:
            matrix, rows, signs = self.learned()
            matrix = matrix if self.given is None else self.given + matrix
        matrix = matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix)
        return Compact(scaled(matrix, factors, factors), rows * factors, signs)
