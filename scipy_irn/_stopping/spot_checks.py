"""Values of f that test what the derivatives claim, before a success rests on them."""

import math

from .._kernels import check
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest_ratio
from .._problem.differences import quietly
from .._problem.metric import Metric
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblem.probe import Probe

SHORTEST, LONGEST = 1e-9, 1e-2  # steps, as shares of the variables' sizes
SHRINK, MOST_STEPS = 0.1, 16
SHOWING = 100.0  # times the bar: the rise that a check aims at
LEEWAY, LEAST_RISE = 0.5, 0.25  # of that rise
DIP_ALLOWED = 1e3  # times the bar


def look_downhill(problem: Problem, point: Point, bar: float, scaled: bool) -> Array | bool:
    """A step against the gradient that gains more than the bar; else whether f is finite there."""
    with quietly():
        downhill = point.projected * (problem.metric.diagonal if scaled else 1.0)
        downhill = downhill / (largest_ratio(downhill, problem.metric.sizes(point.x)) or 1.0)
    step, last, slope = LONGEST, 0.0, dot(point.g, downhill)
    for _ in range(MOST_STEPS):
        if step * slope <= bar / SHRINK:
            break
        last = problem.functions.value(problem.nearby(point, -step * downhill)) - point.f
        if last < -bar:
            return -step * downhill
        step *= SHRINK
    return math.isfinite(last)


def bounds_bind(problem: Problem, metric: Metric) -> bool:
    """Whether f rises as the variables held at their bounds move inside, as g says it does."""
    here, x = problem.here, check.inward_point(problem.work, metric.arrays)
    return x.size == 0 or check.bounds_bind(problem.state, here, problem.functions.value(x))


def f_agrees(problem: Problem, point: Point, probe: Probe, bar: float) -> bool:
    """Whether f itself, along the probe's random start, bears the derivatives out."""
    v, curvature = probe.first, probe.first_curvature
    if not curvature > 0.0:
        return False
    size = 1.0 / largest_ratio(v, problem.metric.sizes(point.x))
    step = min(max(math.sqrt(2.0 * SHOWING * bar / curvature), SHORTEST * size), LONGEST * size)
    step *= problem.metric.permitted(v, step)
    bend, slope = 0.5 * step * step * curvature, step * dot(point.g, v)
    ahead = problem.functions.value(problem.nearby(point, step * v)) - point.f
    if abs(ahead - slope - bend) <= LEEWAY * bend + problem.precision.rounding(point):
        return True
    # At a singular minimum f rises faster than the model says, but its parabola dips no lower.
    behind = problem.functions.value(problem.nearby(point, -step * v)) - point.f
    tilt, rise = ahead - behind, ahead + behind
    rises_both_ways = min(ahead, behind) >= LEAST_RISE * bend
    return rises_both_ways and tilt * tilt <= 8.0 * rise * DIP_ALLOWED * bar
