"""Values of f that test what the derivatives claim, before a success rests on them."""

import math

import numpy as np

from .._kernels.vectors import dot, norm
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblem.probe import Probe


def f_turns_up(problem: Problem, point: Point, bar: float) -> bool:
    """Whether f stops falling along -g, as against falling on, or into a wall of NaN."""
    step = 1e-2 * norm(problem.sizes(point.x))
    last = 0.0
    for _ in range(16):
        if step * point.g_length <= 10.0 * bar:
            break
        with quietly():
            x = problem.box.clip(point.x - step * (point.projected / point.g_length))
        last = problem.evaluate(x).f - point.f
        if last < -bar:
            return False
        step *= 0.1
    return math.isfinite(last)


def bounds_bind(problem: Problem, point: Point) -> bool:
    """Whether f rises as the variables held at their bounds move inside, as g says it does."""
    x = problem.box.clip(
        point.x + 1e-6 * problem.sizes(point.x) * np.sign(point.g - point.projected)
    )
    return (x == point.x).all() or problem.evaluate(x).f >= point.f - problem.rounding(point)


def f_agrees(problem: Problem, point: Point, probe: Probe, bar: float) -> bool:
    """Whether f itself, along the probe's random start, bears the derivatives out."""
    v, curvature = probe.first, probe.first_curvature
    if not curvature > 0.0:
        return False
    size = norm(problem.sizes(point.x)) / norm(v)
    step = min(max(math.sqrt(200.0 * bar / curvature), 1e-9 * size), 1e-2 * size)
    bend, slope = 0.5 * step * step * curvature, step * dot(point.g, v)
    ahead = problem.evaluate(problem.box.clip(point.x + step * v)).f - point.f
    if abs(ahead - slope - bend) <= 0.5 * bend + problem.rounding(point):
        return True
    # At a singular minimum f rises faster than the model says, but its parabola dips no lower.
    behind = problem.evaluate(problem.box.clip(point.x - step * v)).f - point.f
    tilt, rise = ahead - behind, ahead + behind
    return min(ahead, behind) >= 0.25 * bend and tilt * tilt <= 8e3 * bar * rise
