"""The default rule where the Hessian can be measured."""

from ..._curvature import kinds
from ..._problem.degeneracy import Degeneracy
from ..._problem.endings import Status, Verdict
from ..._stopping.messages import AT_MINIMUM, prediction
from ..kernels import check, shapes
from ..kernels.vectors import share_of_way
from ..problem.point import Point
from ..problem.problem import Problem
from ..steps.search import if_lower
from ..steps.trial import Trial
from .found import GO_ON, MINIMUM, Found
from .hessian import MeasuredHessian
from .run_off import drift

AT_REST = 1e-3  # of its way so far: a variable with a longer Newton step may be on its way still


class Decrement:
    """Judges points by Newton's decrement in a measured Hessian, for as long as that holds."""

    spent = 0  # calls, on measurements

    def __init__(self, problem: Problem, hessian: MeasuredHessian) -> None:
        self._problem, self._state, self.hessian = problem, problem.state, hessian

    @property
    def verdict(self) -> Verdict:
        """If success is earned."""
        numbers = prediction("The measured Hessian", self._state.predicted, self._state.tolerance)
        problem, x, is_regular = self._problem, self._problem.here.x, self.hessian.is_regular
        is_quadratic = is_regular and self._state.form == shapes.QUADRATIC
        if is_quadratic and share_of_way(problem.step, x, problem.x0, 1.0) <= AT_REST:
            return Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")
        known = self.hessian.curvature()
        sizes, null = known.frame.sizes(x), known.null
        runaway = drift(problem, sizes)
        if is_regular and len(runaway) == 0:
            return Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")
        # The run's own path shows that direction better, and noise blurs the Hessian's.
        if len(runaway) and (len(null) <= 1 or self._state.value_noise):
            degeneracy = Degeneracy(runaway, runaway, sizes)
        else:
            degeneracy = Degeneracy(null, self.hessian.runaway, sizes)
        rank = f" It is singular (rank {len(known.positive)} of {len(known.positive) + len(null)})."
        return Verdict(Status.SUCCESS, numbers if is_regular else numbers + rank, degeneracy)

    def examine(self, point: Point, stalled: bool, most: int) -> Found:
        """Use the Hessian in hand if it holds; else measure it, at most this many times."""
        state = self._state
        if not stalled and check.holds(state, point) and (found := self._finish(point, stalled)):
            return found
        calls = self._problem.calls
        found = self.hessian.check(point, stalled, most)
        self.spent += self._problem.calls - calls
        if found is not MINIMUM:
            return found
        state.has_curvature = True
        found = self._finish(point, stalled)
        if state.form != shapes.QUADRATIC and not state.is_earned:
            state.has_curvature, state.in_doubt = False, True
        return found

    def _finish(self, point: Point, stalled: bool) -> Found:
        """Judge the point by a Hessian that holds there, and take its step if that is cheap."""
        problem, frame = self._problem, self.hessian.measured
        parts = problem.work, problem.metric.arrays, frame.arrays
        hidden = problem.precision.hidden(point, frame)
        action = check.judge(*parts, hidden, stalled)
        if action == check.POLISH:
            (trial := Trial(problem)).attempt(problem.step)
            return if_lower(trial, kinds.NEWTON) or MINIMUM
        if action == check.SEARCH:
            if step := self.hessian.search(point):
                return step
            check.weigh_success(*parts, hidden, True)
            if problem.is_differenced and not self._state.is_earned:
                problem.precision.shrink_difference_step()
        return MINIMUM if self._state.is_earned else GO_ON
