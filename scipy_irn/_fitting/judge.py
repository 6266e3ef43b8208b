"""The test for success on residuals. Where it is sound, their Jacobian stands for the Hessian."""

import math
from typing import NamedTuple

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.squares import NORM
from .._kernels.vectors import largest_ratio, norm
from .._problem.endings import Stall, Status, Verdict
from .._problem.precision import ESTIMATED_SHARE, LIKELY_ROUNDINGS, MEASURED_SHARE
from .._problem.sizes import SMALL
from .._protocol.options import Options
from .._steps.rule import Iteration
from .._stopping import messages
from .._stopping.messages import AT_MINIMUM, SHORT_STEP, SMALL_GAIN, prediction
from .._stopping.negligible import LEAST_WAY, REGULAR_ZERO, SETTLED_REGULAR, VANISHING
from .checks import TOLERABLE, has_run_away, is_accurate, is_all_rounding, is_partly_explored
from .cost import MATERIAL, hand_over, way_off_saddle
from .damped import Damped
from .marquardt import Marquardt

HIDDEN_ERRORS = 4.0  # times the decrease that the Jacobian's errors predict on average
PLUNGE, DEEPEST = 1e-4, 1e-120  # of the last gain; and of the total, where that no longer counts
DAMPED_ENOUGH = 1e-5  # a step that is damped more predicts little for that reason alone
WINDOW, CRAWLING = 100, 1e-3  # steps, and a share of the cost that they must gain
BY_GTOL, BY_FTOL, BY_XTOL, BY_BOTH = 1, 2, 3, 4  # scipy's statuses
ALL_ROUNDING = Verdict(Status.SUCCESS, "Converged: the residuals are 0, but for their rounding.")
VANISHED = Verdict(Status.SUCCESS, "Converged: the residuals have vanished.")


class Limits(NamedTuple):
    """The caller's tolerances, each with scipy's meaning. 0 is off.

    ``as_minpack``, gtol bounds the cosines of r with J's columns, and xtol is in J's scales.
    """

    ftol: float = 0.0
    xtol: float = 0.0
    gtol: float = 0.0
    as_minpack: bool = False
    share: float = MEASURED_SHARE  # of f, that the default rule may leave


class SquaresJudge:
    """Ends a run by the caller's tolerances, or else by the default rule.

    A regular model whose Jacobian is accurate gives that rule its evidence. Otherwise the core
    gathers it, as for any function. With tolerances, the rule ends only a run that gains no more.
    """

    reason = BY_FTOL
    last_step: Array | None = None  # of the model that gave a success
    _steps = 0  # since the cost was at ``_mark``
    _promised = math.inf  # the least cost, by the latest regular model
    _settled: tuple[Verdict, float] | None = None  # the core's verdict, and the cost there

    def __init__(self, rule: Marquardt | Damped, limits: Limits, options: Options) -> None:
        self._rule, self._problem, self._limits, self._options = rule, rule.problem, limits, options
        self._previous, self._mark = rule.problem.here[:2]
        self._has_limits = any(limits[:3])

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        problem, point, rule = self._problem, self._problem.here, self._rule
        if last and not last.accepted:
            return None
        total, rounding = problem.first_value - point.f, LIKELY_ROUNDINGS * problem.slopes.rounding
        if self._settled and point.f >= self._settled[1]:
            return self._settled[0]
        if self._has_limits and (message := self._by_limits(last)):
            return Verdict(Status.SUCCESS, message)
        if 2.0 * point.f <= rounding * rounding and is_all_rounding(problem):
            return ALL_ROUNDING
        if last and point.f <= REGULAR_ZERO * total and self._has_vanished(last):
            return VANISHED
        share = 0.0 if self._has_limits else self._limits.share
        tolerance = max(point.error, share * min(point.f, total))
        if isinstance(rule, Marquardt):
            self._promised = point.f - rule.predicted if rule.model.is_regular else self._promised
        if rule.predicted <= tolerance:
            return self._examine(tolerance)
        self._steps += last is not None
        if self._steps < WINDOW:
            return None
        gain, self._mark, self._steps = self._mark - point.f, point.f, 0
        return self._by_core(MATERIAL) if gain < CRAWLING * point.f else None

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """Try better differences, and then leave it to the core to find a way on, or the cause."""
        if self._sharpen():
            return None
        hidden = self._hidden()
        return self._examine(hidden) if self._rule.predicted < hidden else self._by_core()

    def _hidden(self) -> float:
        """The decrease that the Jacobian's errors alone could predict."""
        problem, rule = self._problem, self._rule
        if not isinstance(rule, Marquardt):
            return 0.0
        share = HIDDEN_ERRORS * rule.model.variance / problem.functions.m
        return min(share, TOLERABLE**2) * problem.here.f

    def _sharpen(self) -> bool:
        problem, rule = self._problem, self._rule
        if is_new := problem.sharpen():
            rule.scales = 0.0 * rule.scales  # they may have been those of noise
            rule.restart()
        rule.arrive(problem.here)
        return is_new

    def _examine(self, tolerance: float) -> Verdict | Iteration | None:
        """The model predicts no decrease that matters."""
        problem, rule, f = self._problem, self._rule, self._problem.here.f
        model = rule.model if isinstance(rule, Marquardt) else None
        is_sound = model is not None and model.is_regular and is_accurate(problem, model)
        if not is_sound and self._sharpen():
            return self.review(None)
        if isinstance(rule, Damped):
            share = 0.0 if self._has_limits else ESTIMATED_SHARE
            if step := rule.explore(max(tolerance, share * min(f, problem.first_value - f))):
                return step
            if rule.damping > DAMPED_ENOUGH:
                return self._by_core()
        ways = np.abs(problem.here.x - problem.x0) * problem.slopes.table[NORM]
        if problem.bounded:
            ways[problem.held] = math.nan
        is_partial = is_partly_explored(ways, math.sqrt(f / problem.functions.m))
        is_few = problem.x0.size <= SMALL
        # A variable with no slope has no scale for the core to go by, so it gets this search too.
        if is_partial and not (is_few and problem.norms[ways >= 0.0].all()):
            if step := way_off_saddle(problem, self._options.max_memory, tolerance):
                return step
        if is_few and (is_partial or not is_sound):
            return self._by_core()
        self.last_step = rule.newton_step() if is_sound else None
        said = prediction("The Gauss-Newton model", rule.predicted, max(tolerance, rule.predicted))
        return Verdict(Status.SUCCESS, f"{AT_MINIMUM} {said}")

    def _by_core(self, needed: float = CRAWLING) -> Verdict | Iteration | None:
        """It must reach a verdict, or gain this share of the cost."""
        problem, here = self._problem, self._problem.here
        is_far_off = has_run_away(problem, self._promised)
        x, verdict, cost = hand_over(problem, self._options)
        gain = here.f - cost.value(x)
        if gain < needed * here.f and (is_far_off or verdict.status == Status.LIMIT):
            verdict = messages.LONG_VALLEY
        is_lower = gain > max(here.error, MEASURED_SHARE * here.f)
        if is_lower and (step := cost.step_to(x, kinds.ESCAPE)):
            is_over = verdict.status not in (Status.LIMIT, Status.CALLBACK)
            self._settled = (verdict, step.point.f) if is_over else None
            self._rule.restart()
            return step
        problem.linearise()
        return messages.LONG_VALLEY if verdict.status == Status.CALLBACK else verdict

    def _has_vanished(self, last: Iteration) -> bool:
        """As ``Negligible.has_vanished``, but a fit that plunges goes on.

        It may only be on its way to data that are tiny beside its start.
        """
        problem, rule, (x, f, *_) = self._problem, self._rule, self._problem.here
        is_fit, total = problem.functions.m > x.size, problem.first_value - f
        if self._has_limits or (is_fit and DEEPEST * total < f < PLUNGE * last.decrease):
            return False
        ways = np.maximum(np.abs(x - problem.x0), LEAST_WAY * np.abs(x))
        is_settled = largest_ratio(rule.newton_step(), ways) <= SETTLED_REGULAR
        return is_settled and rule.predicted >= VANISHING * f

    def _by_limits(self, last: Iteration | None) -> str | None:
        (ftol, xtol, gtol, as_minpack, _), point = self._limits, self._problem.here
        slope, norms = point.g_max, self._problem.slopes.table[NORM]
        if as_minpack:
            lengths = np.where(norms > 0.0, norms, math.inf) * math.sqrt(2.0 * point.f)
            slope = largest_ratio(point.projected, lengths)
        if slope < gtol:
            self.reason = BY_GTOL
            return f"Converged: the gradient is small. It is {slope:.3g} < gtol = {gtol:.3g}."
        before, self._previous = self._previous, point.x
        if last is None or last.shortened:
            return None
        gains_little = last.decrease < ftol * (point.f + last.decrease)
        length, size = last.length, xtol + norm(point.x)
        if as_minpack:
            length, size = norm(norms * (point.x - before)), norm(norms * point.x)
        if length < xtol * size:
            self.reason = BY_BOTH if gains_little else BY_XTOL
            return f"{SHORT_STEP} Its length = {last.length:.3g}, with xtol = {xtol:.3g}."
        return f"{SMALL_GAIN} It gained under ftol = {ftol:.3g} of f." if gains_little else None
