"""Finding negative curvature where the Hessian is not measured, and leaving along it."""

import math
from typing import NamedTuple

import numpy as np

from .._curvature.curvature import Curvature
from .._curvature.lanczos import Lanczos
from .._curvature.preconditioner import euclidean
from .._kernels.jit import Array
from .._kernels.vectors import dot
from .._problem.endings import Halt, Status
from .._problem.noise import seeded_vector
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._steps.rule import Iteration
from .._steps.search import MOST_TRIALS, descend
from .._steps.trial import Trial
from .negligible import SHOWING

UNMOVED, EMPHASIS = 1e-5, 100.0  # of the longest way that a variable has come; its extra weight
TIED = 1e-11  # of that way; only a symmetry of f keeps two variables so close
EXACT_PRODUCTS = 1e-10  # their relative error
CLEARLY = 1e-6  # of ‖T‖, for negative curvature that ends the short search
SPENT = 1e-14  # of ‖T‖: a smaller coupling ends the space
FAINTEST = 0.1  # of the mean part of a random start along a direction; few have less
MISS_PROBABILITY = 0.01  # of the full search
FIRST_SHARE, FURTHEST = 1e-3, 1e8  # of a way down, at least and at most, over the variables' sizes
SHRINK, SUFFICIENT = 0.25, 0.1  # of that step; and of the predicted decrease


class Search(NamedTuple):
    """What Lanczos found from a random start. Curvatures are those of directions of unit M-norm."""

    least: float
    direction: Array | None  # of the least curvature, if that is clearly negative
    first: Array  # the random start
    first_curvature: float


def is_partly_explored(problem: Problem) -> bool:
    """Whether a symmetry may have kept the run in a subspace, where a saddle looks like a minimum.

    Some free variables have then not moved, or have moved as one.
    """
    x, is_free = problem.here.x, problem.free(problem.here) > 0.0
    with quietly():
        ways = np.sort(np.abs(x - problem.metric.x0)[is_free])
        least = TIED * ways.max(initial=0.0)
        return bool(ways.size and (ways[0] <= least or (np.diff(ways) <= least).any()))


def short_search(curvature: Curvature, most: int) -> Search | None:
    """At most this many preconditioned products. None if no variable is free.

    CG cannot reduce its residual along negative curvature. So the search ends once that residual
    is less than a random start would have along any one direction.
    """
    problem, metric = curvature.problem, curvature.problem.metric
    with quietly():  # look hardest along variables that never moved
        ways = np.abs(problem.here.x - metric.x0)
        start = np.where(ways <= UNMOVED * ways.max(), EMPHASIS, 1.0) * seeded_vector(problem.n)
        start /= 1.0 if metric.widths is None else metric.widths
    if (space := curvature.space_from(start, curvature.preconditioner)) is None:
        return None
    first, most = space.latest.copy(), min(most, int(problem.free(problem.here).sum()))
    enough = FAINTEST * space.coupling[0] / math.sqrt(problem.n)
    is_exact = curvature.hessians.source.is_exact
    accuracy = EXACT_PRODUCTS if is_exact else math.sqrt(problem.gradient_accuracy)
    while _grow(space) and space.size < most:
        if not space.is_definite:  # going on would only make copies of that direction, which cancel
            if space.least_ritz_pair()[0] < -max(accuracy, CLEARLY) * space.scale:
                break
        elif space.coupling[-1] * abs(space.progress[-1][1]) <= enough:
            break
    return _found(space, first, accuracy * space.scale)


def full_search(curvature: Curvature, tolerance: float) -> Search | None:
    """As many products as Kuczyński and Woźniakowski's bound asks, to find any below -tolerance."""
    problem = curvature.problem
    if (space := curvature.space_from(seeded_vector(problem.n), euclidean)) is None:
        return None
    first, n, due = space.latest.copy(), int(problem.free(problem.here).sum()), 8
    most = n if space.work.whole is not None else 4 * n  # n may then not be enough
    while _grow(space) and space.size < most:
        if space.size >= due:
            spread = space.scale / tolerance if tolerance > 0.0 else math.inf
            needed = 1 + 0.5 * math.log(25 * n / MISS_PROBABILITY**2) * math.sqrt(spread)
            if space.size >= needed or space.least_ritz_pair()[0] < -tolerance:
                break
            due = space.size * 3 // 2
    return _found(space, first, tolerance)


def _grow(space: Lanczos) -> bool:
    """Add a vector, and return whether there is another."""
    space.grow()
    return space.coupling[-1] > SPENT * (
        abs(space.diagonal[-1]) + space.coupling[-2] * (space.size > 1)
    )


def _found(space: Lanczos, first: Array, tolerance: float) -> Search:
    least, y = space.least_ritz_pair()
    return Search(least, space.expand(y) if least < -tolerance else None, first, space.diagonal[0])


def way_down(
    problem: Problem, direction: Array, curvature: float, tolerance: float
) -> Iteration | None:
    """A step along ±direction that lowers f by more than the tolerance, if there is one."""
    here, metric = problem.here, problem.metric
    slope, rise = dot(here.g, direction), max(0.0, -curvature)
    longest = metric.span(here.x) / (metric.length(direction) or math.inf)
    # The curvature may be noise, so start no further out than it takes to show.
    showing = math.sqrt(2.0 * SHOWING * tolerance / rise) if rise > 0.0 else math.inf
    first = min(max(showing, FIRST_SHARE * longest), (FURTHEST if rise else 1.0) * longest)
    downhill = -math.copysign(1.0, slope)
    for sign in (downhill, -downhill) if problem.bounded else (downhill,):
        for length in (first * SHRINK**j for j in range(MOST_TRIALS)):
            predicted = length * (0.5 * length * rise - sign * slope)
            if predicted <= tolerance:
                break
            with quietly():
                step = sign * length * direction
            if (trial := Trial(problem, step)).is_motionless:
                break
            if trial.decrease > max(tolerance, 0.0 if trial.clipped else SUFFICIENT * predicted):
                return descend(problem, step, trial)
    return None


class CurvatureTest:
    """The full search that ``curvature_tol`` asks for."""

    finding = ""  # for the message
    _searched: tuple[Array | None, float] = None, math.nan  # an x, and the least curvature there

    def __init__(self, curvature: Curvature, tolerance: float) -> None:
        self._curvature, self._tolerance = curvature, tolerance

    @property
    def least_curvature(self) -> float:
        """NaN if the search was not made at the run's point."""
        x, least = self._searched
        return least if x is self._curvature.problem.here.x else math.nan

    def way_down(self) -> Iteration | None:
        """None if the point passes. If it fails, and f does not fall either, the run halts."""
        problem, found = self._curvature.problem, full_search(self._curvature, self._tolerance)
        self._searched = problem.here.x, (least := found.least if found else math.inf)
        limit = f"-curvature_tol = {-self._tolerance:.3g}"
        if found is None or found.direction is None:
            self.finding = f" The least curvature = {least:.3g} >= {limit}."
            return None
        if way := way_down(problem, found.direction, least, problem.here.error):
            return way
        raise Halt(
            Status.STALLED,
            "Least curvature is negative, but f does not fall measurably along it. It is "
            f"{least:.3g} < {limit}. Raise `curvature_tol`, or run scipy_irn.check_derivatives.",
        )
