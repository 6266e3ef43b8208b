"""A trial point: how far f fell there, and whether f behaved as a smooth function would."""

import math

from ..._kernels.jit import Array
from .jit import helper, kernel
from .metric import X0, Metric, permitted, sizes
from .points import box, measure, renew
from .precision import rounding, slight_gain, spread
from .state import (
    DONE,
    FAILED,
    GIVEN,
    GRADIENT,
    HERE,
    NOISE_TEST,
    START,
    TRIAL,
    VALUE,
    G,
    PointState,
    RunState,
    Work,
    X,
)
from .vectors import chord, move

# The part of f's change that the slope misses falls as the square of the step. A wrong slope
# or a kink makes it fall as the step, and noise keeps it from falling at all.
FIRST_ORDER, NO_ORDER = 1.4, 0.5
STRIKES = 2  # failures in a row of the first kind; one of the second is enough
SHORTER = 0.7  # a step that is not this much shorter than the last shows no order
SMALL = 1e-2  # of f's scale; far from a minimum, a smooth f may be level or straight too
SLIGHT = 1e-6  # of f's scale
LEEWAY = 0.25  # of the slope, for a step on which f is not quite convex or concave
LOPSIDED, STRONG_DOUBT = 0.01, 3  # an asymmetry of H, and how many odd steps it counts as
LONG = 0.1  # of a variable's size; the noise in f hardly changes over a shorter step
RESPITE = 1e-2  # after an alarm, the next needs a miss this much smaller


@kernel
def attempt(
    answered: int, work: Work, metric: Metric, s: Array, scale: float, beyond: float, share: float
) -> int:
    """Job: try x + share·scale·s, cut to ``max_step`` and clipped. It fails if x does not move.

    The decrease is -inf if f is not finite there, or if the step is no longer than ``beyond``.
    """
    state, points, vectors = work
    run, here, trial = state[0], points[HERE], points[TRIAL]
    if answered == START:
        share, (lower, upper) = min(share, permitted(metric, s, scale)), box(work)
        trial.slope, trial.length, clipped = move(
            vectors[X + HERE], vectors[G + HERE], s, share * scale, lower, upper, vectors[X + TRIAL]
        )
        trial.limited, trial.clipped = share < 1.0, clipped or share < 1.0
        trial.rounding, trial.decrease, trial.has_end_slope = rounding(run, here), -math.inf, False
        renew(run, trial)
        if beyond < trial.length < math.inf and not (trial.clipped and trial.slope > 0.0):
            return VALUE
        return DONE if trial.length != 0.0 or trial.clipped else FAILED
    if answered == VALUE and _may_gain_by_noise(work, metric):
        return NOISE_TEST
    if answered == VALUE or answered == NOISE_TEST:
        if not _is_judged_by_slopes(run, here, trial):
            return DONE
        if lacks_gradient(run, trial):
            return GRADIENT
    if take_gradient(work, metric):
        trial.decrease = -0.5 * (trial.slope + end_slope(work))
    return DONE


@helper
def _may_gain_by_noise(work: Work, metric: Metric) -> bool:
    """Whether a long step outwards lowers an f that has levelled off. It may be all rounding."""
    state, points, vectors = work
    run, here, trial = state[0], points[HERE], points[TRIAL]
    gain = here.f - trial.f
    if not rounding(run, here) < gain < math.inf:
        return False
    least = min(gain, run.gain) if run.nit else gain
    if run.noise_varies or not least < slight_gain(run, here):
        return run.noise_varies
    if metric[2].size == 0 and trial.length < LONG * here.x_max:  # to spare a pass over x
        return False
    size, x0 = sizes(metric, vectors[X + HERE]), metric[1][X0]
    for i in range(size.size):
        if abs(vectors[X + TRIAL, i] - x0[i]) - abs(vectors[X + HERE, i] - x0[i]) > LONG * size[i]:
            return True
    return False


@helper
def _is_judged_by_slopes(run: RunState, here: PointState, trial: PointState) -> bool:
    """Take in f. Where it is too coarse to show the decrease, the gradients still can."""
    trial.rounding = error = rounding(run, here)  # f may only have looked like float32
    if not math.isfinite(trial.f):
        run.met_minus_infinity = run.met_minus_infinity or trial.f < 0.0
        return False
    slope, decrease = trial.slope, here.f - trial.f
    trial.decrease = decrease
    # If the gradients are wrong, rises that are each within the rounding must not add up.
    rise = max(trial.f - run.start_value, 0.5 * (trial.f - run.lowest_f))
    is_hidden = max(abs(decrease), rise) <= error >= -0.5 * slope
    # What is left when terms cancel says nothing of their rounding.
    unmoved = decrease == 0.0 and abs(here.f) <= -0.5 * slope and run.scheme == GIVEN
    if is_hidden or unmoved:
        return True
    if -math.inf < decrease <= 0.0 < -slope and -decrease - slope > error:
        _note_failure(run, here, trial.length, -decrease - slope)
    return False


@helper
def lacks_gradient(run: RunState, trial: PointState) -> bool:
    """Whether GRADIENT must be asked for, before ``take_gradient``."""
    return trial.decrease > -math.inf and not (trial.has_gradient or run.combined)


@kernel
def take_gradient(work: Work, metric: Metric) -> bool:
    """Return whether the trial stands. It has failed if its gradient is not finite."""
    trial = work[1][TRIAL]
    if trial.decrease > -math.inf:
        if not trial.has_gradient:
            measure(work, metric, TRIAL)
        if not trial.g_length < math.inf:
            trial.decrease = -math.inf
    return trial.decrease > -math.inf


@helper
def end_slope(work: Work) -> float:
    """The slope at the trial point. f's change should lie between this and the first slope."""
    state, points, vectors = work
    run, here, trial = state[0], points[HERE], points[TRIAL]
    if not trial.has_end_slope:
        slope, end = (
            trial.slope,
            chord(vectors[G + TRIAL], vectors[X + HERE], vectors[X + TRIAL])[0],
        )
        trial.end_slope, trial.has_end_slope = end, True
        miss, scale = abs(trial.f - here.f - 0.5 * (slope + end)), spread(run, here)
        # Over a step this slight f is a parabola, and the mean of the slopes is exact.
        second_diff = abs(end - slope) if abs(slope) > SLIGHT * scale else 0.0
        least = 2.0 * trial.rounding + second_diff + LEEWAY * abs(slope)
        is_exact = run.scheme == GIVEN and not run.has_noisy_gradient
        if is_exact and least < miss < min(SMALL * scale, run.alarming):
            _set_off_alarm(run, miss, False)
    return trial.end_slope


@helper
def ratio(trial: PointState, descent: float, predicted: float) -> float:
    """Actual over predicted decrease. Clipping scales the prediction as it does -g·s."""
    if trial.clipped and descent > 0.0:
        predicted *= min(1.0, -trial.slope / descent)
    return trial.decrease / predicted if predicted > 0.0 else trial.decrease * math.inf


@helper
def is_regularised(shift: float, length: float, descent: float) -> bool:
    """Whether the shift, more than the curvature, set the length of a step."""
    return shift * length * length > 0.5 * descent


@kernel
def doubt(work: Work, asymmetry: float, curvature: float) -> int:
    """The evidence that H is wrong, from an accepted step with this s·Hs, at no cost in calls.

    f and g at the two ends imply a curvature, which should be the model's.
    """
    if asymmetry > LOPSIDED:
        return STRONG_DOUBT
    if work[0][0].landing_descent != 0.0:
        return 0
    trial, end = work[1][TRIAL], end_slope(work)
    implied = -6.0 * trial.decrease - 4.0 * trial.slope - 2.0 * end
    third_derivative = 6.0 * (trial.slope + end) + 12.0 * trial.decrease
    tolerance = 0.25 * max(abs(implied), abs(curvature)) + abs(third_derivative)
    return 1 if abs(implied - curvature) > tolerance and not trial.clipped else 0


@helper
def _note_failure(run: RunState, here: PointState, length: float, miss: float) -> None:
    """f was higher, by ``miss``, than the slope predicted for a step of this length."""
    shorter = here.stamp == run.failed_from and length < SHORTER * run.failed_length
    order, most = math.inf, min(SMALL * spread(run, here), run.alarming)
    if shorter and 0.0 < miss < most and run.failed_miss < math.inf:
        order = (math.log(miss) - math.log(run.failed_miss)) / math.log(length / run.failed_length)
    run.strikes = run.strikes + 1 + (order < NO_ORDER) if order < FIRST_ORDER else 0
    run.failed_from, run.failed_length, run.failed_miss = here.stamp, length, miss
    if run.strikes >= STRIKES:
        _set_off_alarm(run, miss, order > NO_ORDER)


@helper
def _set_off_alarm(run: RunState, miss: float, is_straight: bool) -> None:
    run.strikes, run.alarming, run.alarm, run.is_straight = 0, RESPITE * miss, miss, is_straight
