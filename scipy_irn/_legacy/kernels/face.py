"""Which variables a step may move, and how the others reach their bounds."""

import numpy as np

from ..._kernels.jit import Array
from .jit import helper, kernel
from .metric import DIAGONAL, Metric
from .points import box
from .state import FREE, HERE, LANDING, G, Work, X
from .vectors import add_multiple, dot, fill, sensitivity, split_face


@kernel
def exact(work: Work) -> Array:
    """1 for each variable, but 0 where the gradient presses it against its bound."""
    x, (lower, upper) = work[2][X + HERE], box(work)
    free, no_reach = np.empty(x.size), np.empty(x.size)
    fill(free, 1.0)
    fill(no_reach, 0.0)
    if lower.size:
        split_face(work[2][G + HERE], x, lower, upper, no_reach, free, np.empty(x.size))
    return free


@kernel
def find(work: Work, metric: Metric) -> None:
    """Fill in FREE and LANDING. Also hold each variable that its own Newton step takes to a bound.

    Left free, a variable just short of its bound would clip every step and jam the run. But some
    gradient must be left to solve for.
    """
    run, vectors = work[0][0], work[2]
    if metric[0][0].learned:
        _split(work, metric[1][DIAGONAL])
        if not (run.landing_descent > 0.0 and sensitivity(vectors[G + HERE], vectors[FREE]) == 0.0):
            return
    fill(vectors[LANDING], 0.0)
    _split(work, vectors[LANDING])


@helper
def _split(work: Work, reach: Array) -> None:
    run, vectors, (lower, upper) = work[0][0], work[2], box(work)
    x, g, landing = vectors[X + HERE], vectors[G + HERE], vectors[LANDING]
    run.face_size = split_face(g, x, lower, upper, reach, vectors[FREE], landing)
    run.landing_descent = -dot(g, landing)


@kernel
def land(work: Work, s: Array, length: float) -> float:
    """Add the held variables' move to a step: all of it at first, then less as the step shrinks.

    Return what that adds to -g·s.
    """
    run = work[0][0]
    if run.landing_descent == 0.0:
        return 0.0
    run.longest = max(run.longest, length)
    add_multiple(s, length / run.longest, work[2][LANDING])
    return length / run.longest * run.landing_descent
