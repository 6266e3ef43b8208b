"""The covariance of a fit's parameters, from its Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space, svd
from scipy.sparse.linalg import LinearOperator

from .._kernels import squares as kernels
from .._kernels.jit import NOTHING, Array
from .._kernels.squares import ERROR
from .._problem.degeneracy import listed
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import as_dense
from .._problem.residuals import Sample
from .._problem.returns import quietly
from .._problem.squares import Squares
from .arguments import parameter_names
from .fit import Fit
from .marquardt import Marquardt

UNKNOWN = "Covariance of the parameters could not be estimated"  # filters for scipy's match this
RESOLVED = 10.0  # times its error, for a singular value to count
# A parameter takes part in an undetermined direction if its share is more than errors explain.
LEAST_PART, MOST_PART = 1e-7, 0.05
ACCURATE = 1e-3  # the relative error in a standard error that needs no better differences


class Axes(NamedTuple):
    """``halves`` are the directions that the data determine, by rows, each of unit curvature."""

    halves: Array
    null: Array  # the others
    is_undetermined: np.ndarray
    is_accurate: bool = True


def estimate(fit: Fit, is_absolute: bool, f: Callable[..., Any]) -> tuple[Sample, Axes, Array, str]:
    """The best point, its axes, their covariance, and why any of that is infinite.

    The point is after the model's last step, unless that loses. As in MINPACK, no Jacobian follows.
    """
    problem, sample, n = fit.problem, fit.problem.sample, fit.problem.x0.size
    step = fit.judge.last_step if fit.judge else None
    with quietly():
        rows = (
            fit.rule.model.rows if step is not None and isinstance(fit.rule, Marquardt) else NOTHING
        )
        if len(rows) == n and problem.functions.loss is None:
            axes = Axes(rows[:, 2:] / np.sqrt(rows[:, :1]), rows[:0, 2:], np.zeros(n, dtype=bool))
        elif not (axes := determined_axes(problem, fit.normals)).is_accurate and problem.sharpen():
            axes = determined_axes(problem, fit.normals)
        if step is not None:
            x = problem.box.clip(sample.x + step) if problem.bounded else sample.x + step
            there = problem.functions.sample(x, counts=False)
            sample = there if there.f < sample.f + problem.here.error else sample
        return sample, axes, *_scaled(problem, axes, sample.f, is_absolute, f)


def _scaled(
    problem: Squares, axes: Axes, cost: float, is_absolute: bool, f: Callable[..., Any]
) -> tuple[Array, str]:
    """An undetermined parameter has inf in its row and its column."""
    (halves, _, is_undetermined, _), freedom = axes, problem.functions.m - len(axes.halves)
    if not (is_absolute or freedom > 0):
        cause = f"{UNKNOWN}: no observation is left over to show the scatter."
        return np.full(
            (problem.x0.size,) * 2, np.inf
        ), f"{cause} Give `sigma`, with absolute_sigma=True."
    if problem.functions.loss and not is_absolute:
        matrix = sandwich(problem, halves)
    else:
        matrix = halves.T @ halves * (1.0 if is_absolute else 2.0 * cost / freedom)
    if not is_undetermined.any():
        return matrix, ""
    matrix[is_undetermined] = matrix[:, is_undetermined] = np.inf
    labels = dict(enumerate(f"`{name}`" for name in parameter_names(f)))
    named = listed(np.flatnonzero(is_undetermined), lambda j: labels.get(j, f"parameter {j}"))
    return matrix, f"{UNKNOWN} for {named}, which the data do not determine."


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
        return Axes(basis.T, basis.T, np.zeros(n, dtype=bool))
    scaled = factor / np.where(lengths > 0.0, lengths, 1.0) @ basis
    _, values, turn = svd(scaled, lapack_driver="gesvd")
    axes = turn @ basis.T
    axis_errors = np.maximum(np.hypot.reduce(axes * errors * (norms > 0.0), axis=1), DOUBLE_EPS)
    is_clear = values > RESOLVED * axis_errors
    parts = np.hypot.reduce(axes[~is_clear], axis=0, initial=0.0)
    worst = (axis_errors / values)[is_clear].max(initial=0.0)
    is_undetermined = parts > np.clip(RESOLVED * worst, LEAST_PART, MOST_PART)
    is_accurate = worst <= ACCURATE and bool(is_clear.all())
    halves = axes[is_clear] / values[is_clear, None] / units
    return Axes(halves, axes[~is_clear] / units, is_undetermined, is_accurate)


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
