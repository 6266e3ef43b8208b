"""A minimum at infinity, where f falls ever more slowly for as long as x keeps going."""

import math

import numpy as np

from .._kernels.jit import Array
from .._problem.degeneracy import Degeneracy
from .._problem.endings import Status, Verdict
from .._problem.precision import LEVEL
from .._problem.problem import Problem
from .._problem.returns import quietly
from .negligible import COURTESY_GTOL, NEARLY_ZERO

SLOW = 1e-3  # a step that leaves less of f than this is closing in on a finite minimum
RETRY = 1e-4  # of f at the last search
# How much further to go, as multiples of the way so far. The first is short, since a finite
# minimum ends the search there. The last are far enough to show a decay like 1/x.
FURTHER = (0.1, 1.0, 10.0, 1e2, 1e4, 1e8, 1e12)
LONG, REGULAR = 0.1, 0.03  # of its way, and of its size: more than a variable has to go at the end


class RunOff:
    """Looks along the run's path, once f is near 0 and falls only slowly, as on separable data."""

    _searched_at = math.inf  # a value of f

    def success(self, problem: Problem, decrease: float) -> Verdict | None:
        """If f goes on falling towards 0. From a huge f(x0) it does so only for a while."""
        here = problem.here
        near = min(NEARLY_ZERO * problem.precision.total_decrease(here), RETRY * self._searched_at)
        if not (here.g_max <= COURTESY_GTOL and max(0.0, SLOW * decrease) < here.f <= near):
            return None
        before = self._searched_at = here.f
        way = here.x - problem.metric.x0
        for multiple in FURTHER:
            with quietly():
                step = multiple * way
            if not 0.0 <= (f := problem.functions.value(problem.nearby(here, step))) < before:
                return None
            if (before := f) == 0.0:
                break
        if before > RETRY * here.f:
            return None
        message = (
            f"It has fallen to {here.f:.3g} and tends to 0, so it may have no finite minimiser."
        )
        return Verdict(
            Status.SUCCESS, message, Degeneracy(way[None], way[None], problem.metric.sizes(here.x))
        )


def drift(problem: Problem, sizes: Array) -> Array:
    """Any long way that x has gone on, from x0 and from 0, since f levelled off. It is a row."""
    here, precision = problem.here, problem.precision
    level = here.f + max(LEVEL * precision.scale(here), here.error)
    with quietly():
        way = here.x - next((point for point in problem.path if point.f <= level), here).x
        for whole in (here.x - problem.metric.x0, here.x):
            way *= way * np.sign(whole) > np.maximum(LONG * np.abs(whole), REGULAR * sizes)
    return way[None][: int(way.any())]
