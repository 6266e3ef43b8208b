"""How large f is, and how small a change in it can be believed.

Everything here has the units of f; a length in the metric has those of its root.
"""

import math

from ..._kernels.jit import Array
from .jit import helper, kernel
from .metric import Metric, grain, sizes
from .state import CENTRAL, DOUBLE_EPS, FORWARD, GIVEN, SINGLE_EPS, PointState, RunState, Work, X

ROUNDINGS = 10.0  # units in the last place of f, that count as no change
DEVIATIONS = 4.0  # of a noise, likewise
COARSEST = 1e-4  # of f's scale: the most that an estimate of what x or g hides may excuse
FADING = 1e-2  # of the recent size of f, from each point to the next
STALE = 1e-10  # of the total decrease
LEVEL = 1e-4  # of f, or of its total decrease if that is less
ACCURACY_POWERS = (1.0, 1 / 2, 2 / 3, 1.0)  # of the precision of f, by scheme

# The guess at f's noise that sets the steps of differences.
LIKELY_ROUNDINGS, LIKELY_GRAINS = 4.0, 100.0
SQUARES_SHARE, MOST_SQUARES = 0.1, 1e-12  # the second is of |f|; see ``_likely_rounding``
SQUARES_OF_GAIN, HIDDEN_SHARE = 1e-6, 1e-8  # of the last step's gain, for an f that tends to 0
LEAST_SECOND_DIFF, MOST_SECOND_DIFF = 1e3, 1e6  # of a second difference, over that noise
CHECKING_SECOND_DIFF = 100.0  # over a measured noise, where values of f only check a Hessian
STILL_CLOSE = 1e-4  # of |f|; after a larger gain, f may be gentler again
JUMP_SHARE, JUMP_NOISES = 0.1, 1e4  # of f's scale, and times its noise

# Steps for differences of the gradient.
GRADIENT_STEP = 10.0  # times the root of the noise in f
LEAST_VARYING = 1e-6  # the share of |f| that is taken not to be a constant
GRAINS = 1e4  # so that the step is a thousand times the rounding of x
LEAST_NOISE_LENGTHS, MOST_NOISE_LENGTHS = 30.0, 1e4  # times the length of the gradient's noise
NESTED_SECOND_DIFFS = 30.0  # a step for differences of a differenced gradient, squared


@helper
def eps_of(value: float) -> float:
    """float32's if that holds the value exactly, as clients often widen float32 results."""
    fits = not math.isfinite(value) or (math.frexp(value)[0] * 2.0**24) % 1.0 == 0.0
    return SINGLE_EPS if fits else DOUBLE_EPS


@kernel
def eps_of_all(values: Array) -> float:
    eps = 1.0
    for i in range(values.size):
        eps = min(eps, eps_of(values[i]))
        if eps == DOUBLE_EPS:
            break
    return eps


@helper
def is_differenced(run: RunState) -> bool:
    """Whether the gradient comes from real values of f, and so has their noise."""
    return run.scheme == FORWARD or run.scheme == CENTRAL


@helper
def gradient_accuracy(run: RunState) -> float:
    """The gradient's relative error."""
    if run.scheme == GIVEN:
        return run.gradient_eps
    return run.value_eps ** ACCURACY_POWERS[run.scheme]


@helper
def note_value(run: RunState, f: float) -> None:
    """Take note of f at the start, or at an accepted point."""
    if math.isnan(run.first_value):
        run.first_value = run.last_f = f
    run.lowest_f = min(run.lowest_f, f)
    gain, size, faded = run.last_f - f, abs(f), FADING * run.recent
    run.last_f, run.gain = f, gain if gain > 0.0 else 0.0
    run.recent = size if size > faded else faded
    if gain > STILL_CLOSE * size:
        run.is_close = False


@helper
def total_decrease(run: RunState, point: PointState) -> float:
    so_far = run.first_value - point.f
    return so_far if so_far > 0.0 else 0.0


@helper
def spread(run: RunState, point: PointState) -> float:
    """The scale of f: its size, or how far it has fallen."""
    return max(abs(point.f), run.first_value - point.f)


@helper
def slight_gain(run: RunState, point: PointState) -> float:
    """f has levelled off if a step gains less than this."""
    return LEVEL * min(abs(point.f), total_decrease(run, point))


@helper
def own_rounding(run: RunState, point: PointState) -> float:
    """The rounding of an f that is computed to its last digit, with that of x."""
    eps, size = run.value_eps, abs(point.f)
    through_x = eps * (point.sensitivity + eps * point.grain)
    if through_x > COARSEST * size:
        through_x = min(through_x, COARSEST * max(size, run.recent))
    return ROUNDINGS * eps * size + through_x


@helper
def rounding(run: RunState, point: PointState) -> float:
    """The change in f that its values cannot vouch for."""
    return max(own_rounding(run, point), DEVIATIONS * run.value_noise)


@helper
def noise_floor(run: RunState, point: PointState, hidden: float) -> float:
    """The least decrease that f and g can vouch for, if the error in g hides this much."""
    return max(rounding(run, point), DEVIATIONS * hidden)


@helper
def least_noise(run: RunState, point: PointState) -> float:
    """The error of a value of f, with nothing assumed."""
    return 0.5 * max(run.value_eps * abs(point.f), run.value_noise)


@helper
def second_difference(run: RunState, point: PointState, noise: float) -> float:
    """The second difference to aim at: well above the noise, and well below f's total decrease."""
    if run.scheme == GIVEN and noise == run.value_noise:
        return CHECKING_SECOND_DIFF * noise
    if run.is_close:
        return LEAST_SECOND_DIFF * noise
    return noise * min(
        MOST_SECOND_DIFF, max(LEAST_SECOND_DIFF, math.sqrt(total_decrease(run, point) / noise))
    )


@helper
def wall(run: RunState, point: PointState) -> float:
    """A change in f that means a wall to a forward difference, unless its steps are given."""
    jump = max(JUMP_SHARE * spread(run, point), JUMP_NOISES * run.value_noise)
    return math.inf if run.sets_steps or jump == 0.0 else jump


@helper
def _likely_rounding(work: Work, metric: Metric, slot: int, size: float) -> float:
    state, points, vectors = work
    run, point, x = state[0], points[slot], vectors[X + slot]
    eps, decrease = run.value_eps, total_decrease(run, point)
    through_x = eps * eps * grain(metric, x)
    if run.recent < STALE * decrease:  # the metric may date from a far larger f
        through_x = min(through_x, COARSEST / LIKELY_GRAINS * run.recent)
    # A sum of squares has the rounding of its data, times the size of its residuals. That
    # is far too much for a variable with an offset, so it is capped.
    squares = SQUARES_SHARE * math.sqrt(2.0 * size) * math.sqrt(through_x)
    gain = run.last_f - point.f if point.f < run.last_f else run.gain
    squares = min(squares, max(MOST_SQUARES * abs(point.f), SQUARES_OF_GAIN * gain))
    # f may also hold cancellation, as cosh(x) - 1 does, on the scale of all that it has fallen.
    hidden = min(eps * decrease, HIDDEN_SHARE * gain)
    guess = max(LIKELY_ROUNDINGS * eps * size, LIKELY_GRAINS * through_x, squares, hidden)
    return guess or max(eps * eps * grain(metric, sizes(metric, x)), 1e-300)


@kernel
def likely_noise(work: Work, metric: Metric, slot: int) -> float:
    """A generous guess at the noise in f, for choosing steps. It is never 0."""
    run, point = work[0][0], work[1][slot]
    guess = max(_likely_rounding(work, metric, slot, abs(point.f)), run.value_noise)
    return min(guess, rounding(run, point) or guess) if run.is_close else guess


@kernel
def clean_gradient_step(work: Work, metric: Metric, slot: int, eps: float) -> float:
    """The length of a forward difference of a gradient whose relative error is ``eps``."""
    run, point = work[0][0], work[1][slot]
    size = min(abs(point.f), max(total_decrease(run, point), LEAST_VARYING * abs(point.f)))
    error = max(_likely_rounding(work, metric, slot, size), eps * size)
    return GRADIENT_STEP * math.sqrt(max(error, GRAINS * eps * eps * point.grain))


@kernel
def gradient_step(work: Work, metric: Metric, slot: int, noise_length: float) -> float:
    """The same for the run's gradient, whose noise has the length ``noise_length``.

    That noise is balanced against f's third derivative.
    """
    run, point = work[0][0], work[1][slot]
    if is_differenced(run):
        return math.sqrt(
            NESTED_SECOND_DIFFS * second_difference(run, point, likely_noise(work, metric, slot))
        )
    balanced = math.sqrt(noise_length * math.sqrt(total_decrease(run, point) or abs(point.f)))
    noisy = max(
        min(balanced, MOST_NOISE_LENGTHS * noise_length), LEAST_NOISE_LENGTHS * noise_length
    )
    return max(clean_gradient_step(work, metric, slot, gradient_accuracy(run)), noisy)
