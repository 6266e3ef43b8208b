"""Whole secant steps: the BFGS direction, the line search and the update."""

import math

from . import bfgs, iteration, search
from .bfgs import Ring
from .iteration import OBSERVE, TAKEN, UNTAKEN
from .jit import NO, YES, helper, kernel
from .metric import Metric
from .points import projected_row
from .state import DONE, FAILED, HERE, START, STEP, PointState, RunState, Work

FIRST_FLATTER = 0.3  # the first search sets the scale, so it is more careful
FIRST_SHARE = 1e-3  # of max|x|, for a first step that is otherwise of length 1


@helper
def restart(run: RunState) -> None:
    run.secant_steps, run.secant_mark = 0, math.inf


@helper
def is_in_window(run: RunState, here: PointState) -> bool:
    """Whether ‖g‖ has halved lately."""
    if here.g_length < 0.5 * run.secant_mark:
        run.secant_steps, run.secant_mark = 0, here.g_length
    return run.secant_steps < run.secant_window


@kernel
def steepest_descent(work: Work) -> None:
    """The step of a run that knows no curvature yet."""
    state, points, vectors = work
    here, projected = points[HERE], vectors[projected_row(state[0], HERE)]
    length = max(1.0, FIRST_SHARE * here.x_max)
    for i in range(projected.size):
        vectors[STEP, i] = projected[i] / here.g_length * -length


@kernel
def advance(answered: int, work: Work, metric: Metric, ring: Ring, may_take: bool) -> int:
    """Job: search along the metric's step. With ``may_take``, take it, and go on if all is well.

    It ends as ``search`` does if that fails.
    """
    run, here, known = work[0][0], work[1][HERE], metric[0][0]
    has_step = NO
    while True:
        if answered == START:
            run.secant_steps += 1
            if not known.learned:
                if here.g_length == 0.0:
                    return FAILED
                steepest_descent(work)
            elif not has_step:
                bfgs.predict(work, metric, ring, None)
        if answered != OBSERVE:
            flatter = search.FLATTER if known.learned else FIRST_FLATTER
            request = search.search(answered, work, metric, flatter, YES)
            if request != DONE or not may_take:
                return UNTAKEN if request == DONE else request
            iteration.take(work, metric, ring, YES)
            if run.is_observed:
                return OBSERVE
        if not (iteration.is_uneventful(work, metric, ring, YES, YES) and is_in_window(run, here)):
            return TAKEN
        answered, has_step = START, metric[2].size > 0 and run.gtol < 0.0  # from its screening
