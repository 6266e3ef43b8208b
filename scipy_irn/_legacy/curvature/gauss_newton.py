"""Gauss and Newton's curvature JᵀJ: as a source, and for a dense Jacobian by orthogonal factors."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.matrices import as_dense, diagonal_matrix, scaled
from ..._problem.metric import Product
from ..._problem.returns import quietly
from ..._problem.sizes import SMALL
from ..kernels.precision import LIKELY_ROUNDINGS, ROUNDINGS
from ..kernels.squares import NORM, diagonalise
from ..kernels.state import DOUBLE_EPS
from ..kernels.vectors import norm
from ..problem.point import Point
from ..problem.problem import Problem
from ..problem.residuals import Residuals, Sample
from .sources import Source

BLOCK_BYTES = 2**18  # of the rows that are factorised together, in the processor's cache
DENSE_UP_TO = 2**20  # entries, for a sparse Jacobian of few variables to be made dense
LEAST_DAMPING = 1e-11  # of JᵀJ's diagonal
MOST_FADED = 1e6  # times its column's norm; a larger scale would hide a variable in the rounding
SMALL_RESIDUALS = 1e-4  # of their terms
# An outlier has little curvature, or less than none. It is given this share of its weight at least.
LEAST_CAUTION = 1e-2


def triangle(jacobian: Array, r: Array, weights: Array | None = None) -> Array:
    """R from the QR factors of [J r], with J's rows weighted. Neither array is copied whole."""
    (m, n), found = jacobian.shape, np.empty((0, jacobian.shape[1] + 1))
    rows = max(BLOCK_BYTES // (8 * n), 4 * n)
    for first in range(0, m, rows):
        some, kept = slice(first, min(m, first + rows)), len(found)
        block = np.empty((kept + some.stop - first, n + 1), order="F")
        block[:kept], block[kept:, :n], block[kept:, n] = found, jacobian[some], r[some]
        if weights is not None:
            block[kept:, :n] *= weights[some, None]
        found = lapack.dgeqrf(block, overwrite_a=1)[0][: n + 1] * _upper(n + 1)[: len(block)]
    return found


@lru_cache(maxsize=2)
def _upper(n: int) -> Array:
    return np.triu(np.ones((n, n)))


def columns_of(model: Array) -> tuple[Array, Array, Array]:
    """The curvatures, the descents and the axes of a model of f that is diagonal along those axes.

    A descent is minus a slope. Each axis is a row, of unit length in the scales.
    """
    return model[:, 0], model[:, 1], model[:, 2:]


class Linearisation:
    """The Gauss-Newton model at one point, over the variables that no bound holds.

    Moré's ``scales`` are the columns' largest norms so far. ``model`` leaves out the directions
    that the errors of the Jacobian hide; it ``is_regular`` if there are none. ``decrement`` is the
    decrease to its minimum, and ``hidden`` the decrease that those errors alone may predict.
    """

    def __init__(
        self, sample: Sample, roots: Array | None, scales: Array, is_free: np.ndarray
    ) -> None:
        self.sample, self.roots, self.scales = sample, roots, scales
        self.jacobian, n = as_dense(sample.jacobian), scales.size
        self.weights = weights = np.where(is_free & (scales > 0.0), 1.0 / scales, 0.0)
        factor = triangle(
            self.jacobian, sample.r if roots is None else sample.f_slopes / roots, roots
        )
        left, values, turn, _ = lapack.dgesdd(factor[:, :n] * weights, full_matrices=0)
        self._whole = np.empty((values.size, 2 + n))
        found = values, factor[:, n] @ left, np.ascontiguousarray(turn), weights, sample.table
        count, self.decrement, errors = diagonalise(*found, self._whole)
        self.model, self.is_regular = self._whole[:count], count == np.count_nonzero(is_free)
        self.hidden = sample.f * errors / sample.r.size

    @property
    def minimiser(self) -> Array:
        curvatures, descents, axes = columns_of(self.model)
        return descents / curvatures @ axes

    def with_term(self, term: Array) -> Array:
        """The model with this curvature added. Where the sum is negative, its size serves."""
        curvatures, _, axes = columns_of(self._whole)
        values, turn = np.linalg.eigh(np.nan_to_num(np.diag(curvatures) + axes @ term @ axes.T))
        model = turn.T @ self._whole
        model[:, 0] = np.abs(values)
        return model[model[:, 0] > DOUBLE_EPS * model[:, 0].max()]


class GaussNewton(Source):
    """JᵀJ, with the rows weighted under a loss. Like a caller's Hessian, it may prove too rough."""

    argument, is_exact, gives_matrices, is_callers = "jac", True, True, False
    may_be_mesh, damping = False, 0.0

    def __init__(self, problem: Problem, residuals: Residuals) -> None:
        self._problem, self.residuals = problem, residuals
        self._scales, self._last_f, self._caution = np.zeros(problem.n), math.inf, 1.0
        self._product: dict[int, Product] = {}  # these two by the stamp of their point
        self._linearisation: dict[int, Linearisation] = {}

    def is_dense(self, point: Point) -> bool:
        jacobian = self.sample(point).jacobian
        if jacobian is None or isinstance(jacobian, np.ndarray | LinearOperator):
            return isinstance(jacobian, np.ndarray)
        return point.x.size <= SMALL and math.prod(jacobian.shape) <= DENSE_UP_TO

    def sample(self, point: Point) -> Sample:
        return self.residuals.with_jacobian(point.x)

    def rounding(self, point: Point) -> float:
        """In f, from that of the residuals' terms."""
        sample = self.sample(point)
        error = LIKELY_ROUNDINGS * self.residuals.slopes.eps * sample.size
        in_sum = ROUNDINGS * DOUBLE_EPS * sample.f
        return in_sum + error * math.sqrt(2.0 * sample.f / sample.r.size) + 0.5 * error * error

    def at(self, point: Point) -> Product:
        if (product := self._product.get(point.stamp)) is None:
            self._product, sample = {}, self.sample(point)
            with quietly():
                damping = max(self.damping, self._least_damping(sample))
                product = _squared(sample.jacobian, self._roots(sample), sample.g, damping)
            self._product = {point.stamp: product}
        return product

    def known(self, point: Point) -> Product | None:
        return self._product.get(point.stamp)

    def damp(self, damping: float) -> None:
        """Add this multiple of its diagonal to JᵀJ, from now on."""
        self.damping, self._product = damping, {}

    def linearised(self, point: Point) -> Linearisation:
        if (found := self._linearisation.get(point.stamp)) is None:
            sample, (lower, upper) = self.sample(point), self._problem.box
            is_free = (point.projected == point.g) & (lower < upper if lower.size else True)
            norms = sample.table[NORM]
            most = np.where(norms > 0.0, MOST_FADED * norms, np.inf)
            self._scales = np.maximum(np.minimum(self._scales, most), norms)
            with quietly():
                found = Linearisation(sample, self._roots(sample), self._scales, is_free)
            self._linearisation = {point.stamp: found}
        return found

    def release(self) -> None:
        """Let go of the Jacobian, before the next is made."""
        self._linearisation, self._product = {}, {}

    def refine_differences(self, point: Point) -> bool:
        """Take differences as well as can be from now on; return whether that is a change."""
        if is_new := self.residuals.refine_differences(point.x):
            self.release()
            self._problem.differentiate(point)
        return is_new

    def _least_damping(self, sample: Sample) -> float:
        """With less, errors would predict a decrease along any direction that the data leave free.

        That matters less as the residuals vanish.
        """
        share = min(1.0, np.sqrt(2.0 * sample.f) / (SMALL_RESIDUALS * sample.size))
        return share * LEAST_DAMPING

    def _roots(self, sample: Sample) -> Array | None:
        """Of each residual's curvature. Steps are cautious while f still falls fast."""
        if sample.weights is None:
            return None
        if sample.f < self._last_f:
            gain, self._last_f = 1.0 - sample.f / self._last_f, sample.f
            self._caution = max(LEAST_CAUTION, math.sqrt(gain))
        least = np.maximum(self._caution * sample.weights, np.finfo(float).tiny)
        return np.sqrt(np.maximum(sample.curvatures, least))


def _squared(jacobian: Any, roots: Array | None, g: Array, damping: float) -> Product:
    """An operator has no diagonal, so its curvature along g stands in."""
    if isinstance(jacobian, LinearOperator):
        weights = 1.0 if roots is None else roots * roots
        shift = damping * np.sum(weights * jacobian.matvec(g / (norm(g) or 1.0)) ** 2)
        return lambda v: jacobian.rmatvec(weights * jacobian.matvec(v)) + shift * v
    if roots is not None:
        jacobian = scaled(jacobian, roots, np.ones(jacobian.shape[1]))
    if isinstance(jacobian, np.ndarray):
        return Matrix(np.ascontiguousarray(jacobian.T @ jacobian))
    square = sparse.csr_array(jacobian.T.tocsr() @ jacobian)
    return Matrix(square + diagonal_matrix(damping * square.diagonal()))
