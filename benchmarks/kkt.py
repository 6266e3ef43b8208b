"""Whether a point solves a small constrained problem, from its exact derivatives alone."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

from .problems import Constrained

FEASIBLE = 1e-6  # of max(1, the row's terms)
ACTIVE = 1e-5  # likewise: a limit this near may have a multiplier
STATIONARY = 1e-4  # of max(1, max|g|), for the Lagrangian's gradient
SAME_F = 1e-8  # of max(1, |f|): the decrease that a steeper gradient may still leave
STEP = 1e-6  # of each variable, for differences of that gradient


def is_solution(problem: Constrained, x: np.ndarray) -> bool:
    """Feasible, and stationary; or so sharply curved that Newton's step gains nothing."""
    n, bounds = x.size, problem.bounds
    values, g = np.append(problem.rows(x), x), problem.jac(x)
    normals = np.vstack([problem.jacobian(x), np.eye(n)])
    if not (np.isfinite(values).all() and np.isfinite(g).all() and np.isfinite(normals).all()):
        return False
    low = np.append(problem.low, bounds.lb if bounds else np.full(n, -np.inf))
    high = np.append(problem.high, bounds.ub if bounds else np.full(n, np.inf))
    sizes = np.maximum(1.0, np.abs(normals) @ np.abs(x))
    if (np.maximum(low - values, values - high) > FEASIBLE * sizes).any():
        return False
    at_low, at_high = values - low <= ACTIVE * sizes, high - values <= ACTIVE * sizes
    lengths, y = np.linalg.norm(normals, axis=1), np.zeros(values.size)
    active = (at_low | at_high) & (lengths > 0.0)
    units = normals[active] / lengths[active, None]
    if active.any():
        signs = np.where(at_low, -np.inf, 0.0)[active], np.where(at_high, np.inf, 0.0)[active]
        y[active] = (
            lsq_linear(units.T, -g, signs, "bvls", tol=1e-14, max_iter=1000).x / lengths[active]
        )
    residual = g + y @ normals
    if np.abs(residual).max() <= STATIONARY * max(1.0, np.abs(g).max()):
        return True
    left = _decrease_left(problem, x, y[:-n], residual, units[y[active] != 0.0])
    return bool(left <= SAME_F * max(1.0, abs(problem.fun(x))))


def _decrease_left(
    problem: Constrained, x: np.ndarray, y: np.ndarray, residual: np.ndarray, held: np.ndarray
) -> float:
    """By Newton's step on the tangent space; inf unless the Hessian is positive definite there."""

    def gradient(at: np.ndarray) -> np.ndarray:
        return problem.jac(at) + y @ problem.jacobian(at)

    tangents = null_space(held) if len(held) else np.eye(x.size)
    steps = STEP * np.maximum(1e-3, np.abs(x))
    changes = [
        (gradient(x + step) - gradient(x - step)) / (2 * step.sum()) for step in np.diag(steps)
    ]
    hessian = tangents.T @ np.array(changes) @ tangents
    if not (hessian.size and np.isfinite(hessian).all()):
        return np.inf
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    return np.sum((residual @ tangents @ vectors) ** 2 / values) if values[0] > 0.0 else np.inf
