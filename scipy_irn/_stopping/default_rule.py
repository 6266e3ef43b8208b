"""The rule for a caller who gives no tolerance: when to gather evidence, and of which kind."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._curvature.frame import Frame
from .._curvature.pairs import Pairs
from .._kernels import check, estimate, kinds
from .._kernels.check import MOST_LOOKS
from .._problem.differences import quietly
from .._problem.point import Point
from .._steps.rule import Iteration
from .._subproblem.model import Model
from .auditor import Auditor
from .estimated import Estimated
from .found import GO_ON, MINIMUM, Found
from .measured import Measured
from .run_off import runs_off
from .survey import Survey

RESPITE = 3  # times the calls of an examination that failed, before the next

SMALL = 32  # variables; up to here the Hessian is always measured
LARGEST = 200  # variables; beyond this, the eigenvalues could take as long as the run
MATRICES = 12  # of n×n, that a survey holds at once
MODEST = 64  # gradients; a Hessian that costs no more may cost as much as the run has,
DEAR_SHARE = 0.2  # and a dearer one this share of that


class DefaultRule(ABC):
    """Decides whether a point is a minimum, when the caller gives no tolerance."""

    has_run_off = False  # whether the latest success has no finite minimiser
    measured_so_far: Measured | None = None
    _reason: str | None = None  # of a success that no measured Hessian gave

    def __init__(self, model: Model, auditor: Auditor) -> None:
        self._model, self._problem, self._auditor = model, model.problem, auditor

    @abstractmethod
    def examine(self, point: Point, last: Iteration | None) -> Found:
        """Look at the point, if the run's own metric or its progress says that it is time."""

    @abstractmethod
    def examine_now(self, point: Point, stalled: bool) -> Found: ...

    @abstractmethod
    def _affordable_looks(self, point: Point) -> int:
        """How often the Hessian may be measured."""

    @abstractmethod
    def _frame(self) -> Frame:
        """The one in which it is first measured."""

    def find_step(self, point: Point) -> Found:
        """A way on from a stall, for a run that only its own gtol can end."""
        looks = self._affordable_looks(point)
        found = self._measure(point, True, looks) if looks else GO_ON
        return GO_ON if found is MINIMUM else found

    def measured(self) -> Measured:
        if self.measured_so_far is None:
            survey = Survey(self._model, self._auditor, self._frame())
            self.measured_so_far = Measured(self._problem, survey)
        return self.measured_so_far

    @property
    def reason(self) -> str:
        """Of the latest success. It names any noise."""
        reason, level = self._reason or self.measured().reason, self._problem.precision.noise.level
        return f"{reason}; that allows for {level}" if level else reason

    def withdraw(self) -> None:
        """Take note that the latest success did not stand."""
        self._reason = None

    def _measure(self, point: Point, stalled: bool, looks: int) -> Found:
        return self.measured().examine(point, stalled, looks)

    def _unless_noise_shrank(self, point: Point, found: Found) -> Found:
        problem = self._problem
        if found is MINIMUM and problem.precision.noise.value and problem.gauge.lower_noise(point):
            check.forget(problem.state)
            self._reason = None
            return GO_ON
        return found

    def _runs_off(self, point: Point) -> bool:
        self._reason = runs_off(self._problem, point)
        self.has_run_off = self._reason is not None
        return self.has_run_off


class ByFrame(DefaultRule):
    """The default rule for few variables: it measures the Hessian once little gain is expected."""

    def examine(self, point: Point, last: Iteration | None) -> Found:
        problem, measured = self._problem, self.measured_so_far
        if measured and measured.survey.has_left_plateau:
            measured.survey.forget_plateau(point)
        hidden, decrease = problem.precision.hidden(point, problem.metric), _decrease(last)
        parts = problem.work, problem.metric.arrays, hidden, decrease
        while (stage := check.screen(*parts)) == check.MAY_RUN_OFF:
            if self._runs_off(point):
                return MINIMUM
        return GO_ON if stage == check.EARLY else self.examine_now(point, False)

    def examine_now(self, point: Point, stalled: bool) -> Found:
        return self._unless_noise_shrank(point, self._measure(point, stalled, MOST_LOOKS))

    def _affordable_looks(self, point: Point) -> int:
        return MOST_LOOKS

    def _frame(self) -> Frame:
        assert isinstance(self._problem.metric, Frame)
        return self._problem.metric


class ByProgress(DefaultRule):
    """The default rule for many variables: once steps gain little, it measures or estimates."""

    def __init__(
        self, model: Model, auditor: Auditor, estimated: Estimated, max_memory: float
    ) -> None:
        super().__init__(model, auditor)
        self._estimated, n = estimated, model.problem.n
        self._fits = n <= LARGEST and 8 * MATRICES * n * n <= max_memory

    def examine(self, point: Point, last: Iteration | None) -> Found:
        work, is_secant = self._problem.work, last is not None and last.kind == kinds.SECANT
        parts = work, self._estimated.floor(point), _decrease(last), is_secant
        while (stage := estimate.screen(*parts)) == check.MAY_RUN_OFF:
            if self._runs_off(point):
                return MINIMUM
        if stage == check.HOLDS:
            found = self._measure(point, False, self._affordable_looks(point))
            return self._unless_noise_shrank(point, found)
        return GO_ON if stage == check.EARLY else self._examine_afresh(point, is_secant)

    def examine_now(self, point: Point, stalled: bool) -> Found:
        """Measure the Hessian if that is affordable; estimate if too few looks settle nothing."""
        looks = self._affordable_looks(point)
        found = self._measure(point, stalled, looks) if looks else GO_ON
        if found is GO_ON and looks < MOST_LOOKS:
            estimated = self._estimated.examine(point, stalled)
            if isinstance(estimated, Iteration):
                return estimated
            self._reason, found = estimated, MINIMUM if estimated else GO_ON
        return self._unless_noise_shrank(point, found)

    def _frame(self) -> Frame:
        """It starts from the metric's diagonal and pairs."""
        self._model.close()
        problem, metric = self._problem, self._problem.metric
        assert isinstance(metric, Pairs)
        frame, sizes = Frame(metric.x0, metric.max_step), metric.sizes(problem.here.x)
        with quietly():
            guess = (problem.precision.spread(problem.here) or 1.0) / sizes / sizes
            frame.calibrate(1.0 / metric.diagonal if metric.learned else guess, sizes)
        frame.learn(metric.stored(np.ones(problem.n))[0])
        return frame

    def _examine_afresh(self, point: Point, is_secant: bool) -> Found:
        calls = self._problem.calls
        self._model.sharpen(point)
        # A Newton step reuses an estimate's products. Otherwise they are lost, so wait a while.
        lost = self._affordable_looks(point) or is_secant
        found = self.examine_now(point, False)
        if lost:
            self._problem.state.respite = self._problem.calls + RESPITE * (
                self._problem.calls - calls
            )
        return found

    def _affordable_looks(self, point: Point) -> int:
        """Freely, or at a share of the calls so far."""
        problem, hessians = self._problem, self._model.hessians
        if problem.n <= SMALL or (
            self._fits and hessians.source.is_exact and hessians.matrix(point)
        ):
            return MOST_LOOKS
        by_values = problem.is_differenced and not hessians.source.is_exact
        cost = problem.n // 2 + 2 if by_values else problem.n
        share = 1.0 if cost <= MODEST else DEAR_SHARE
        spent = getattr(self.measured_so_far, "spent", 0)
        budget = share * (problem.calls - spent) - spent
        return min(MOST_LOOKS, int(max(0.0, budget) // cost)) if self._fits else 0


def _decrease(last: Iteration | None) -> float:
    return last.decrease if last else math.inf
