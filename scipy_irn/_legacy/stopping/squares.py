"""The test for success on residuals. Where it is sound, their Jacobian stands for the Hessian."""

import math
from typing import NamedTuple

import numpy as np

from ..._curvature.step import Accuracy
from ..._kernels.jit import Array
from ..._problem.endings import Status, Verdict
from ..._problem.returns import quietly
from ..._problem.sparsity import mixed
from ..._stopping.messages import AT_MINIMUM, SHORT_STEP, SMALL_GAIN, prediction
from ..curvature.gauss_newton import GaussNewton, Linearisation, columns_of
from ..kernels.precision import LIKELY_ROUNDINGS
from ..kernels.squares import NORM, decrease_along
from ..kernels.vectors import largest_ratio, norm, share_of_way
from ..kernels.verdict import (
    ESTIMATED_SHARE,
    MEASURED_SHARE,
    MEASURED_ZERO,
    SETTLED,
    SETTLED_REGULAR,
    SHOWING,
    VANISHING,
)
from ..problem.point import Point
from ..steps.marquardt import Marquardt
from ..steps.rule import Iteration
from ..subproblem.model import Model
from .default_rule import DefaultRule
from .found import GO_ON, MINIMUM, Found

LEEWAY = 4.0  # the factor by which f's rise may differ from the model's
HIDDEN_ERRORS = 4.0  # times the decrease that the Jacobian's errors predict on average
NEAR = 1e-2  # of f; after a smaller gain, a large problem is tested
TESTING = 1e-4  # of the gradient: what that test's solve may leave
PLUNGE, DEEPEST = 1e-4, 1e-120  # of the last gain; and of the total, where that no longer counts
MODEL, VANISHED = "The Gauss-Newton model", "Converged: the residuals have vanished."
BY_GTOL, BY_FTOL, BY_XTOL, BY_BOTH = 1, 2, 3, 4  # scipy's statuses


class Limits(NamedTuple):
    """The caller's tolerances, each with scipy's meaning. 0 is off."""

    ftol: float = 0.0
    xtol: float = 0.0
    gtol: float = 0.0
    by_cosines: bool = False  # MINPACK's gtol bounds the angles between r and J's columns
    share: float = 0.0  # of f, that the default rule may leave to the caller's last step


class BySquares:
    """Ends a run by the caller's tolerances, or else by the default rule.

    A regular Gauss-Newton model that f confirms gives that rule its evidence, for one call.
    Otherwise ``general`` gathers it, as for any function. With tolerances, the rule ends only
    a run that can gain no more.
    """

    reason = BY_FTOL
    last_step: Array | None = None  # of the model that gave a success
    _verdict: Verdict | None = None
    _defers = False  # to the general rule, for good

    def __init__(
        self,
        model: Model,
        source: GaussNewton,
        steps: Marquardt | None,
        general: DefaultRule,
        limits: Limits,
    ) -> None:
        self._model, self._problem, self._source = model, model.problem, source
        self._steps, self._general, self._limits = steps, general, limits
        self._has_limits = any(limits[:3])

    @property
    def verdict(self) -> Verdict:
        return self._verdict or self._general.verdict

    @property
    def has_run_off(self) -> bool:
        return self._general.has_run_off

    @property
    def _rests_on_model(self) -> bool:
        return not self._defers and self._model.hessians.source is self._source

    def withdraw(self) -> None:
        self._verdict = self.last_step = None
        self._general.withdraw()

    def examine(self, point: Point, last: Iteration | None) -> Found:
        self._problem.state.first_size = math.inf  # f has a floor, so no x shows that it has none
        if self._has_limits and (message := self._by_limits(point, last)):
            return self._succeed(message)
        if self._is_all_rounding(point):
            return self._succeed("Converged: the residuals are 0, but for their rounding.")
        if not self._rests_on_model:
            return GO_ON if self._has_limits else self._general.examine(point, last)
        if self._steps:
            return self._by_model(point, self._steps)
        if self._has_vanished(point):
            return self._succeed(VANISHED)
        return self._by_solve(point) if last and last.decrease < NEAR * point.f else GO_ON

    def examine_now(self, point: Point, stalled: bool) -> Found:
        self._source.refine_differences(point)
        if self._rests_on_model:
            found = self._by_model(point, self._steps) if self._steps else self._by_solve(point)
            if found is MINIMUM:
                return found
        return self._general.examine_now(point, stalled)

    def find_step(self, point: Point) -> Found:
        return self._general.find_step(point)

    def _is_all_rounding(self, point: Point) -> bool:
        """The Jacobian suggests it. Then a move in x's last digits must be seen to swamp r."""
        problem, sample = self._problem, self._source.sample(point)
        share = LIKELY_ROUNDINGS * self._source.residuals.slopes.eps
        if not (math.sqrt(2.0 * point.f) <= share * sample.size >= norm(sample.r)):
            return False
        x = problem.box.clip(point.x + problem.box.fit(point.x, mixed(SHOWING * share * point.x)))
        return point.f == 0.0 or problem.functions.value(x) > LEEWAY * point.f

    def _by_model(self, point: Point, steps: Marquardt) -> Found:
        here, rounding = self._source.linearised(point), self._source.rounding(point)
        if self._has_vanished(point, here):
            return self._succeed(VANISHED)
        hidden = min(HIDDEN_ERRORS * here.hidden, ESTIMATED_SHARE * point.f)
        tolerance = max(hidden, self._negligible(point, self._limits.share or MEASURED_SHARE))
        if here.decrement > tolerance and steps.decrement(here) > tolerance / SHOWING:
            return GO_ON
        numbers = prediction(MODEL, here.decrement, tolerance)
        is_sharp = HIDDEN_ERRORS * here.hidden <= max(ESTIMATED_SHARE * point.f, rounding)
        is_sound = here.is_regular and is_sharp and here.decrement <= tolerance
        if is_sound and self._f_agrees(point, here, tolerance):
            self.last_step = here.minimiser
            return self._succeed(f"{AT_MINIMUM} {numbers}")
        if self._source.refine_differences(point):
            return self._by_model(point, steps)
        self._defers = True
        return self._general.examine_now(point, False)

    def _negligible(self, point: Point, share: float) -> float:
        slight = share * min(point.f, self._problem.precision.total_decrease(point))
        return max(self._source.rounding(point), 0.0 if self._has_limits else slight)

    def _has_vanished(self, point: Point, here: Linearisation | None = None) -> bool:
        """Whether f tends to 0, and x has settled.

        While f plunges, a fit may only be on its way to data that are tiny beside its start.
        """
        problem, total = self._problem, self._problem.precision.total_decrease(point)
        is_fit = self._source.residuals.m > problem.n
        is_plunging = is_fit and DEEPEST * total < point.f < PLUNGE * problem.state.gain
        if point.f > MEASURED_ZERO * total or is_plunging or self._has_limits:
            return False
        if here is None:
            return share_of_way(problem.move[0], point.x, problem.x0, 1.0) <= SETTLED
        way = share_of_way(here.minimiser, point.x, problem.x0, 1.0)
        return way <= SETTLED_REGULAR and here.decrement >= VANISHING * point.f

    def _by_solve(self, point: Point) -> Found:
        """For a large problem, an undamped solve gives the decrease.

        That cannot show a saddle, so a run that has not moved gets no success from it.
        """
        model, source = self._model, self._source
        total, tolerance = (
            self._problem.precision.total_decrease(point),
            self._negligible(point, ESTIMATED_SHARE),
        )
        for is_final in False, True:
            if is_final:
                source.refine_differences(point)
                source.damp(0.0)
                model.close()
            model.open()
            predicted, is_definite = model.predict(Accuracy(TESTING, ceiling=tolerance))
            if not (is_definite and predicted <= tolerance and total > 0.0):
                return GO_ON
        return self._succeed(f"{AT_MINIMUM} {prediction(MODEL, predicted, tolerance)}")

    def _f_agrees(self, point: Point, here: Linearisation, tolerance: float) -> bool:
        """Whether f rises about as the model says, along a mixture of its axes. One call."""
        problem, (curvatures, descents, axes) = self._problem, columns_of(here.model)
        if not descents.size:
            return True
        with quietly():
            parts = mixed(np.sqrt(2.0 * SHOWING * tolerance / curvatures))
            x = problem.box.clip(point.x + problem.box.fit(point.x, parts @ axes))
        linear, quadratic = decrease_along(here.model, here.scales, x - point.x)
        rise = problem.functions.value(x) - point.f + linear
        return -quadratic / LEEWAY <= rise <= -LEEWAY * quadratic

    def _by_limits(self, point: Point, last: Iteration | None) -> str | None:
        (ftol, xtol, gtol, by_cosines, _), slope = self._limits, point.g_max
        if by_cosines:
            with quietly():
                norms = self._source.sample(point).table[NORM] * math.sqrt(2.0 * point.f)
            slope = largest_ratio(point.projected, np.where(norms > 0.0, norms, 1.0))
        if slope < gtol:
            self.reason = BY_GTOL
            return f"Converged: the gradient is small. It is {slope:.3g} < gtol = {gtol:.3g}."
        if last is None or last.shortened:
            return None
        gains_little = last.decrease < ftol * (point.f + last.decrease)
        if last.length < xtol * (xtol + norm(point.x)):
            self.reason = BY_BOTH if gains_little else BY_XTOL
            return f"{SHORT_STEP} Its length = {last.length:.3g}, with xtol = {xtol:.3g}."
        return f"{SMALL_GAIN} It gained under ftol = {ftol:.3g} of f." if gains_little else None

    def _succeed(self, message: str) -> Found:
        self._verdict = Verdict(Status.SUCCESS, message)
        return MINIMUM
