"""The covariance of a fit's parameters, from its Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, svd
from scipy.sparse.linalg import LinearOperator

from .._kernels import squares as kernels
from .._kernels.jit import Array
from .._kernels.squares import ERROR
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import as_dense
from .._problem.squares import Squares

RESOLVED = 10.0  # times its error, for a singular value to count
# A parameter takes part in an undetermined direction if its share is more than errors explain.
LEAST_PART, MOST_PART = 1e-7, 0.05
ACCURATE = 1e-3  # the relative error in a standard error that needs no better differences


class Axes(NamedTuple):
    """``halves`` are the directions that the data determine, by rows, each of unit curvature."""

    halves: Array
    is_undetermined: np.ndarray
    is_accurate: bool = True


def determined_axes(problem: Squares, normals: Array | None) -> Axes:
    """Fixed parameters and active constraints hold. As in scipy, other bounds do not.

    Each column is scaled to a norm of 1, so the answer does not depend on units.
    """
    sample, (lower, upper), n = problem.sample, problem.box, problem.x0.size
    roots = np.sqrt(np.maximum(sample.curvatures, DOUBLE_EPS))
    norms, errors = problem.norms, np.fmin(problem.slopes.table[ERROR], 1.0)
    weights = np.where(norms > 0.0, 1.0 / norms, 0.0)
    factor = kernels.triangle(columns_of(problem), sample.r, roots, weights)[:n, :n]
    lengths = np.hypot.reduce(factor, axis=0)  # which a loss has changed
    units = np.where(lengths > 0.0, norms * lengths, 1.0)
    basis = np.eye(n)[:, lower < upper] if problem.bounded else np.eye(n)
    if normals is not None and len(normals) and basis.size:
        rows = normals / units @ basis
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = basis @ null_space(rows / np.where(sizes > 0.0, sizes, 1.0), LEAST_PART)
    if not basis.size:
        return Axes(basis.T, np.zeros(n, dtype=bool))
    scaled = factor / np.where(lengths > 0.0, lengths, 1.0) @ basis
    _, values, turn = svd(scaled, lapack_driver="gesvd")
    axes = turn @ basis.T
    axis_errors = np.maximum(np.hypot.reduce(axes * errors * (norms > 0.0), axis=1), DOUBLE_EPS)
    is_clear = values > RESOLVED * axis_errors
    parts = np.hypot.reduce(axes[~is_clear], axis=0, initial=0.0)
    worst = (axis_errors / values)[is_clear].max(initial=0.0)
    is_undetermined = parts > np.clip(RESOLVED * worst, LEAST_PART, MOST_PART)
    halves = axes[is_clear] / values[is_clear, None] / units
    return Axes(halves, is_undetermined, worst <= ACCURATE and bool(is_clear.all()))


def sandwich(problem: Squares, halves: Array) -> Array:
    """Huber's: the scatter of the cost's gradient, between two inverses of its curvature."""
    sample, images = problem.sample, halves @ columns_of(problem)
    curvature = images * sample.curvatures @ images.T
    if not np.linalg.eigvalsh(curvature).min(initial=1.0) > 0.0:  # so outliers must count as flat
        curvature = np.eye(len(halves))
    spread = halves.T @ np.linalg.solve(curvature, images * sample.slopes)
    return spread @ spread.T * sample.r.size / (sample.r.size - len(halves))


def columns_of(problem: Squares) -> Array:
    """The Jacobian's transpose, as a dense array."""
    matrix = problem.slopes.matrix
    if isinstance(matrix, LinearOperator):
        matrix = matrix @ np.eye(matrix.shape[1])
    return np.ascontiguousarray(as_dense(matrix).T, dtype=float)
