"""The gradient by differences of f along the metric's directions."""

import math

import numpy as np

from ..._kernels.jit import Array
from . import precision
from . import probes as reading
from . import stencil as at
from .jit import helper, kernel
from .metric import DIAGONAL, Metric, is_calibrated, sizes
from .points import box, replace_gradient
from .state import DONE, FORWARD, HERE, START, Probes, Work, X
from .stencil import Stencil, Window

LEEWAY = 100.0  # a central step is resized if its second difference is this far from the aim
LEAST_SECOND_DIFF = 300.0  # times the noise
STEEP = 1e4  # times that aim; so large a slope is well resolved with no curvature at all
UNTIDY = np.pi * 1e-5  # of each variable's size

RESIZED = -2  # an ending: some steps were resized, and the metric should learn from that


@helper
def second_diff_window(aim: float, noise: float) -> Window:
    low = min(aim / 3.0, max(aim / LEEWAY, LEAST_SECOND_DIFF * noise))
    return Window(low, aim, LEEWAY * aim, STEEP * aim)


@kernel
def choose_steps(x: Array, given: Array, is_relative: bool, steps: Array) -> None:
    """Replace the default steps by the caller's, where those change x. None may be given."""
    for i in range(given.size):
        chosen = given[i] * abs(x[i]) if is_relative else given[i]
        steps[i] = chosen if x[i] + chosen != x[i] else steps[i]


@kernel
def untidy_point(work: Work, metric: Metric) -> Array:
    """A round f(x0) looks like float32. The value here settles whether it is."""
    x, (lower, upper) = work[2][X + HERE], box(work)
    out = sizes(metric, x)
    for i in range(x.size):
        step = UNTIDY * out[i]
        if lower.size and upper[i] - x[i] < min(step, x[i] - lower[i]):
            step = -step
        out[i] = min(max(x[i] + step, lower[i]), upper[i]) if lower.size else x[i] + step
    return out


@kernel
def estimate(
    answered: int,
    work: Work,
    metric: Metric,
    aligned: Stencil,
    axes: Stencil,
    probes: Probes,
    given: Array,
    slot: int,
    beside: int,
) -> int:
    """Job: give a point its gradient, by steps that suit the noise at the point ``beside`` it.

    Forward steps balance that noise against the curvature. The steps lie along the axes if the
    caller has ``given`` them, or until the metric is calibrated.
    """
    run, point = work[0][0], work[1][slot]
    is_forward, is_aligned = run.scheme == FORWARD, is_calibrated(metric[0][0]) and not given.size
    stencil = aligned if is_aligned else axes
    if answered == START:
        run.assumed_noise = precision.likely_noise(work, metric, beside)
        run.aim = precision.second_difference(run, work[1][beside], run.assumed_noise)
        run.wall, run.parabolas_at = precision.wall(run, point), 0
        length = 2.0 * math.sqrt(run.assumed_noise) if is_forward else math.sqrt(run.aim)
        if is_aligned:
            reading.align(work, slot, stencil, metric, length)
        else:
            _align_axes(work, metric, slot, stencil, given, length)
    noise, ending = run.assumed_noise, DONE
    if is_forward:
        request = reading.read_once(answered, work, slot, stencil, probes)
    else:
        window = (
            second_diff_window(run.aim, noise) if is_aligned else Window(0.0, 0.0, math.inf, 0.0)
        )
        request = reading.read_parabolas(answered, work, slot, stencil, probes, window)
    if request != DONE:
        return request
    if is_aligned and is_forward:
        at.read_slopes(stencil[0])
    elif is_aligned:
        run.parabolas_at, ending = point.stamp, RESIZED if at.was_resized(stencil[0]) else DONE
    g = reading.gradient(stencil, at.NEAR if is_forward and not is_aligned else at.SLOPE)
    error = at.gradient_error(stencil, noise) * precision.least_noise(run, point) / noise
    replace_gradient(work, metric, slot, g, error)
    run.njev += 1
    return ending


@helper
def _align_axes(
    work: Work, metric: Metric, slot: int, axes: Stencil, given: Array, length: float
) -> None:
    """The caller's steps; else the metric's, or before it has any, a share of each size."""
    run, x = work[0][0], work[2][X + slot]
    share = math.sqrt(run.value_eps) if run.scheme == FORWARD else run.value_eps ** (1 / 3)
    steps, has_curvature = sizes(metric, x), is_calibrated(metric[0][0])
    for i in range(x.size):
        steps[i] = length * np.sqrt(metric[1][DIAGONAL, i]) if has_curvature else share * steps[i]
    choose_steps(x, given, run.has_relative_steps, steps)
    reading.align_axes(work, axes, steps, steps)
