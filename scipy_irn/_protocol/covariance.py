"""Building ``hess_inv``, and ``hess_inv_kind``, which says how far it can be trusted."""

from typing import Any

import numpy as np
from scipy.linalg import lapack, null_space

from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.matrix import Matrix
from .._curvature.pairs import Pairs
from .._kernels.jit import Array
from .._problem.endings import Halt, Symptom
from .._problem.metric import Learned
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.sizes import SMALL
from .._problem.warning import warn
from .._stopping.confirm import Confirmer
from .._stopping.hessian import Hessian
from .inverse_hessian import InverseHessian


def known_inverse(
    curvature: Curvature, measured: Hessian | None, learned: Learned
) -> dict[str, Any]:
    """The best that needs no call: the user's matrix, the verdict's Hessian, or the metric."""
    problem, is_exact = curvature.problem, curvature.hessians.source.is_exact
    free = problem.free(problem.here)
    given = curvature.hessians.known(problem.here) if curvature.hessians.has_matrices else None
    is_wanted = measured is None or (is_exact and measured.is_regular)
    if isinstance(given, Matrix) and is_wanted and 0 < free.sum() <= SMALL:
        factor, failed = lapack.dpotrf(given.dense_block(free > 0.0), lower=1)
        if not failed and np.isfinite(factor).all():
            steps, changes = np.zeros((2, len(factor), free.size))
            steps[:, free > 0.0] = lapack.dtrtri(factor, lower=1)[0]
            changes[:, free > 0.0] = factor.T
            with quietly():
                return _formed(
                    steps, changes, steps.T @ steps, "measured" if is_exact else "estimated"
                )
    if measured is not None:
        return _from_measured(measured, free, problem.bounded)
    if isinstance(metric := problem.metric, Frame):
        steps = metric.face(free)
        with quietly():
            return _formed(
                steps, steps @ metric.root.T @ metric.root * free, steps.T @ steps, "estimated"
            )
    assert isinstance(metric, Pairs)
    # The pairs are large, so keep one copy.
    pairs = learned.pairs if learned.pairs is not None and free.all() else metric.stored(free)
    inverse = InverseHessian(pairs[:, 0], pairs[:, 1], metric.diagonal * free)
    return {"hess_inv": inverse, "hess_inv_kind": "estimated"}


def measured_finally(problem: Problem, confirmer: Confirmer) -> Hessian | None:
    """The Hessian at x, as well as it can be measured. None if it is not finite."""
    here = problem.here
    try:
        return confirmer.measure()
    except (Symptom, Halt):  # the second is for a wrong gradient
        return None
    finally:
        problem.here = here  # a differenced gradient may have changed


def exact_inverse(problem: Problem, found: Hessian | None) -> dict[str, Any]:
    """From that Hessian. Warn if it is singular or not finite."""
    here, n = problem.here, problem.n
    if found is None:
        warn("The Hessian at x is not finite, so `hess_inv` is NaN.")
        return _formed(np.empty((0, n)), np.empty((0, n)), np.full((n, n), np.nan), "singular")
    if nullity := len(found.null) + len(found.soft):
        rank = len(found.curved) + len(found.negative)
        warn(
            f"The Hessian at x is singular (rank {rank} of {rank + nullity}), so `hess_inv` is its "
            "pseudo-inverse: it understates the errors of parameters that are not determined."
        )
    return _from_measured(found, problem.free(here), problem.bounded)


def _from_measured(found: Hessian, free: Array, is_bounded: bool) -> dict[str, Any]:
    """The inverse over the free variables; where f is flat, Moore and Penrose's."""
    steps, negative, root = found.curved, found.negative, found.frame.root
    null = negative if found.is_regular else np.concatenate((found.null, found.soft))
    if is_bounded:
        steps, negative, null = (within(rows, free > 0.0) for rows in (steps, negative, null))
    signs = np.ones(len(steps) + len(negative))
    if negative.size:
        signs[len(steps) :], steps = -1.0, np.concatenate((steps, negative))
    kind = "singular" if null.size else "measured" if found.is_confirmed else "estimated"
    with quietly():
        changes = signs[:, None] * (steps @ root.T @ root) * free
        if null.size:
            basis = np.linalg.qr(null.T)[0]
            steps = (steps - steps @ basis @ basis.T) * free
        return _formed(steps, changes, steps.T * signs @ steps, kind)


def within(directions: Array, is_free: np.ndarray) -> Array:
    """The combinations of conjugate directions that move no held variable."""
    moved = directions[:, ~is_free]
    if not moved.any():
        return directions
    moved = moved[:, moved.any(axis=0)]
    with quietly():
        return null_space((moved / np.abs(moved).max(axis=0)).T).T @ directions * is_free


def _formed(steps: Array, changes: Array, matrix: Array, kind: str) -> dict[str, Any]:
    """Conjugate pairs of curvature ±1 give the whole inverse by themselves."""
    inverse = InverseHessian(steps, changes, np.zeros(len(matrix)), matrix)
    return {"hess_inv": inverse, "hess_inv_kind": kind}
