"""Values of f that test what the derivatives claim, before a success rests on them."""

import math

from ..kernels import check
from ..kernels.vectors import dot, largest_ratio
from ..kernels.verdict import SHOWING
from ..problem.metric import Metric
from ..problem.point import Point
from ..problem.problem import Problem
from ..subproblem.probe import Probe

SHORTEST, LONGEST = 1e-9, 1e-2  # steps, as shares of the variables' sizes
LEEWAY, LEAST_RISE = 0.5, 0.25  # of that rise
DIP_ALLOWED = 1e3  # times the tolerance


def bounds_bind(problem: Problem, metric: Metric) -> bool:
    """Whether f rises as the variables held at their bounds move inside, as g says it does."""
    here, x = problem.here, check.inward_point(problem.work, metric.arrays)
    return x.size == 0 or check.bounds_bind(problem.state, here, problem.functions.value(x))


def f_agrees(problem: Problem, point: Point, probe: Probe, tolerance: float) -> bool:
    """Whether f changes along the probe's random start as the derivatives predict."""
    v, curvature = probe.first, probe.first_curvature
    if not curvature > 0.0:
        return False
    size = 1.0 / largest_ratio(v, problem.metric.sizes(point.x))
    step = min(
        max(math.sqrt(2.0 * SHOWING * tolerance / curvature), SHORTEST * size), LONGEST * size
    )
    step *= problem.metric.permitted(v, step)
    rise, slope = 0.5 * step * step * curvature, step * dot(point.g, v)
    ahead = problem.functions.value(problem.nearby(point, step * v)) - point.f
    if abs(ahead - slope - rise) <= LEEWAY * rise + problem.precision.rounding(point):
        return True
    # At a singular minimum f rises faster than the model says, but its parabola dips no lower.
    behind = problem.functions.value(problem.nearby(point, -step * v)) - point.f
    if not min(ahead, behind) >= LEAST_RISE * rise > 0.0:
        return False
    dip = (ahead - behind) / (8.0 * (ahead + behind)) * (ahead - behind)
    return dip <= DIP_ALLOWED * tolerance
