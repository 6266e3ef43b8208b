"""Building ``hess_inv``, and ``hess_inv_kind``, which says how far it can be trusted."""

from typing import Any

import numpy as np
from scipy.linalg import lapack, null_space

from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.endings import BadProduct, Halt
from ..._problem.metric import Learned
from ..._problem.returns import quietly
from ..._problem.warning import warn
from ..._protocol.inverse_hessian import InverseHessian
from ..curvature.frame import Frame
from ..curvature.pairs import Pairs
from ..kernels import check, face, shapes
from ..kernels import frame as frames
from ..problem.point import Point
from ..stopping.curvature import Curvature
from ..stopping.decrement import Decrement
from ..stopping.hessian import MeasuredHessian
from ..subproblem.model import Model

FACTORISE_UP_TO = 200  # beyond this, inverting the matrix could cost as much as the run


def known_inverse(
    model: Model, point: Point, hessian: MeasuredHessian | None, learned: Learned
) -> dict[str, Any]:
    """The best that needs no call: the user's matrix, the verdict's Hessian, or the metric."""
    ones, exact = _free(model, point), model.hessians.source.is_exact
    is_wanted, given = (
        hessian is None or (exact and hessian.is_regular),
        model.hessians.known(point),
    )
    if isinstance(given, Matrix) and is_wanted and 0 < ones.sum() <= FACTORISE_UP_TO:
        free = ones > 0.0
        factor, failed = lapack.dpotrf(given.dense_block(free), lower=1)
        if not failed and np.isfinite(factor).all():
            pairs = np.zeros((2, len(factor), free.size))
            pairs[0][:, free], pairs[1][:, free] = lapack.dtrtri(factor, lower=1)[0], factor.T
            return _from_conjugate(pairs[0], pairs[1], 1.0, "measured" if exact else "estimated")
    if hessian is not None:
        if hessian.is_whole:
            return _from_frame(hessian.measured, ones, "measured")
        return _from_curvature(hessian.curvature(), ones > 0.0)
    if isinstance(model.metric, Frame):
        return _from_frame(model.metric, ones, "estimated")
    assert isinstance(model.metric, Pairs)
    if learned.pairs is not None and learned.diagonal is not None and ones.all():
        pairs, diagonal = learned.pairs, learned.diagonal  # they are large, so keep one copy
    else:
        pairs, diagonal = model.metric.stored(ones)
    return _fields(InverseHessian(pairs[:, 0], pairs[:, 1], diagonal), "estimated")


def exact_curvature(measured: Decrement, model: Model) -> Curvature | None:
    """The Hessian at x, measured as well as can be; or None if it is not finite."""
    problem, point = model.problem, model.problem.here
    before = [array.copy() for array in problem.work[1:]]  # a differenced gradient may change
    check.forget(problem.state)
    problem.trail.returns_left = 0  # x is final
    try:
        return measured.hessian.measure(point)
    except (BadProduct, Halt):  # the second is for a wrong gradient
        return None
    finally:
        problem.work[1][:], problem.work[2][:] = before


def exact_inverse(found: Curvature | None, model: Model) -> dict[str, Any]:
    """Warn if that Hessian is singular or not finite."""
    point = model.problem.here
    if found is None:
        warn("The Hessian at x is not finite, so `hess_inv` is NaN.")
        nothing, unknown = np.empty((0, point.x.size)), np.full((point.x.size,) * 2, np.nan)
        return _fields(InverseHessian(nothing, nothing, unknown[0].copy(), unknown), "singular")
    if len(found.null):
        rank = len(found.positive) + len(found.negative)
        warn(
            f"The Hessian at x is singular (rank {rank} of {rank + len(found.null)}), so "
            "`hess_inv` is its pseudo-inverse: it understates the errors of parameters that "
            "are not determined."
        )
    return _from_curvature(found, _free(model, point) > 0.0)


def _free(model: Model, point: Point) -> Array:
    """1 for each variable, but 0 for one that is held at a bound."""
    return face.exact(model.problem.work) if point.has_gradient else np.ones(point.x.size)


def _from_frame(frame: Frame, free: Array, kind: str) -> dict[str, Any]:
    steps, changes, matrix = frames.inverse(frame.root, free)
    return _fields(InverseHessian(steps, changes, np.zeros(free.size), matrix), kind)


def _from_curvature(found: Curvature, free: np.ndarray) -> dict[str, Any]:
    """The inverse over the free variables; where f is flat, Moore and Penrose's."""
    positive, negative, null = (
        _within(rows, free) for rows in (found.positive, found.negative, found.null)
    )
    steps, signs = (
        np.vstack([positive, negative]),
        np.repeat([1.0, -1.0], [len(positive), len(negative)]),
    )
    with quietly():
        changes = signs[:, None] * (steps @ found.frame.root.T @ found.frame.root) * free
        if len(null):
            basis = np.linalg.qr(null.T)[0]
            steps = (steps - steps @ basis @ basis.T) * free
    kind = (
        "singular" if len(null) else "measured" if found.shape == shapes.QUADRATIC else "estimated"
    )
    return _from_conjugate(steps, changes, signs, kind)


def _within(directions: Array, free: np.ndarray) -> Array:
    """The combinations of conjugate directions that move no held variable."""
    moved = directions[:, ~free]
    if not moved.any():
        return directions
    moved = moved[:, moved.any(axis=0)]
    with quietly():
        return null_space((moved / np.abs(moved).max(axis=0)).T).T @ directions * free


def _from_conjugate(
    steps: Array, changes: Array, signs: Array | float, kind: str
) -> dict[str, Any]:
    """Conjugate pairs of curvature ±1 give the whole inverse by themselves."""
    with quietly():
        matrix = steps.T * signs @ steps
    return _fields(InverseHessian(steps, changes, np.zeros(len(matrix)), matrix), kind)


def _fields(inverse: InverseHessian, kind: str) -> dict[str, Any]:
    return {"hess_inv": inverse, "hess_inv_kind": kind}
