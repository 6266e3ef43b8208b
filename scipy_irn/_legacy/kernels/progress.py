"""Whether a run is getting anywhere: the signs of trouble, and the watchdog's test."""

import math

from .jit import helper, kernel
from .metric import Metric, sizes
from .precision import likely_noise, rounding, total_decrease
from .state import CENTRAL, DONE, FORWARD, HERE, START, TRIAL, PointState, RunState, Work, X
from .vectors import largest, norm

PATIENCE = 10  # accepted steps without progress
MORE_PATIENCE = 0.1  # for each step that made some
REJECTION = 0.125  # what a rejected step counts as, once it is too short for f to judge
FLATTER = 0.9  # of the least ‖g‖; that is progress too
FIRST_DOUBTS = 3  # steps along which f did not curve as the Hessian said
MOST_MISJUDGED = 6  # steps, by an approximate Hessian that gives no progress
# A regular minimum is reached within this many steps that gain less than a second difference.
# After them, the truncation error of the differences is what slows the run.
MOST_FINE = 4
OUTRUN = 100.0  # times the error of forward differences, in the decrease that they predict
FAR = 1e20  # times the starting scale, of f or of x
SHARE = 1e-7  # of f's scale, as a decrease that is productive at the first gradient

# What ``watch`` may report, in the order in which it looks. BY_FORWARD is no trouble in itself:
# it asks whether forward differences still serve.
ALARM, DOUBTS, MISLED, BY_FORWARD, IDLE = range(1, 6)


@kernel
def begin(work: Work, metric: Metric) -> None:
    state, points, vectors = work
    run, start = state[0], points[HERE]
    run.patience, run.doubt_limit = PATIENCE, FIRST_DOUBTS
    run.least_f, run.halved_f = start.f, abs(start.f)
    run.least_g = run.halved_g = start.g_length
    run.first_size = max(1.0, start.x_max, largest(sizes(metric, vectors[X + HERE])))
    run.floor = -FAR * max(1.0, abs(start.f), start.g_max * run.first_size)


@kernel
def watch(answered: int, work: Work, accepted: bool, length: float, doubt: int) -> int:
    """Job: take note of an iteration, and report each sign of trouble in turn."""
    run, here = work[0][0], work[1][HERE]
    if answered == START and run.alarm > 0.0:
        return ALARM
    if accepted and answered < DOUBTS:
        run.doubt, run.steps = run.doubt + doubt, run.steps + 1
        is_fine = run.scheme == CENTRAL and run.gain < run.aim
        run.fine_steps = run.fine_steps + 1 if is_fine else 0
        run.is_close = run.is_close or run.fine_steps >= MOST_FINE
        if run.doubt >= run.doubt_limit:
            return DOUBTS
    if accepted and answered < MISLED:  # by many steps, in which neither ‖g‖ nor |f| halved
        run.misjudged += doubt > 0
        has_flattened = here.g_length < 0.5 * run.halved_g
        run.halved_g = here.g_length if has_flattened else run.halved_g
        if has_flattened or abs(here.f) < 0.5 * run.halved_f:
            run.misjudged, run.halved_f = 0, abs(here.f)
        if run.misjudged >= MOST_MISJUDGED:
            return MISLED
    if accepted and answered < BY_FORWARD and run.scheme == FORWARD:
        return BY_FORWARD
    least = least_progress(run, here)
    if here.f < run.least_f - least:
        run.least_f, run.least_g, run.idle = here.f, here.g_length, 0.0
        run.patience += 0.0 if run.has_met_kink else MORE_PATIENCE
        return DONE
    if here.g_length < FLATTER * run.least_g:
        run.least_g, run.idle = here.g_length, 0.0
    elif accepted or run.has_met_kink:
        run.idle += 1.0
    # On a smooth f, rejections end by themselves (Lemma 3.13), however many that takes. So they
    # are no sign of trouble while a shorter step could still show a decrease.
    elif not here.g_length * length > least:
        run.idle += REJECTION
    return IDLE if run.idle > run.patience else DONE


@helper
def least_progress(run: RunState, here: PointState) -> float:
    """The least decrease that counts."""
    return max(rounding(run, here), run.least_share * min(abs(here.f), total_decrease(run, here)))


@kernel
def outruns_differences(work: Work, metric: Metric, predicted: float) -> bool:
    """Whether this predicted decrease is too small for forward differences to show."""
    return predicted < OUTRUN * work[2].shape[1] * likely_noise(work, metric, HERE)


@helper
def has_diverged(run: RunState, here: PointState) -> bool:
    return here.f < run.floor or here.x_max > FAR * run.first_size


@kernel
def is_productive(work: Work) -> bool:
    """Whether the trial point lowers f by c‖g₊‖^1.5, or halves the least ‖g‖ of the run."""
    state, points, vectors = work
    run, here, gradient = state[0], points[HERE], points[TRIAL].g_length
    if run.watchdog_gradient == 0.0:
        run.watchdog_gradient = run.watchdog_least = here.g_length
        run.watchdog_scale = here.g_length * max(1.0, norm(vectors[X + HERE]))
    halved = gradient <= 0.5 * run.watchdog_least
    run.watchdog_least = min(run.watchdog_least, gradient)
    share = gradient / run.watchdog_gradient
    needed = SHARE * run.watchdog_scale * share * math.sqrt(share)
    return halved or here.f - points[TRIAL].f >= needed > 0.0
