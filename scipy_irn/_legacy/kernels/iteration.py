"""What follows a step, for a rule whose kernel goes on by itself while nothing needs Python."""

from . import bfgs, check, progress
from .bfgs import Ring
from .jit import helper
from .metric import Metric
from .points import arrive
from .state import DONE, HERE, START, TRIAL, Work

PATIENCE = 40  # unproductive steps, after which the watchdog turns to its safe rule
# Endings of a rule's job. From the last it goes on, once the observers have heard of the step.
UNTAKEN, TAKEN, OBSERVE = -10, -11, -12


@helper
def take(work: Work, metric: Metric, ring: Ring, accepted: bool) -> None:
    """Count an iteration. If its trial point was accepted, move there and learn from that."""
    run = work[0][0]
    run.nit += 1
    run.unproductive = 0 if accepted and progress.is_productive(work) else run.unproductive + 1
    if accepted and arrive(work, metric):
        bfgs.learn_move(work, metric, ring, None)


@helper
def is_uneventful(work: Work, metric: Metric, ring: Ring, accepted: bool, is_secant: bool) -> bool:
    """Whether the loop would only ask for another step. Any sign of trouble is left in ``sign``."""
    run, here, length = work[0][0], work[1][HERE], work[1][TRIAL].length
    doubt, run.sign = 0 if is_secant or not accepted else run.step_doubt, START
    while True:
        run.sign = progress.watch(run.sign, work, accepted, length, doubt)
        if run.sign != progress.BY_FORWARD:
            break
        if progress.outruns_differences(work, metric, bfgs.predict(work, metric, ring, None)):
            break
    if run.sign != DONE or run.nit >= run.maxiter or run.unproductive >= PATIENCE:
        return False
    if not accepted:
        return True
    if run.tests_steps or progress.has_diverged(run, here):
        return False
    if run.gtol >= 0.0:
        return check.gtol_status(run, here, run.gtol) == check.UNMET
    return bfgs.screen(work, metric, ring, is_secant) == check.EARLY
