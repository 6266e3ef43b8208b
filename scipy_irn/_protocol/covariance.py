"""Building ``hess_inv``: from what the run has seen, or exactly."""

import warnings

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import OptimizeWarning

from .._kernels.jit import Array
from .._problem.differences import quietly
from .._problem.matrix import Matrix
from .._problem.point import Point
from .._subproblem.models import Models
from .inverse_hessian import InverseHessian

FACTORISE_UP_TO = 200  # beyond this, inverting the matrix could cost as much as the run


def _free(models: Models, point: Point) -> np.ndarray:
    known = point.projected.size > 0
    return models.face(point, exact=True).free > 0 if known else np.ones(point.x.size, dtype=bool)


def estimate_inverse(models: Models, point: Point) -> InverseHessian:
    """From the Hessian matrix at x if it is small and at hand, else from the stored pairs."""
    models.discard()
    free = _free(models, point)
    if isinstance(point.hessian, Matrix) and 0 < np.count_nonzero(free) <= FACTORISE_UP_TO:
        factor, failed = lapack.dpotrf(point.hessian.dense_block(free), lower=1)
        if not failed and np.isfinite(factor).all():
            steps = lapack.dtrtri(factor, lower=1)[0]
            with quietly():
                return _from_conjugate(steps, factor.T, steps.T @ steps, free)
    pairs = models.memory.in_order()
    return InverseHessian(pairs[:, 0], pairs[:, 1], models.memory.diagonal * free)


def exact_inverse(models: Models, point: Point) -> InverseHessian:
    """The inverse over the free variables; the pseudo-inverse, with a warning, if singular."""
    free, problem = _free(models, point), models.problem
    if not free.any():
        return _from_conjugate(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), free)
    problem.sharpen(Point(point.x, point.f))
    product = models.hessians.measured(point, "3-point")
    if isinstance(product, Matrix):
        matrix = product.dense_block(free)
    else:
        matrix = np.array(
            [product(np.eye(1, free.size, i)[0])[free] for i in np.flatnonzero(free).tolist()]
        )
    if not np.isfinite(matrix).all():
        _warn("The Hessian at x is not finite, so `hess_inv` is NaN.")
        return _from_conjugate(matrix[:0], matrix[:0], np.full_like(matrix, np.nan), free)
    accuracy = 2.0**-52 if models.hessians.name else problem.gradient_accuracy ** (2 / 3)
    with quietly():
        # Rank is judged with a unit diagonal, so that the variables' units do not matter.
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale[scale == 0.0] = 1.0
        values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) / scale / scale[:, None])
        kept = np.abs(values) > 10 * len(values) ** 0.5 * accuracy * np.abs(values).max()
        steps, changes = vectors.T[kept] / scale, values[kept, None] * vectors.T[kept] * scale
        if not kept.all():
            null = np.linalg.qr(vectors[:, ~kept] / scale[:, None])[0]
            steps -= steps @ null @ null.T
        inverse = steps.T / values[kept] @ steps
    if not kept.all():
        _warn(
            f"The Hessian at x is singular (rank {kept.sum()} of {kept.size}), so `hess_inv` is "
            "its pseudo-inverse: it understates the errors of parameters that are not determined."
        )
    return _from_conjugate(steps, changes, inverse, free)


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=7)


def _from_conjugate(
    steps: Array, changes: Array, inverse: Array, free: np.ndarray
) -> InverseHessian:
    """Conjugate pairs give the whole inverse by themselves. Held variables get zeros."""
    pairs, matrix = np.zeros((2, len(steps), free.size)), np.zeros((free.size, free.size))
    pairs[0][:, free], pairs[1][:, free], matrix[np.ix_(free, free)] = steps, changes, inverse
    return InverseHessian(pairs[0], pairs[1], np.zeros(free.size), matrix)
