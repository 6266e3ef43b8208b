"""Measuring each variable's scale at the run's point. |x| is only the first guess.

One call along each axis gives its second difference, as the slope is known or differenced.
"""

import math

import numpy as np

from ..._kernels.jit import Array
from . import calibration, precision
from . import probes as reading
from . import stencil as at
from .differences import choose_steps
from .jit import helper, kernel
from .metric import LIMITS, WIDTHS, Metric, sizes
from .state import (
    DONE,
    FORWARD,
    GIVEN,
    HERE,
    PROBE_GRADIENTS,
    PROBE_VALUES,
    START,
    G,
    Probes,
    Work,
    X,
)
from .stencil import OFFSETS, Stencil
from .vectors import copy, fill, largest

# A variable that seems to do nothing is moved by at most this share of max(|x|, 1): it may be
# a rate whose amplitude is still 0. If none does anything, there is no such reason to stop.
BLIND, ALL_BLIND = 0.03, 1e8
FAR_STEP = 2.5  # times the fourth root of the precision of f, as a share of the guess
LONGER = 10.0  # with a gradient, for which a longer step hides more noise at no risk
NOISIEST = 1e-4  # share of f, for choosing the first steps

# Rows of ``found``.
CURVATURES = 0  # 0 where none shows
SIZES = 1  # the first guess
SLOPES = 2
NEAR = 3  # the steps that gave the slopes, or 0 for exact ones
LOW = 4  # the least second difference that is clear of the noise
ROWS = 5

LOOKS_NOISY = -2  # an ending, from which the job may go on if f proves to be smooth
FITTING, SLOPING, BY_VALUES, BY_GRADIENTS, RESIZING = range(5)  # stages of a round


@kernel
def can_assume(work: Work, metric: Metric, gtol: float) -> bool:
    """Whether the start suggests like units, which the metric then gets, or already meets gtol."""
    _, points, vectors = work
    size = calibration.common_size(vectors[X + HERE], vectors[G + HERE], points[HERE].f)
    if size > 0.0:
        fill(metric[1][WIDTHS], size)
        metric[0][0].has_widths = True
    return size > 0.0 or points[HERE].g_max <= gtol


@kernel
def probe(
    answered: int,
    work: Work,
    metric: Metric,
    far: Stencil,
    near: Stencil,
    probes: Probes,
    given: Array,
    found: Array,
) -> int:
    """Job: fill in ``found``. The ``far`` steps give curvatures, and the ``near`` ones slopes."""
    run, table = work[0][0], far[0]
    if answered == START:
        _begin(work, metric, far, given, found)
    while True:
        stage = run.scales_stage
        if stage == FITTING:
            if run.scales_rounds < reading.MOST_ROUNDS and reading.fit(work, HERE, far):
                _begin_round(work, far, near, given, found)
            elif _is_over(work, far, found):
                return DONE
        elif stage == SLOPING:
            if reading.read_once(answered, work, HERE, near, probes) != DONE:
                return PROBE_VALUES
            _take_slopes(far, near, found)
            run.scales_stage = BY_VALUES
        elif stage == RESIZING:
            run.scales_stage, run.scales_rounds = FITTING, run.scales_rounds + 1
            if run.scales_rounds < reading.MOST_ROUNDS:
                _resize(work, far, found)
        else:
            if answered == PROBE_VALUES:
                reading.take_values(work, HERE, far, probes)
            elif answered == PROBE_GRADIENTS:
                _take_gradients(work, far, probes)
            if reading.post(work, HERE, far, probes, 1):
                return PROBE_VALUES if stage == BY_VALUES else PROBE_GRADIENTS
            # A gradient costs more than a value, but sees through the noise that curves f down.
            offsets, slopes = far[1][OFFSETS], found[SLOPES]
            may_ask = stage == BY_VALUES and run.has_exact_slopes
            if may_ask and calibration.curves_down(table, offsets, slopes):
                run.scales_stage, run.by_gradients = BY_GRADIENTS, True
            elif _read_second_diffs(work, far, found):
                return LOOKS_NOISY
        answered = START


@helper
def _begin(work: Work, metric: Metric, far: Stencil, given: Array, found: Array) -> None:
    state, points, vectors = work
    run, here, x, g = state[0], points[HERE], vectors[X + HERE], vectors[G + HERE]
    known, eps, noise = metric[0][0], run.value_eps, run.value_noise
    run.has_exact_slopes = run.scheme == GIVEN
    for i in range(g.size):
        run.has_exact_slopes = run.has_exact_slopes and abs(g[i]) > 0.0
    run.by_gradients = run.has_exact_slopes and (run.combined or noise > 0.0)
    run.has_slopes = run.scheme == FORWARD and not known.has_widths and noise == 0.0
    run.scales_noise = max(eps * abs(here.f), 0.0 if run.has_exact_slopes else noise)
    near_share = math.sqrt(max(eps, min(NOISIEST, noise / (precision.spread(run, here) or np.inf))))
    far_share = FAR_STEP * math.sqrt(near_share) * (LONGER if run.scheme == GIVEN else 1.0)
    run.leverage = far_share / near_share
    run.scales_stage, run.scales_rounds, run.blind = FITTING, 0, BLIND
    guess, lengths, reach = sizes(metric, x), np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        found[SIZES, i], found[SLOPES, i], found[LOW, i] = guess[i], g[i], 0.0
        found[NEAR, i] = (near_share if run.has_slopes else 0.0) * guess[i]
        lengths[i] = -far_share * guess[i]
        reach[i] = metric[1][LIMITS, i] if known.has_limits else np.inf
    reading.align_axes(work, far, lengths, reach)
    if run.has_slopes:
        choose_steps(x, given, run.has_relative_steps, found[NEAR])


@helper
def _begin_round(work: Work, far: Stencil, near: Stencil, given: Array, found: Array) -> None:
    run, table = work[0][0], far[0]
    run.scales_stage = BY_GRADIENTS if run.by_gradients else BY_VALUES
    if precision.is_differenced(run) and not run.has_slopes:
        steps = np.empty(table.shape[1])
        for j in range(steps.size):
            steps[j] = abs(table[at.LENGTH, j]) / run.leverage
        choose_steps(work[2][X + HERE], given, run.has_relative_steps, steps)
        reading.align_axes(work, near, steps, table[at.REACH])
        copy(near[0][at.PENDING], table[at.PENDING])
        run.scales_stage, run.wall = SLOPING, precision.wall(run, work[1][HERE])
    run.has_slopes = False


@helper
def _take_slopes(far: Stencil, near: Stencil, found: Array) -> None:
    g = reading.gradient(near, at.NEAR)
    for j in range(g.size):
        if far[0][at.PENDING, j] > 0.0:
            found[NEAR, j], found[SLOPES, j] = near[1][OFFSETS, j, 0], g[j]


@helper
def _take_gradients(work: Work, far: Stencil, probes: Probes) -> None:
    """The mean of the slopes at the two ends of a step gives its change in f."""
    gradients, _, labels = probes
    for k in range(work[0][0].probe_count):
        j = labels[k]
        far[0][at.NEAR, j] = 0.5 * (work[2][G + HERE, j] + gradients[k, j]) * far[1][OFFSETS, j, 0]


@helper
def _read_second_diffs(work: Work, far: Stencil, found: Array) -> bool:
    """Return whether f looks noisy, and is not known to be."""
    run, table, slopes, near = work[0][0], far[0], found[SLOPES], found[NEAR]
    noise, run.scales_stage = run.scales_noise, RESIZING
    calibration.read(table, far[1][OFFSETS], slopes, near, noise, run.value_eps, found[LOW])
    may_be_news = precision.is_differenced(run) and run.value_noise == 0.0
    return may_be_news and calibration.looks_noisy(table, slopes, near, run.leverage, noise)


@helper
def _resize(work: Work, far: Stencil, found: Array) -> None:
    run, size, x = work[0][0], abs(work[1][HERE].f), work[2][X + HERE]
    calibration.resize(far[0], found[LOW], run.scales_noise, size, run.blind, x)


@helper
def _is_over(work: Work, far: Stencil, found: Array) -> bool:
    """Read off the curvatures. If none shows, start again with far longer steps, once."""
    run, size = work[0][0], abs(work[1][HERE].f)
    calibration.curvatures(far[0], found[LOW], run.scales_noise, size, found[CURVATURES])
    if largest(found[CURVATURES]) > 0.0 or run.blind == ALL_BLIND:
        return True
    run.scales_rounds, run.blind = 0, ALL_BLIND
    fill(far[0][at.PENDING], 1.0)
    _resize(work, far, found)
    return False
