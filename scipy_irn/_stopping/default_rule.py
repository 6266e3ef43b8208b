"""The rule for a caller who gives no tolerance: when to gather evidence, and of which kind."""

import math

import numpy as np

from .._kernels.records import Record, python, record
from .._metric.frame import Frame
from .._metric.pairs import Pairs
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration, Outcome
from .._steps.search import LineSearch
from .._subproblem import kinds
from .._subproblem.model import Model
from .auditor import Auditor
from .estimated import Estimated
from .measured import Measured
from .run_off import RunOff
from .survey import MOST_LOOKS, Survey
from .verdict import COURTESY_GTOL, GO_ON, MINIMUM, STEP

# With stored pairs, an examination is due once a step gains less than this times the bar.
# A secant step gains a small share of what is left, and a Newton step nearly all of it.
SECANT_GATE, NEWTON_GATE = 0.03, 100.0
LEAST_COURTESY, COURTESY_SHARE = 8, 0.03  # calls, or this share of them, may go to scipy's gtol
RESPITE = 3  # times the calls of an examination that failed, before the next

SMALL = 32  # variables; up to here the Hessian is always measured
LARGEST = 200  # variables; beyond this, the eigenvalues could take as long as the run
MATRICES = 12  # of n×n, that a survey holds at once
MODEST = 64  # gradients; a Hessian that costs no more may cost as much as the run has,
DEAR_SHARE = 0.2  # and a dearer one this share of that


@record
class DefaultRule(Record):
    """Decides whether a point is a minimum, when the caller gives no tolerance.

    Each examination gives MINIMUM, or STEP with that step in ``last``, or GO_ON.
    """

    _problem: Problem
    _run_off: RunOff
    has_run_off: bool  # whether the latest success has no finite minimiser

    def __init__(self, problem: Problem) -> None:
        self._problem, self._run_off = problem, RunOff(problem)
        self._reason: str | None = None  # of a success that no measured Hessian gave

    def examine(self, point: Point, last: Outcome) -> int:
        """Look at the point, if the run's own metric or its progress says that it is time."""
        raise NotImplementedError

    def examine_now(self, point: Point, last: Outcome, stalled: bool) -> int:
        raise NotImplementedError

    def find_step(self, point: Point, last: Outcome) -> bool:
        """A way on from a stall, for a run that only its own gtol can end."""
        raise NotImplementedError

    def measured(self) -> Measured:
        raise NotImplementedError

    def measured_so_far(self) -> Measured | None:
        raise NotImplementedError

    @property
    def is_earned(self) -> bool:
        """Whether success is due, while the last digits are pursued."""
        measured = self.measured_so_far()
        return measured is not None and measured.is_earned

    @property
    def reason(self) -> str:
        """Of the latest success. It names any noise."""
        reason, level = self._reason or self.measured().reason, self._problem.precision.noise.level
        return f"{reason}; that allows for {level}" if level else reason

    def withdraw(self) -> None:
        """Take note that the latest success did not stand."""
        self._reason = None

    def _unless_noise_shrank(self, point: Point, found: int) -> int:
        noisy = self._problem.precision.value_noise > 0.0
        return GO_ON if found == MINIMUM and noisy and self._noise_shrank(point) else found

    @python
    def _noise_shrank(self, point: Point) -> bool:
        shrank = self._problem.gauge.lower_noise(point)
        if shrank and (measured := self.measured_so_far()):
            measured.forget()
        self._reason = None if shrank else self._reason
        return shrank

    @python
    def _runs_off(self, point: Point) -> bool:
        self._reason = self._run_off.examine(point)
        self.has_run_off = self._reason is not None
        return self.has_run_off


@record
class ByFrame(DefaultRule):
    """The default rule for few variables: it measures the Hessian once little gain is expected."""

    _measured: Measured

    def __init__(self, model: Model, auditor: Auditor, frame: Frame, line: LineSearch) -> None:
        super().__init__(model.problem)
        self._measured = Measured(model.problem, Survey(model, auditor, frame, line), line)

    def examine(self, point: Point, last: Outcome) -> int:
        measured = self._measured
        if measured.survey.has_left_plateau:
            measured.survey.forget_plateau(point)
        if not measured.holds_at(point):
            measured.forget()
            if self._run_off.is_due(point, last) and self._runs_off(point):
                return MINIMUM
            if not measured.is_due(point):
                return GO_ON
        return self.examine_now(point, last, False)

    def examine_now(self, point: Point, last: Outcome, stalled: bool) -> int:
        found = self._measured.examine(point, last, stalled, MOST_LOOKS)
        return self._unless_noise_shrank(point, found)

    def find_step(self, point: Point, last: Outcome) -> bool:
        return self._measured.examine(point, last, True, MOST_LOOKS) == STEP

    def measured(self) -> Measured:
        return self._measured

    def measured_so_far(self) -> Measured:
        return self._measured


@record
class ByProgress(DefaultRule):
    """The default rule for many variables: once steps gain little, it measures or estimates."""

    _estimated: Estimated
    _resume: int  # calls
    _has_curvature: bool

    def __init__(
        self, model: Model, auditor: Auditor, estimated: Estimated, max_memory: float
    ) -> None:
        super().__init__(model.problem)
        self._model, self._auditor, self._estimated, n = (
            model,
            auditor,
            estimated,
            model.problem.n,
        )
        self._fits = n <= LARGEST and 8 * MATRICES * n * n <= max_memory
        self._measured: Measured | None = None

    def examine(self, point: Point, last: Outcome) -> int:
        self._estimated.note(point)
        if self._has_curvature and self._still_holds(point):
            return self._examine_again(point, last)
        if self._run_off.is_due(point, last) and self._runs_off(point):
            return MINIMUM
        return self._examine_afresh(point, last) if self._has_slowed(point, last) else GO_ON

    def examine_now(self, point: Point, last: Outcome, stalled: bool) -> int:
        """Measure the Hessian if that is affordable; estimate if too few looks settle nothing."""
        looks = self._affordable_looks(point)
        found = self._measure(point, last, stalled, looks) if looks else GO_ON
        if found == GO_ON and looks < MOST_LOOKS:
            estimate = self._estimated.examine(point, stalled)
            if isinstance(estimate, Iteration):
                last.adopt(estimate)
                return STEP
            self._reason, found = estimate, MINIMUM if estimate else GO_ON
        return self._unless_noise_shrank(point, found)

    def find_step(self, point: Point, last: Outcome) -> bool:
        looks = self._affordable_looks(point)
        return looks > 0 and self._measure(point, last, True, looks) == STEP

    def measured(self) -> Measured:
        """Its frame starts from the metric's diagonal and pairs."""
        if self._measured is None:
            self._model.close()
            problem, metric = self._problem, self._problem.metric
            assert isinstance(metric, Pairs)
            frame, sizes = Frame(metric.x0, metric.max_step), metric.sizes(problem.here.x)
            with quietly():
                guess = (problem.precision.spread(problem.here) or 1.0) / sizes / sizes
                frame.calibrate(1.0 / metric.diagonal if metric.learned else guess, sizes)
            frame.learn(metric.stored(np.ones(problem.n))[0])
            line = LineSearch(problem, problem.new_point())
            self._measured = Measured(
                problem, Survey(self._model, self._auditor, frame, line), line
            )
        return self._measured

    def measured_so_far(self) -> Measured | None:
        return self._measured

    @python
    def _still_holds(self, point: Point) -> bool:
        if not self.measured().holds_at(point):
            self.measured().forget()
            self._has_curvature = False
        return self._has_curvature

    @python
    def _examine_again(self, point: Point, last: Outcome) -> int:
        found = self._measure(point, last, False, self._affordable_looks(point))
        return self._unless_noise_shrank(point, found)

    @python
    def _examine_afresh(self, point: Point, last: Outcome) -> int:
        calls = self._problem.calls
        self._model.sharpen(point)
        # A Newton step reuses an estimate's products. Otherwise they are lost, so wait a while.
        lost = self._affordable_looks(point) or (last.is_known and last.kind == kinds.SECANT)
        found = self.examine_now(point, last, False)
        if lost:
            self._resume = self._problem.calls + RESPITE * (self._problem.calls - calls)
        return found

    def _measure(self, point: Point, last: Outcome, stalled: bool, looks: int) -> int:
        self._has_curvature = True  # for all that is known, should this raise
        return self.measured().examine(point, last, stalled, looks)

    def _affordable_looks(self, point: Point) -> int:
        """How often the Hessian may be measured: freely, or at a share of the calls so far."""
        problem, hessians = self._problem, self._model.hessians
        if problem.n <= SMALL or (self._fits and hessians.is_exact and hessians.matrix(point)):
            return MOST_LOOKS
        by_values = problem.is_differenced and not hessians.is_exact
        cost = problem.n // 2 + 2 if by_values else problem.n
        share, spent = 1.0 if cost <= MODEST else DEAR_SHARE, getattr(self._measured, "spent", 0)
        budget = share * (problem.calls - spent) - spent
        return min(MOST_LOOKS, int(max(0.0, budget) // cost)) if self._fits else 0

    def _has_slowed(self, point: Point, last: Outcome) -> bool:
        """Whether steps have stopped gaining, and scipy's gtol is met or too far off."""
        problem = self._problem
        if not last.is_known or point.g_max == 0.0:
            return point.g_max <= COURTESY_GTOL
        if problem.calls < self._resume:
            return False
        secant = last.kind == kinds.SECANT
        if secant and last.decrease > NEWTON_GATE * self._estimated.ceiling(point):
            return False
        bar = self._estimated.negligible(point, False)
        if point.g_max <= COURTESY_GTOL:
            return not secant or last.decrease <= NEWTON_GATE * bar
        if last.decrease > (SECANT_GATE if secant else NEWTON_GATE) * bar:
            return False
        if problem.precision.has_noisy_gradient:
            return True
        if point.g_max >= problem.first_g_max or self._estimated.has_laggards(point):
            return False
        to_go = math.log(point.g_max / COURTESY_GTOL) / math.log(problem.first_g_max / point.g_max)
        return to_go * problem.calls > max(LEAST_COURTESY, COURTESY_SHARE * problem.calls)
