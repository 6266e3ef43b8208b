"""The rule for a caller who gives no tolerance: when to gather evidence, and of which kind."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._curvature import kinds
from ..._problem.endings import Verdict
from ..._problem.returns import quietly
from ..curvature.frame import Frame
from ..curvature.pairs import Pairs
from ..kernels import check, estimate
from ..kernels.check import MOST_MEASUREMENTS
from ..problem.point import Point
from ..steps.rule import Iteration
from ..subproblem.model import Model
from .decrement import Decrement
from .estimated import Estimated
from .found import GO_ON, MINIMUM, Found, Treat
from .hessian import MeasuredHessian
from .run_off import runs_off

RESPITE = 3  # times the calls of an examination that failed, before the next

SMALL = 32  # variables; up to here the Hessian is always measured
LARGEST = 200  # variables; beyond this, the eigenvalues could take as long as the run
MATRICES = 12  # of n×n, that a measurement holds at once
MODEST = 64  # gradients; a Hessian that costs no more may cost as much as the run has,
DEAR_SHARE = 0.2  # and a dearer one this share of that
CONVERGES_IN = 0.125  # times n products; by values, they cost half as much as the Hessian


class DefaultRule(ABC):
    """Decides whether a point is a minimum, when the caller gives no tolerance."""

    has_run_off = False  # whether the latest success has no finite minimiser
    measured_so_far: Decrement | None = None
    _verdict: Verdict | None = None  # a success that no measured Hessian gave

    def __init__(self, model: Model, treat: Treat) -> None:
        self._model, self._problem, self._treat = model, model.problem, treat

    @abstractmethod
    def examine(self, point: Point, last: Iteration | None) -> Found:
        """Look at the point, if the run's own metric or its progress says that it is time."""

    @abstractmethod
    def examine_now(self, point: Point, stalled: bool) -> Found: ...

    @abstractmethod
    def _affordable_measurements(self, point: Point) -> int:
        """How often the Hessian may be measured."""

    @abstractmethod
    def _frame(self) -> Frame:
        """The one in which it is first measured."""

    def find_step(self, point: Point) -> Found:
        """A way on from a stall, for a run that only its own gtol can end."""
        most = self._affordable_measurements(point)
        found = self._measure(point, True, most) if most else GO_ON
        return GO_ON if found is MINIMUM else found

    def measured(self) -> Decrement:
        if self.measured_so_far is None:
            hessian = MeasuredHessian(self._model, self._treat, self._frame())
            self.measured_so_far = Decrement(self._problem, hessian)
        return self.measured_so_far

    @property
    def verdict(self) -> Verdict:
        """The latest success. It names any noise."""
        verdict, level = (
            self._verdict or self.measured().verdict,
            self._problem.precision.noise.level,
        )
        return (
            verdict._replace(message=f"{verdict.message} That allows for {level}.")
            if level
            else verdict
        )

    def withdraw(self) -> None:
        """Take note that the latest success did not stand."""
        self._verdict = None

    def _measure(self, point: Point, stalled: bool, most: int) -> Found:
        return self.measured().examine(point, stalled, most)

    def _unless_noise_shrank(self, point: Point, found: Found) -> Found:
        problem = self._problem
        if (
            found is MINIMUM
            and problem.precision.noise.value
            and problem.noise_estimator.has_shrunk(point)
        ):
            check.forget(problem.state)
            self._verdict = None
            return GO_ON
        return found

    def _runs_off(self, point: Point) -> bool:
        self._verdict = runs_off(self._problem, point)
        self.has_run_off = self._verdict is not None
        return self.has_run_off


class ByFrame(DefaultRule):
    """The default rule for few variables: it measures the Hessian once little gain is expected."""

    def examine(self, point: Point, last: Iteration | None) -> Found:
        problem = self._problem
        hidden, decrease = problem.precision.hidden(point, problem.metric), _decrease(last)
        parts = problem.work, problem.metric.arrays, hidden, decrease
        while (stage := check.screen(*parts)) == check.MAY_RUN_OFF:
            if self._runs_off(point):
                return MINIMUM
        return GO_ON if stage == check.EARLY else self.examine_now(point, False)

    def examine_now(self, point: Point, stalled: bool) -> Found:
        return self._unless_noise_shrank(point, self._measure(point, stalled, MOST_MEASUREMENTS))

    def _affordable_measurements(self, point: Point) -> int:
        return MOST_MEASUREMENTS

    def _frame(self) -> Frame:
        assert isinstance(self._problem.metric, Frame)
        return self._problem.metric


class ByProgress(DefaultRule):
    """The default rule for many variables: once steps gain little, it measures or estimates."""

    _must_measure = False  # whatever that costs

    def __init__(self, model: Model, treat: Treat, estimated: Estimated, max_memory: float) -> None:
        super().__init__(model, treat)
        self._estimated, n = estimated, model.problem.n
        self._fits = n <= LARGEST and 8 * MATRICES * n * n <= max_memory

    def examine(self, point: Point, last: Iteration | None) -> Found:
        work, is_secant = self._problem.work, last is not None and last.kind == kinds.SECANT
        parts = work, self._estimated.floor(point), _decrease(last), is_secant
        while (stage := estimate.screen(*parts)) == check.MAY_RUN_OFF:
            if self._runs_off(point):
                return MINIMUM
        if stage == check.HOLDS:
            found = self._measure(point, False, self._affordable_measurements(point))
            return self._unless_noise_shrank(point, found)
        return GO_ON if stage == check.EARLY else self._examine_afresh(point, is_secant)

    def examine_now(self, point: Point, stalled: bool) -> Found:
        """Measure the Hessian if that is affordable; estimate if that settles nothing.

        Differences of differences cannot resolve a soft mode, so their estimate must converge.
        """
        problem, most = self._problem, self._affordable_measurements(point)
        if problem.is_differenced and self._fits and most < MOST_MEASUREMENTS:
            self._must_measure = self._estimated.is_inconclusive(
                point, stalled, CONVERGES_IN * problem.n
            )
            most = MOST_MEASUREMENTS if self._must_measure else most
        found = self._measure(point, stalled, most) if most else GO_ON
        if found is GO_ON and most < MOST_MEASUREMENTS:
            estimated = self._estimated.examine(point, stalled)
            if isinstance(estimated, Iteration):
                return estimated
            self._verdict, found = estimated, MINIMUM if estimated else GO_ON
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
        self._model.refine_differences(point)
        # A Newton step reuses an estimate's products. Otherwise they are lost, so wait a while.
        lost = self._affordable_measurements(point) or is_secant
        found = self.examine_now(point, False)
        if lost:
            self._problem.state.next_check = self._problem.calls + RESPITE * (
                self._problem.calls - calls
            )
        return found

    def _affordable_measurements(self, point: Point) -> int:
        """Freely, or at a share of the calls so far."""
        problem, hessians = self._problem, self._model.hessians
        is_given = self._fits and hessians.source.is_exact and hessians.matrix(point)
        if problem.n <= SMALL or is_given or self._must_measure:
            return MOST_MEASUREMENTS
        by_values = problem.is_differenced and not hessians.source.is_exact
        cost = problem.n // 2 + 2 if by_values else problem.n
        share = 1.0 if cost <= MODEST else DEAR_SHARE
        spent = getattr(self.measured_so_far, "spent", 0)
        budget = share * (problem.calls - spent) - spent
        return min(MOST_MEASUREMENTS, int(max(0.0, budget) // cost)) if self._fits else 0


def _decrease(last: Iteration | None) -> float:
    return last.decrease if last else math.inf
