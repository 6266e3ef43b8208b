"""A minimum at infinity: f falls towards 0 for as long as x keeps going."""

from .._kernels.check import RETRY
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.problem import Problem

# How much further to go, as multiples of the way so far. The first is short, since a finite
# minimum ends the look there. The last are far enough to show a decay like 1/x.
FURTHER = (0.1, 1.0, 10.0, 1e2, 1e4, 1e8, 1e12)


def runs_off(problem: Problem, point: Point) -> str | None:
    """The reason to stop, if f goes on falling towards 0 along the run's path.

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
    return f"f = {point.f:.3g} falls towards 0 as x goes on, so it may have no finite minimiser"
