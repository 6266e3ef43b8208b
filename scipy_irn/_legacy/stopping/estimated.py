"""The default rule where the Hessian is too dear to measure: a Krylov solve and a probe."""

import math

import numpy as np

from ..._curvature.balance import hides_decrease
from ..._curvature.step import Accuracy
from ..._problem.endings import BadPreconditioner, Finding, Status, Verdict
from ..._stopping.messages import AT_MINIMUM, prediction
from ..kernels import estimate
from ..kernels.precision import COARSEST
from ..kernels.vectors import sensitivity
from ..kernels.verdict import COURTESY_GTOL, Evidence, is_minimum, negligible
from ..problem.point import Point
from ..problem.precision import AMPLIFIED_IN_STEPS
from ..steps.rule import Iteration
from ..subproblem.model import Model
from ..subproblem.probe import least_direction
from ..subproblem.scales import rebalance
from .found import CURED, Treat
from .saddles import Saddles
from .spot_checks import bounds_bind, f_agrees

CONDITION = 1e6  # allowed for in what a truncated solve has not seen
MOST_FORCING = 0.1
HALVED = 0.5  # of max|g|, which the residual must reach whatever the preconditioner's norm says
# The products of each part: at least so many, and otherwise this share of the calls so far.
LEAST_SOLVE, SOLVE_SHARE = 4, 0.03
LEAST_PURSUIT, PURSUIT_SHARE = 16, 0.25
LEAST_PROBE, PROBE_SHARE, LONG_PROBE = 2, 0.01, 20
RISING = 1.8  # what doubling a solve does to its decrease, while a soft mode is still to come
LENGTHENING = 0.25  # of the solve, between looks at whether it still rises
PURSUED = 10.0  # times the tolerance: the most that following a soft mode may turn up
MANY = 0.05  # of the variables
DISTRUST = 100.0  # times the tolerance: our metric's prediction, if another norm hides variables
LEVEL_GRADIENT, LEVEL_STEP = 1e-6, 1e-4  # of the first max|g|, and of the variables' sizes


class Estimated:
    """Estimates the remaining decrease, by a short Krylov solve.

    Each examination gives a success, a step to take, or None to carry on.
    """

    def __init__(self, model: Model, saddles: Saddles, treat: Treat) -> None:
        self._model, self._problem = model, model.problem
        self._saddles, self._treat = saddles, treat
        self._balanced_at = math.inf  # a value of f

    def negligible(self, point: Point, stalled: bool) -> float:
        """The largest decrease that is not worth making."""
        return negligible(self._evidence(point, math.inf, stalled))

    def is_inconclusive(self, point: Point, stalled: bool, most: float) -> bool:
        """Whether a solve of this many products finds no decrease, yet does not converge."""
        model, tolerance = self._model, self.negligible(point, stalled)
        model.open_measured()
        predicted, definite = self._solve(model, tolerance, most)
        is_noisy = self._problem.precision.noise.value > 0.0
        return predicted <= tolerance and (model.size >= most or is_noisy or not definite)

    def examine(self, point: Point, stalled: bool) -> Verdict | Iteration | None:
        problem, tolerance = self._problem, self.negligible(point, stalled)
        model = self._model
        model.open_measured()
        most = max(LEAST_SOLVE, (1.0 if stalled else SOLVE_SHARE) * problem.calls)
        predicted, definite = self._solve(model, tolerance, most)
        if not is_minimum(self._evidence(point, predicted, stalled)):
            return None
        noisy = problem.precision.has_noisy_gradient
        if pursued := definite and not noisy and _is_rising(model, tolerance):
            tolerance *= PURSUED
            predicted, definite = self._pursue(model, tolerance)
        rising = pursued and definite and _is_rising(model, tolerance)
        # Such a solve does not bound the decrease, so the run must first meet scipy's gtol.
        unbounded = (rising or not definite) and not (
            stalled or noisy or point.g_max <= COURTESY_GTOL
        )
        if unbounded or not predicted <= tolerance:
            return None
        source = f"The Hessian, as estimated from {model.size} products,"
        message = f"{AT_MINIMUM} {prediction(source, predicted, tolerance)}"
        if pursued or estimate.count_laggards(problem.work, 0.0) > MANY * problem.n:
            message += " But a soft mode may hide more, which a preconditioner would show."
        if not definite:
            way = self._saddles.descend(point, *least_direction(model.space), tolerance)
            if way or not self._is_level(point, tolerance):
                return way
        probe = self._saddles.short_search(point, self._probe_size(point, model))
        if probe and probe.direction is not None:
            if way := self._saddles.descend(point, probe.direction, probe.least, tolerance):
                return way
        if probe and not f_agrees(problem, point, probe, tolerance):
            if self._treat(point, Finding.ANY, tolerance, probe.first) & CURED:
                return self.examine(point, stalled)
        elif problem.bounded and not bounds_bind(problem, problem.metric):
            self._treat(point, Finding.WRONG_GRADIENT, tolerance)
        is_blind = self._has_unseen_variables(point, tolerance)
        return None if is_blind else Verdict(Status.SUCCESS, message)

    def _evidence(self, point: Point, predicted: float, stalled: bool) -> Evidence:
        return estimate.evidence(self._problem.state, point, self.floor(point), predicted, stalled)

    def floor(self, point: Point) -> float:
        """The least decrease that f and g can show."""
        problem, precision = self._problem, self._problem.precision
        floor = precision.noise_floor(point, problem.metric)
        # The pairs do not show how much a solve amplifies noise.
        if precision.has_noisy_gradient:
            hidden = precision.hidden(point, problem.metric)
            floor = max(floor, min(AMPLIFIED_IN_STEPS * hidden, COARSEST * precision.spread(point)))
        return floor

    def _solve(self, model: Model, tolerance: float, most: float) -> tuple[float, bool]:
        """Solve only as far as it takes to tell whether the decrease is over the tolerance."""
        predicted, definite = model.predict(Accuracy(limit=1))
        if not (definite and 0.0 < predicted <= tolerance):
            return predicted, definite
        forcing = min(MOST_FORCING, math.sqrt(tolerance / predicted / CONDITION))
        accuracy = Accuracy(forcing, ceiling=tolerance, limit=most)
        model.predict(accuracy)
        # That test is in the preconditioner's norm, and a skewed one can hide part of g.
        return model.predict(accuracy._replace(step_share=0.0, enough=HALVED * model.point.g_max))

    def _pursue(self, model: Model, tolerance: float) -> tuple[float, bool]:
        """Lengthen the solve until its decrease levels off, matters or costs too much."""
        most = max(LEAST_PURSUIT, PURSUIT_SHARE * self._problem.calls)
        while True:
            size = model.size
            longer = Accuracy(
                0.0, ceiling=tolerance, limit=min(most, size + max(2, int(LENGTHENING * size)))
            )
            predicted, definite = model.predict(longer)
            if model.size == size or not (
                definite and predicted <= tolerance and _is_rising(model, tolerance)
            ):
                return predicted, definite

    def _has_unseen_variables(self, point: Point, tolerance: float) -> bool:
        """Whether units, or a norm that is not the metric's, hid some variables from the solve."""
        model, problem, metric = self._model, self._problem, self._problem.metric
        if not metric.learned or point.g_max == 0.0:
            return False
        if model.preconditioning.current is not model.preconditioning.fallback:
            if problem.predict() > DISTRUST * tolerance:
                raise BadPreconditioner
        if self._balanced_at - point.f <= DISTRUST * tolerance:
            return False
        if not hides_decrease(
            model.hessians.counted(point), metric.diagonal, point.projected, tolerance
        ):
            return False
        self._balanced_at = point.f
        rebalance(
            model, point, np.sqrt(metric.diagonal) * math.sqrt(problem.precision.spread(point))
        )
        return True

    def _is_level(self, point: Point, tolerance: float) -> bool:
        """With no positive curvature to bound the decrease, the slope itself must be negligible."""
        slope = sensitivity(point.projected, self._problem.metric.sizes(point.x))
        small = point.g_max <= LEVEL_GRADIENT * self._problem.state.first_g_max
        return small or LEVEL_STEP * slope <= tolerance

    def _probe_size(self, point: Point, model: Model) -> int:
        if model.size >= model.face_size:
            return 1  # the solve has seen every direction
        if point.f >= self._problem.state.first_value or model.space.matrix:
            return LONG_PROBE
        return int(min(LONG_PROBE, max(LEAST_PROBE, PROBE_SHARE * self._problem.calls)))


def _is_rising(model: Model, tolerance: float) -> bool:
    """Whether the second half of the solve gained nearly as much as the first, and may matter."""
    found = model.decrease_at(model.size)
    if model.size < LEAST_SOLVE or not CONDITION * found > tolerance or model.is_solved:
        return False
    return found > RISING * model.decrease_at((model.size + 1) // 2)
