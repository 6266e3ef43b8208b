"""Each variable's scale, from how f changes along it. |x| is only the first guess."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.returns import quietly
from ..kernels import calibration as kernels
from ..kernels import scales, stencil
from ..kernels.points import replace_gradient
from ..kernels.precision import least_noise
from ..kernels.state import CENTRAL, DONE, START
from ..kernels.vectors import largest, move
from .point import Point
from .problem import Problem

SHOWING = 1e7  # times the noise: a change in f that rounding cannot make, even far from x
SHOWN = 0.1  # the share of that change which a real curvature must give


def calibrate_by_probes(problem: Problem) -> None:
    """Start the metric afresh at the run's point. This also improves a differenced gradient."""
    here, metric, found = problem.here, problem.metric, np.empty((scales.ROWS, problem.n))
    far, answered = stencil.new(problem.n, 1), START
    parts = metric.arrays, far, problem.axes, problem.probes, problem.given_steps, found
    while (answered := problem.run(scales.probe, *parts, answered=answered)) != DONE:
        if problem.noise_estimator.raise_noise(here, 0.0):
            answered = START
    _drop_idle(problem, here, found[scales.CURVATURES])
    _adopt(problem, here, found[scales.CURVATURES], found[scales.SIZES])
    if problem.state.scheme == CENTRAL:
        problem.find_gradient(here, here)
    else:
        replace_gradient(problem.work, metric.arrays, here.slot, found[scales.SLOPES], here.g_error)


def calibrate_from(problem: Problem, point: Point, diagonal: Array) -> None:
    """Start the metric afresh from the Hessian's diagonal."""
    with quietly():
        curvatures = np.fmax(np.abs(diagonal), point.g / (abs(point.f) or math.inf) * point.g)
    if problem.metric.is_dense:  # a call for each of many variables would be too dear
        _drop_idle(problem, point, curvatures)
    _adopt(problem, point, curvatures, problem.metric.sizes(point.x))
    problem.measure(point)


def _adopt(problem: Problem, point: Point, curvatures: Array, sizes: Array) -> None:
    kernels.scales(curvatures, abs(point.f), sizes)
    problem.metric.calibrate(curvatures, sizes)


def _drop_idle(problem: Problem, point: Point, curvatures: Array) -> None:
    """Set a doubtful curvature to 0, unless a longer step changes f about as much as it says.

    Rounding can pass for the curvature of a variable that f does not depend on. Its width would
    then be huge, and the run would wander along it until f overflowed.
    """
    size, accuracy = abs(point.f), problem.gradient_accuracy
    doubtful = kernels.doubtful(curvatures, size, point.x, point.g, accuracy).nonzero()[0].tolist()
    for j in doubtful:
        aim = min(SHOWING * least_noise(problem.state, point), kernels.GENTLE * size)
        step = np.zeros(problem.n)
        step[j] = math.sqrt(2.0 * aim) / math.sqrt(curvatures[j])
        if _is_idle(problem, point, step, aim):
            curvatures[j] = 0.0


def _is_idle(problem: Problem, point: Point, step: Array, aim: float) -> bool:
    """Whether f changes too little both ways, over a step that should change it by ``aim``."""
    is_idle, permitted, x = False, problem.metric.permitted(step), np.empty(problem.n)
    for scale in (permitted, -permitted):
        length = move(point.x, point.g, step, scale, *problem.box, x)[1]
        if 0.0 < length < math.inf:
            share, change = length / largest(step), abs(problem.functions.value(x) - point.f)
            if SHOWN * aim * share * share < change < math.inf:
                return False
            is_idle = True
    return is_idle
