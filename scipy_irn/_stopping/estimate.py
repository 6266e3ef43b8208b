"""The default rule where the Hessian is too dear to measure: a Krylov solve and a search."""

import math

import numpy as np

from .._curvature.balance import hides_decrease
from .._curvature.curvature import Curvature
from .._curvature.model import Model
from .._curvature.scales import rebalance
from .._curvature.step import Accuracy
from .._kernels.points import COARSEST
from .._kernels.vectors import sensitivity
from .._problem.endings import Finding, Status, Verdict
from .._problem.precision import AMPLIFIED_IN_STEPS
from .._problem.returns import quietly
from .._steps.rule import Iteration
from .._steps.search import descend
from .._steps.trial import Trial
from .messages import AT_MINIMUM, prediction
from .negligible import COURTESY_GTOL, estimated_tolerance
from .remedies import CURED, Remedies
from .saddles import is_partly_explored, short_search, way_down
from .spot_checks import bounds_bind, down_the_slope, follows_curvature

CONDITION = 1e6  # allowed for in what a truncated solve has not seen
MOST_FORCING = 0.1
HALVED = 0.5  # of max|g|, which the residual must reach whatever the preconditioner's norm says
# The products of each part: at least so many, and otherwise this share of the calls so far.
LEAST_SOLVE, SOLVE_SHARE = 4, 0.03
LEAST_PURSUIT, PURSUIT_SHARE = 16, 0.25
LEAST_SEARCH, SEARCH_SHARE, LONG_SEARCH = 2, 0.01, 20
RISING = 1.8  # what doubling a solve does to its decrease, while a soft mode is still to come
LENGTHENING = 0.25  # of the solve, between looks at whether it still rises
PURSUED = 10.0  # times the tolerance: the most that following a soft mode may turn up
LAGGING = 0.1  # of its steepest slope, which a variable that has converged is far below
MANY = 0.05  # of the variables
DISTRUST = 100.0  # times the tolerance: a gain after which the scales are checked again
LEVEL_GRADIENT, LEVEL_STEP = 1e-6, 1e-4  # of the first max|g|, and of the variables' sizes


class Estimate:
    """Estimates the decrease that is left, by a short Krylov solve."""

    _balanced_at = math.inf  # a value of f

    def __init__(self, curvature: Curvature, remedies: Remedies) -> None:
        self._curvature, self._problem, self._remedies = curvature, curvature.problem, remedies

    def tolerance(self, stalled: bool) -> float:
        """The largest decrease that is not worth making."""
        problem, precision, here = self._problem, self._problem.precision, self._problem.here
        floor = precision.floor(here, problem.metric)
        if precision.noise.errors is not None:  # the pairs do not show how a solve amplifies noise
            hidden = precision.hidden(here, problem.metric)
            floor = max(floor, min(AMPLIFIED_IN_STEPS * hidden, COARSEST * precision.spread(here)))
        return estimated_tolerance(problem, floor, stalled)

    def count_laggards(self, floor: float) -> int:
        """How many variables have a slope above this, and are nearly as steep as they ever were."""
        if (steepest := self._problem.steepest) is None:
            return 0
        with quietly():
            least = np.maximum(LAGGING * steepest, floor)
        return int(np.count_nonzero(np.abs(self._problem.here.projected) > least))

    def is_inconclusive(self, stalled: bool, most: float) -> bool:
        """Whether a solve of this many products finds no decrease, yet does not converge."""
        tolerance, model = self.tolerance(stalled), self._curvature.measured_model()
        predicted, is_definite = _solve(model, tolerance, most)
        is_noisy = self._problem.precision.noise.value > 0.0
        return predicted <= tolerance and (model.space.size >= most or is_noisy or not is_definite)

    def examine(self, stalled: bool) -> Verdict | Iteration | None:
        """A minimum, a way down, or None for "unknown"."""
        problem, here, tolerance = self._problem, self._problem.here, self.tolerance(stalled)
        model = self._curvature.measured_model()
        is_noisy = problem.precision.noise.errors is not None
        most = max(LEAST_SOLVE, (1.0 if stalled else SOLVE_SHARE) * problem.calls)
        predicted, is_definite = _solve(model, tolerance, most)
        if not predicted <= tolerance:
            return None
        if is_pursued := is_definite and not is_noisy and _is_rising(model, tolerance):
            tolerance *= PURSUED
            predicted, is_definite = self._pursue(model, tolerance)
        # Such a solve does not bound the decrease, so the run must first meet scipy's gtol.
        is_open = not is_definite or (is_pursued and _is_rising(model, tolerance))
        if not predicted <= tolerance or (
            is_open and not (stalled or is_noisy or here.g_max <= COURTESY_GTOL)
        ):
            return None
        source = f"The Hessian, as estimated from {model.space.size} products,"
        message = f"{AT_MINIMUM} {prediction(source, predicted, tolerance)}"
        if is_pursued or self.count_laggards(0.0) > MANY * problem.n:
            message += " But a soft mode may hide more, which a preconditioner would show."
        if not is_definite:
            way = way_down(problem, *model.space.least_direction(), tolerance)
            if way or not self._is_level(tolerance):
                return way
        found = self._tested(self._search_size(model), tolerance, stalled)
        if found is True:
            return (
                None if self._has_unseen_variables(tolerance) else Verdict(Status.SUCCESS, message)
            )
        return found or None

    def _tested(self, products: int, tolerance: float, stalled: bool) -> Verdict | Iteration | bool:
        """True, if neither negative curvature nor f itself contradicts the estimate."""
        problem, treat = self._problem, self._remedies.treat
        search = short_search(self._curvature, products)
        if search and search.direction is not None:
            if way := way_down(problem, search.direction, search.least, tolerance):
                return way
        if search and not follows_curvature(
            problem, search.first, search.first_curvature, tolerance
        ):
            if treat(Finding.ANY, tolerance, search.first) & CURED:
                return self.examine(stalled) or False
        elif problem.bounded and not bounds_bind(problem, problem.metric):
            treat(Finding.WRONG_GRADIENT, tolerance)
        if (step := down_the_slope(problem, tolerance)) is not None:
            return descend(problem, step, Trial(problem, step)) or False
        return True

    def _pursue(self, model: Model, tolerance: float) -> tuple[float, bool]:
        """Lengthen the solve until its decrease levels off, matters or costs too much."""
        most = max(LEAST_PURSUIT, PURSUIT_SHARE * self._problem.calls)
        while True:
            size = model.space.size
            limit = min(most, size + max(2, int(LENGTHENING * size)))
            predicted, is_definite = model.predict(Accuracy(0.0, ceiling=tolerance, limit=limit))
            goes_on = is_definite and predicted <= tolerance and _is_rising(model, tolerance)
            if model.space.size == size or not goes_on:
                return predicted, is_definite

    def _has_unseen_variables(self, tolerance: float) -> bool:
        """Whether their units hid some variables from the solve."""
        curvature, problem = self._curvature, self._problem
        metric, here = self._problem.metric, self._problem.here
        if not metric.learned or here.g_max == 0.0:
            return False
        if self._balanced_at - here.f <= DISTRUST * tolerance:
            return False
        product = curvature.hessians.counted(here)
        if not hides_decrease(product, metric.diagonal, here.projected, tolerance):
            return False
        self._balanced_at = here.f
        rebalance(curvature, np.sqrt(metric.diagonal) * math.sqrt(problem.precision.spread(here)))
        return True

    def _is_level(self, tolerance: float) -> bool:
        """With no positive curvature to bound the decrease, the slope itself must be negligible."""
        problem, here = self._problem, self._problem.here
        slope = sensitivity(here.projected, problem.metric.sizes(here.x))
        return here.g_max <= LEVEL_GRADIENT * problem.first_g_max or LEVEL_STEP * slope <= tolerance

    def _search_size(self, model: Model) -> int:
        """The most products for the search for negative curvature."""
        problem = self._problem
        if (
            model.matrix
            or problem.here.f >= problem.precision.first_value
            or is_partly_explored(problem)
        ):
            return LONG_SEARCH
        return int(min(LONG_SEARCH, max(LEAST_SEARCH, SEARCH_SHARE * problem.calls)))


def _solve(model: Model, tolerance: float, most: float) -> tuple[float, bool]:
    """Solve only as far as it takes to tell whether the decrease is over the tolerance."""
    predicted, is_definite = model.predict(Accuracy(limit=1))
    if not (is_definite and 0.0 < predicted <= tolerance):
        return predicted, is_definite
    forcing = min(MOST_FORCING, math.sqrt(tolerance / predicted / CONDITION))
    accuracy = Accuracy(forcing, ceiling=tolerance, limit=most)
    model.predict(accuracy)
    # That test is in the preconditioner's norm, and a skewed one can hide part of g.
    return model.predict(accuracy._replace(step_share=0.0, enough=HALVED * model.point.g_max))


def _is_rising(model: Model, tolerance: float) -> bool:
    """Whether the second half of the solve gained nearly as much as the first, and may matter."""
    size = model.space.size
    found = model.decrease_at(size)
    if size < LEAST_SOLVE or not CONDITION * found > tolerance or model.is_solved:
        return False
    return found > RISING * model.decrease_at((size + 1) // 2)
