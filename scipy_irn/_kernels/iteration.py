"""What follows a step, for a rule whose kernel goes on by itself while nothing needs Python.

``ring`` holds the pairs and weights of a limited-memory metric, and is None for a frame. numba
compiles only the branch that fits it.
"""

from typing import TypeAlias

from . import check, estimate, frame, pairs, precision, progress
from .jit import Array, helper
from .metric import Metric
from .points import arrive, box
from .state import DONE, HERE, MOVE, START, STEP, TRIAL, G, Work, X

Ring: TypeAlias = tuple[Array, Array] | None

PATIENCE = 40  # unproductive steps, after which the watchdog turns to its safe rule
# Endings of a rule's job. From the last it goes on, once the observers have heard of the step.
UNTAKEN, TAKEN, OBSERVE = -10, -11, -12


@helper
def promise(work: Work, metric: Metric, ring: Ring) -> float:
    """The decrease that the quasi-Newton step predicts. That step is left in the STEP row."""
    if ring is None:
        return check.promise(work, metric)
    x, g, (lower, upper) = work[2][X + HERE], work[2][G + HERE], box(work)
    return pairs.newton_step(metric, ring[0], ring[1], g, x, lower, upper, work[2][STEP])


@helper
def take(work: Work, metric: Metric, ring: Ring, accepted: bool) -> None:
    """Count an iteration. If its trial point was accepted, move there and learn from that."""
    run, move = work[0][0], work[2][MOVE : MOVE + 2]
    run.nit += 1
    run.unproductive = 0 if accepted and progress.is_productive(work) else run.unproductive + 1
    if accepted and arrive(work, metric):
        if ring is None:
            frame.update_by_move(metric, move)
        else:
            pairs.remember_move(metric, ring[0], ring[1], move)


@helper
def is_uneventful(work: Work, metric: Metric, ring: Ring, accepted: bool, is_secant: bool) -> bool:
    """Whether the loop would only ask for another step. Any sign of trouble is left in ``sign``."""
    run, here, length = work[0][0], work[1][HERE], work[1][TRIAL].length
    doubt, run.sign = 0 if is_secant or not accepted else run.step_doubt, START
    while True:
        run.sign = progress.watch(run.sign, work, accepted, length, doubt)
        if run.sign != progress.BY_FORWARD:
            break
        if progress.outruns_differences(work, metric, promise(work, metric, ring)):
            break
    if run.sign != DONE or run.nit >= run.maxiter or run.unproductive >= PATIENCE:
        return False
    if not accepted:
        return True
    if run.tests_steps or progress.has_diverged(run, here):
        return False
    if run.gtol >= 0.0:
        return check.gtol_status(run, here, run.gtol) == check.UNMET
    if ring is None:
        return check.screen(work, metric, run.bias, here.decrease) == check.EARLY
    floor = precision.noise_floor(run, here, run.bias)
    return estimate.screen(work, floor, here.decrease, is_secant) == check.EARLY
