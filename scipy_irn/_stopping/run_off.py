"""A minimum at infinity: f falls towards 0 for as long as x keeps going."""

import math

from .._kernels.records import Record, record
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Outcome
from .verdict import COURTESY_GTOL, ESTIMATED_ZERO

SLOW = 1e-3  # a step that leaves less of f than this is closing in on a finite minimum
RETRY = 1e-4  # of f at the last look
# How much further to go, as multiples of the way so far. The first is short, since a finite
# minimum ends the look there. The last are far enough to show a decay like 1/x.
FURTHER = (0.1, 1.0, 10.0, 1e2, 1e4, 1e8, 1e12)


@record
class RunOff(Record):
    """Notices that f tends to 0 as x grows without limit.

    Separable data in a classifier do this. So does a huge f(x0), but only for a while.
    """

    _problem: Problem
    _looked_at: float  # a value of f

    def __init__(self, problem: Problem) -> None:
        self._problem, self._looked_at = problem, math.inf

    def is_due(self, point: Point, last: Outcome) -> bool:
        """Whether f is near 0, with a small gradient, and falling only slowly."""
        near = min(ESTIMATED_ZERO * self._problem.precision.fall(point), RETRY * self._looked_at)
        slow = last.is_known and point.f > SLOW * last.decrease
        return point.g_max <= COURTESY_GTOL and 0.0 < point.f <= near and slow

    def examine(self, point: Point) -> str | None:
        """The reason to stop, if f goes on falling along the run's path."""
        problem = self._problem
        before = self._looked_at = point.f
        for multiple in FURTHER:
            with quietly():
                step = multiple * (point.x - problem.x0)
            f = problem.evaluate(problem.nearby(point, step)).f
            if not 0.0 <= f < before:
                return None
            if (before := f) == 0.0:
                break
        if before > RETRY * point.f:
            return None
        return f"f = {point.f:.3g} falls towards 0 as x goes on, so it may have no finite minimiser"
