"""A minimum at infinity: f goes on falling, ever more slowly, for as long as x keeps going."""

import numpy as np

from ..._kernels.jit import Array
from ..._problem.degeneracy import Degeneracy
from ..._problem.endings import Status, Verdict
from ..._problem.returns import quietly
from ..kernels.check import RETRY
from ..kernels.precision import slight_gain
from ..kernels.trial import LONG
from ..problem.point import Point
from ..problem.problem import Problem

# How much further to go, as multiples of the way so far. The first is short, since a finite
# minimum ends the search there. The last are far enough to show a decay like 1/x.
FURTHER = (0.1, 1.0, 10.0, 1e2, 1e4, 1e8, 1e12)
REGULAR = 0.03  # of its size: more than a variable has to go, once f nears a finite minimum


def runs_off(problem: Problem, point: Point) -> Verdict | None:
    """A success, if f goes on falling towards 0 along the run's path.

    Separable data in a classifier do this. So does a huge f(x0), but only for a while.
    """
    before = problem.state.run_off_f = point.f
    for multiple in FURTHER:
        with quietly():
            step = multiple * (point.x - problem.x0)
        f = problem.functions.value(problem.nearby(point, step))
        if not 0.0 <= f < before:
            return None
        if (before := f) == 0.0:
            break
    if before > RETRY * point.f:
        return None
    way, numbers = (point.x - problem.x0)[None], f"It has fallen to {point.f:.3g}"
    message = f"{numbers} and tends to 0, so it may have no finite minimiser."
    return Verdict(Status.SUCCESS, message, Degeneracy(way, way, problem.metric.sizes(point.x)))


def drift(problem: Problem, sizes: Array) -> Array:
    """Any long way that x has gone on, from x0 and from 0, since f levelled off. It is a row."""
    here = problem.here
    way = problem.trail.drift(here.x, here.f + slight_gain(problem.state, here))
    with quietly():
        for whole in (here.x - problem.x0, here.x):
            way *= way * np.sign(whole) > np.maximum(LONG * np.abs(whole), REGULAR * sizes)
    return way[None][: int(way.any())]
