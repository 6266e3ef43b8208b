"""The covariance of a fit's parameters, from its Jacobian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, null_space

from .._kernels.jit import Array
from .._legacy.kernels.precision import ROUNDINGS
from .._legacy.kernels.state import DOUBLE_EPS
from .._problem.returns import quietly

RESOLVED = 10.0  # times its error, for a singular value to count
# A parameter takes part in an undetermined direction if its share is more than errors explain.
LEAST_PART, MOST_PART = 1e-7, 0.05
ACCURATE = 1e-3  # the relative error in a standard error that needs no better differences


class Covariance(NamedTuple):
    """The inverse of JᵀJ. An undetermined parameter has inf in its row and its column."""

    matrix: Array
    is_undetermined: np.ndarray
    rank: int
    is_accurate: bool


def covariance(
    factor: Array, errors: Array, is_fixed: np.ndarray, normals: Array | None
) -> Covariance:
    """From R with RᵀR = JᵀJ, whose columns have these relative errors. Active constraints hold.

    Each column is scaled to a norm of 1, so the answer does not depend on units.
    """
    with quietly():
        norms = np.hypot.reduce(factor, axis=0)
        units = np.where(norms > 0.0, norms, 1.0)
        basis = np.eye(norms.size)[:, ~is_fixed]
        if normals is not None and len(normals) and basis.size:
            rows = normals / units @ basis
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            basis = basis @ null_space(rows / np.where(lengths > 0.0, lengths, 1.0), LEAST_PART)
        if not basis.size:
            return Covariance(np.zeros((norms.size,) * 2), is_fixed & False, 0, True)
        values, turn = lapack.dgesdd(factor / units @ basis)[1:3]
        values, axes = np.append(values, np.zeros(len(turn) - values.size)), turn @ basis.T
        axis_errors = np.hypot.reduce(axes * np.fmin(errors, 1.0) * (norms > 0.0), axis=1)
        axis_errors = np.maximum(axis_errors, ROUNDINGS * DOUBLE_EPS)
        is_clear = values > RESOLVED * axis_errors
        halves = axes[is_clear] / values[is_clear, None] / units
        matrix, parts = halves.T @ halves, np.hypot.reduce(axes[~is_clear], axis=0, initial=0.0)
        worst = (axis_errors / values)[is_clear].max(initial=0.0)
    is_undetermined = parts > np.clip(RESOLVED * worst, LEAST_PART, MOST_PART)
    matrix[is_undetermined] = matrix[:, is_undetermined] = np.inf
    is_accurate = worst <= ACCURATE and bool(is_clear.all())
    return Covariance(matrix, is_undetermined, len(halves), is_accurate)
