"""The default rule where the Hessian is too dear to measure: a Krylov solve and a probe."""

import math

import numpy as np

from .._kernels import estimate
from .._kernels.precision import COARSEST
from .._kernels.vectors import sensitivity
from .._kernels.verdict import (
    COURTESY_GTOL,
    Evidence,
    is_minimum,
    negligible,
)
from .._problem.endings import BadPreconditioner
from .._problem.point import Point
from .._problem.precision import AMPLIFIED_IN_STEPS
from .._steps.rule import Iteration
from .._steps.search import descend
from .._subproblem.balance import hides_decrease
from .._subproblem.model import Model
from .._subproblem.probe import least_direction
from .._subproblem.scales import rebalance
from .._subproblem.step import Accuracy
from .auditor import Auditor
from .saddles import Saddles
from .spot_checks import bounds_bind, f_agrees, look_downhill

CONDITION = 1e6  # allowed for in what a truncated solve has not seen
MOST_FORCING = 0.1
HALVED = 0.5  # of max|g|, which the residual must reach whatever the preconditioner's norm says
# The products of each part: at least so many, and otherwise this share of the calls so far.
LEAST_SOLVE, SOLVE_SHARE = 4, 0.03
LEAST_PURSUIT, PURSUIT_SHARE = 16, 0.25
LEAST_PROBE, PROBE_SHARE, LONG_PROBE = 2, 0.01, 20
RISING = 1.8  # what doubling a solve does to its decrease, while a soft mode is still to come
LENGTHENING = 0.25  # of the solve, between looks at whether it still rises
PURSUED = 10.0  # times the bar: the most that following a soft mode may turn up
MANY = 0.05  # of the variables
DISTRUST = 100.0  # times the bar: our own metric's promise, if another norm hides variables
LEVEL_GRADIENT, LEVEL_STEP = 1e-6, 1e-4  # of the first max|g|, and of the variables' sizes


class Estimated:
    """Estimates the decrease that is left, by a short Krylov solve.

    Each examination gives the reason to stop, a step to take, or None to carry on.
    """

    def __init__(self, model: Model, saddles: Saddles, auditor: Auditor) -> None:
        self._model, self._problem = model, model.problem
        self._saddles, self._auditor = saddles, auditor
        self._balanced_at = math.inf  # a value of f

    def negligible(self, point: Point, stalled: bool) -> float:
        """The largest decrease that is not worth making."""
        return negligible(self._evidence(point, math.inf, stalled))

    def examine(self, point: Point, stalled: bool) -> str | Iteration | None:
        problem, bar = self._problem, self.negligible(point, stalled)
        scaled = not self._model.preconditioning.is_refused
        if stalled and (downhill := look_downhill(problem, point, bar, scaled)) is not True:
            return None if downhill is False else descend(problem, downhill)
        model = self._model
        model.open_measured()
        left, definite = self._solve(model, bar, 1.0 if stalled else SOLVE_SHARE)
        if not is_minimum(self._evidence(point, left, stalled)):
            return None
        noisy = problem.precision.is_drowned(point)
        if pursued := definite and not noisy and _is_rising(model, bar):
            bar *= PURSUED
            left, definite = self._pursue(model, bar)
        rising = pursued and definite and _is_rising(model, bar)
        # Such a solve does not bound the decrease, so the run must first meet scipy's gtol.
        unbounded = (rising or not definite) and not (
            stalled or noisy or point.g_max <= COURTESY_GTOL
        )
        if unbounded or not left <= bar:
            return None
        reason = (
            f"the decrease left, estimated from {model.size} products, is {left:.3g} <= {bar:.3g}"
        )
        if pursued or estimate.count_laggards(problem.work, 0.0) > MANY * problem.n:
            reason += "; a soft mode may hide more, which a preconditioner would show"
        if not definite:
            way = self._saddles.descend(point, *least_direction(model.space), bar)
            if way or not self._is_level(point, bar):
                return way
        probe = self._saddles.glance(point, self._probe_size(point, model))
        if probe and probe.direction is not None:
            if way := self._saddles.descend(point, probe.direction, probe.least, bar):
                return way
        if probe and not f_agrees(problem, point, probe, bar):
            if self._auditor.raise_noise(point) or self._auditor.doubt_hessian(point, probe.first):
                return self.examine(point, stalled)
            self._auditor.check_gradient(point, bar)
        elif problem.bounded and not bounds_bind(problem, problem.metric):
            self._auditor.check_gradient(point, bar)
        return None if self._has_unseen_variables(point, bar) else reason

    def _evidence(self, point: Point, left: float, stalled: bool) -> Evidence:
        return estimate.evidence(self._problem.state, point, self.floor(point), left, stalled)

    def floor(self, point: Point) -> float:
        """The least decrease that f and g can show."""
        problem, precision = self._problem, self._problem.precision
        floor = precision.noise_floor(point, problem.metric)
        # The pairs do not show how much a solve amplifies noise.
        if precision.has_noisy_gradient and precision.is_drowned(point):
            hidden = precision.hidden(point, problem.metric)
            floor = max(floor, min(AMPLIFIED_IN_STEPS * hidden, COARSEST * precision.spread(point)))
        return floor

    def _solve(self, model: Model, bar: float, share: float) -> tuple[float, bool]:
        """Solve only as far as it takes to tell whether the decrease is over the bar."""
        left, definite = model.promise(Accuracy(limit=1))
        if not (definite and 0.0 < left <= bar):
            return left, definite
        forcing = min(MOST_FORCING, math.sqrt(bar / left / CONDITION))
        limit = max(LEAST_SOLVE, share * self._problem.calls)
        accuracy = Accuracy(forcing, ceiling=bar, limit=limit)
        model.promise(accuracy)
        # That test is in the preconditioner's norm, and a skewed one can hide part of g.
        return model.promise(accuracy._replace(step_share=0.0, enough=HALVED * model.point.g_max))

    def _pursue(self, model: Model, bar: float) -> tuple[float, bool]:
        """Lengthen the solve until its decrease levels off, passes the bar or costs too much."""
        most = max(LEAST_PURSUIT, PURSUIT_SHARE * self._problem.calls)
        while True:
            size = model.size
            longer = Accuracy(
                0.0, ceiling=bar, limit=min(most, size + max(2, int(LENGTHENING * size)))
            )
            left, definite = model.promise(longer)
            if model.size == size or not (definite and left <= bar and _is_rising(model, bar)):
                return left, definite

    def _has_unseen_variables(self, point: Point, bar: float) -> bool:
        """Whether units, or a norm that is not the metric's, hid some variables from the solve."""
        model, problem, metric = self._model, self._problem, self._problem.metric
        if not metric.learned or point.g_max == 0.0:
            return False
        if model.preconditioning.current is not model.preconditioning.fallback:
            if problem.promise() > DISTRUST * bar:
                raise BadPreconditioner
        if self._balanced_at - point.f <= DISTRUST * bar:
            return False
        if not hides_decrease(model.hessians.counted(point), metric.diagonal, point.projected, bar):
            return False
        self._balanced_at = point.f
        rebalance(
            model, point, np.sqrt(metric.diagonal) * math.sqrt(problem.precision.spread(point))
        )
        return True

    def _is_level(self, point: Point, bar: float) -> bool:
        """With no positive curvature to bound the decrease, the slope itself must be negligible."""
        slope = sensitivity(point.projected, self._problem.metric.sizes(point.x))
        small = point.g_max <= LEVEL_GRADIENT * self._problem.state.first_g_max
        return small or LEVEL_STEP * slope <= bar

    def _probe_size(self, point: Point, model: Model) -> int:
        if model.size >= model.face_size:
            return 1  # the solve has seen every direction
        if point.f >= self._problem.state.first_value or model.space.matrix:
            return LONG_PROBE
        return int(min(LONG_PROBE, max(LEAST_PROBE, PROBE_SHARE * self._problem.calls)))


def _is_rising(model: Model, bar: float) -> bool:
    """Whether the second half of the solve gained nearly as much as the first, and may matter."""
    found = model.decrease_at(model.size)
    if model.size < LEAST_SOLVE or not CONDITION * found > bar or model.is_solved:
        return False
    return found > RISING * model.decrease_at((model.size + 1) // 2)
