"""Parameters whose best value is infinite. Far out, f is often all rounding, and has no Hessian."""

import numpy as np

from .._kernels.jit import Array
from .._problem.box import Box
from .likelihood import Likelihood

LEVEL = 2e-3  # of errordef: a rise that no interval would show
SHRINKINGS, MOST_OF_EACH = (0.05, 0.5, 0.85), 16  # factors that draw a parameter towards 0
# A quadratic that is level after the gentlest of those rises under 0.09 errordef on its way to 0.
NEAR_ZERO, STEEP = 0.01, 0.15


def drawn_in(
    likelihood: Likelihood, x: Array, f: float, suspects: np.ndarray
) -> tuple[Array, np.ndarray]:
    """A point near the edge of the plateau, and which parameters must be held to stay there."""
    box, is_held = likelihood.box, np.zeros(x.size, dtype=bool)
    for j in np.flatnonzero(suspects & np.isinf(np.where(x > 0.0, box.upper, box.lower))).tolist():
        edge = x
        for factor in SHRINKINGS:
            for _ in range(MOST_OF_EACH):
                rise, nearer = _refit(likelihood, edge, f, j, factor, is_held)
                if not abs(rise) < LEVEL or nearer[j] == edge[j]:
                    break
                edge = nearer
        if edge is not x and not _refit(likelihood, edge, f, j, NEAR_ZERO, is_held)[0] < STEEP:
            x, is_held[j] = edge, True
    return x, is_held


def holding(box: Box, x: Array, is_held: np.ndarray) -> Box:
    return Box(*(np.where(is_held, x, side) for side in box))


def _refit(
    likelihood: Likelihood, x: Array, f: float, j: int, factor: float, is_held: np.ndarray
) -> tuple[float, Array]:
    is_own = np.arange(x.size) == j
    start = likelihood.box.clip(np.where(is_own, factor * x, x))
    found = likelihood.minimised(start, holding(likelihood.box, start, is_held | is_own))
    return (found.fun - f) / likelihood.errordef, found.x
