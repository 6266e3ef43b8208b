"""Single values of f that test what the derivatives claim, before a success rests on them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._kernels.jit import Array
from .._kernels.points import moved
from .._kernels.vectors import dot, largest_ratio
from .._problem.constrained import Constrained
from .._problem.metric import Metric
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.slopes import Scales
from .hessian import Hessian
from .negligible import SHOWING

AGREEMENT = 0.05  # between f's rise and the model's, as a share of one direction's
LEAST_WEIGHT, WEIGHT_RANGE, GOLDEN = 0.6, 0.3, 0.6180339887  # of the directions in a mixture
INWARD = 1e-6  # of the variables' sizes, for the value that checks the bounds
SLOPE_ERROR = 0.1  # the share of such a change under constraints that curvature may explain
LEAST_SLOPE = 1e-3  # in the scales: a slope counts as this, to leave room for curvature
SHORTEST, LONGEST = 1e-9, 1e-2  # steps along one direction, as shares of the variables' sizes
LEEWAY, LEAST_RISE = 0.5, 0.25  # of the rise along it
DIP_ALLOWED = 1e3  # times the tolerance
MATTERS = 4.0  # times the tolerance: the gain that the slope promises, in the test of the slope


class Sample(NamedTuple):
    """How f changed over one step from the run's point."""

    step: Array  # as made, after clipping and rounding
    change: float  # inf if f is not finite there


def sample(problem: Problem, step: Array) -> Sample:
    here, metric = problem.here, problem.metric
    share = 1.0 if metric.max_step is None else metric.permitted(step)
    x, _, _, length = moved(here.x, here.g, step, share, *problem.box)
    with quietly():
        made = x - here.x
    change = problem.functions.value(x) - here.f if length or made.any() else 0.0
    problem.symptoms.has_met_minus_infinity |= change == -math.inf
    return Sample(made, change if math.isfinite(change) else math.inf)


def mixture(directions: Array) -> Array:
    """The weights differ, so no two errors cancel. None is 0 or 1, as at the points measured."""
    weights = LEAST_WEIGHT + WEIGHT_RANGE * (GOLDEN * np.arange(1, len(directions) + 1) % 1.0)
    weights[1::3] *= -1.0
    return weights @ directions


def follows_hessian(problem: Problem, hessian: Hessian) -> bool:
    """Whether f changes as predicted along a mixture of the curved directions.

    That tests the gradient too: a slope that could hide a gain that matters would show.
    """
    if not (count := len(hessian.curved)):
        return True
    here, frame, precision = problem.here, hessian.frame, problem.precision
    with quietly():
        # The softest direction is the most suspect, and must not cancel out of the mixture.
        turn = lapack.dgesdd(hessian.curved / hessian.reach, full_matrices=False)[0]
        step = math.sqrt(2.0 * hessian.rise) * mixture(turn.T @ hessian.curved)
        if problem.bounded:  # take the side that the box distorts less
            wanted, sides = frame.curvature(step), (step, -step)
            made = [moved(here.x, here.g, side, 1.0, *problem.box)[0] - here.x for side in sides]
            step = sides[int(np.argmin([abs(frame.curvature(each) - wanted) for each in made]))]
    step, change = sample(problem, step)
    with quietly():
        image, root, error = frame.root @ step, math.sqrt(count), here.error
        rise, predicted = change - float(here.g @ step), 0.5 * float(image @ image)
    if precision.noise.errors is not None:
        error += 0.5 * precision.slope_noise(step)
    return abs(rise - predicted) <= AGREEMENT * max(hessian.rise, predicted / root) + root * error


def bounds_bind(problem: Problem, metric: Metric) -> bool:
    """Whether f rises as the variables held at their bounds move inside, as g says it does."""
    here = problem.here
    step = INWARD * metric.sizes(here.x) * np.sign(here.g - here.projected)
    return not sample(problem, step).change < -here.error


def slopes_agree(
    problem: Constrained, scales: Scales, errors: Array, sides: Array, inward: Array
) -> bool:
    """The same under constraints: f and the held rows must change as their slopes say."""
    point, (widths, sizes, f_scale) = problem.here, scales
    if not (size := largest_ratio(inward, widths)):
        return True
    if (near := problem.beside(point, INWARD / size * inward)) is None:
        return True
    step = near.x - point.x
    errors = np.abs(near.rows - point.rows - point.jacobian @ step) - errors
    is_wrong = errors > SLOPE_ERROR * INWARD * max(1.0 / size, LEAST_SLOPE) * sizes
    slope = float(point.g @ step)
    allowed = SLOPE_ERROR * max(abs(slope), LEAST_SLOPE * INWARD * f_scale) + point.error
    return abs(near.f - point.f - slope) <= allowed and not (is_wrong * sides[: sizes.size]).any()


def down_the_slope(problem: Problem, tolerance: float) -> Array | None:
    """A step along the scaled, projected gradient that gains over the tolerance, if f has one.

    It is as long as the slope needs to promise a gain that matters. No curvature comes into this,
    so none that is 0, unseen or wrong can excuse a slope.
    """
    here, metric = problem.here, problem.metric
    with quietly():
        way = here.projected / here.g_max * (metric.diagonal if metric.learned else 1.0)
        step = way * np.divide(-MATTERS * tolerance, dot(way, here.projected))
    if not largest_ratio(step, metric.reach(here.x)) <= 1.0 or not np.isfinite(step).all():
        return None
    step, change = sample(problem, step)
    return step if change < -0.5 * MATTERS * tolerance else None


def follows_curvature(problem: Problem, v: Array, curvature: float, tolerance: float) -> bool:
    """Whether f changes along v as the gradient and this curvature predict."""
    if not curvature > 0.0:
        return False
    here = problem.here
    size = 1.0 / largest_ratio(v, problem.metric.sizes(here.x))
    step = min(
        max(math.sqrt(2.0 * SHOWING * tolerance / curvature), SHORTEST * size), LONGEST * size
    )
    step *= problem.metric.permitted(v, step)
    rise, slope = 0.5 * step * step * curvature, step * dot(here.g, v)
    ahead = sample(problem, step * v).change
    if abs(ahead - slope - rise) <= LEEWAY * rise + here.error:
        return True
    # At a singular minimum f rises faster than the model says, but its parabola dips no lower.
    behind = sample(problem, -step * v).change
    if not min(ahead, behind) >= LEAST_RISE * rise > 0.0:
        return False
    dip = (ahead - behind) / (8.0 * (ahead + behind)) * (ahead - behind)
    return dip <= DIP_ALLOWED * tolerance
