"""The default rule where the Hessian can be measured."""

from .._kernels import check, kinds, shapes
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration
from .._steps.trial import Trial
from .found import GO_ON, MINIMUM, Found
from .survey import Survey


class Measured:
    """Judges points by the survey's Hessian, for as long as that holds."""

    spent = 0  # calls, on surveys

    def __init__(self, problem: Problem, survey: Survey) -> None:
        self._problem, self._state, self.survey = problem, problem.state, survey

    @property
    def reason(self) -> str:
        """Why this is a minimum, if success is earned."""
        left, tolerance = self._state.left, self._state.tolerance
        reason = f"the measured Hessian leaves a decrease of {left:.3g} <= {tolerance:.3g}"
        if self.survey.is_regular:
            return reason
        known = self.survey.curvature()
        rank = f"rank {len(known.firm)} of {len(known.firm) + len(known.flat)}"
        return f"{reason}; it is singular ({rank}), so f does not fully determine x"

    def examine(self, point: Point, stalled: bool, looks: int) -> Found:
        """Use the Hessian in hand if it holds; else measure it, at most this many times."""
        state = self._state
        if not stalled and check.holds(state, point) and (found := self._finish(point, stalled)):
            return found
        calls = self._problem.calls
        found = self.survey.conduct(point, stalled, looks)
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
        problem, firm = self._problem, self.survey.firm
        parts = problem.work, problem.metric.arrays, firm.arrays
        hidden = problem.precision.hidden(point, firm)
        action = check.judge(*parts, hidden, stalled)
        if action == check.POLISH:
            return self._polish() or MINIMUM
        if action == check.SEARCH:
            if step := self.survey.search(point):
                return step
            check.weigh_success(*parts, hidden, True)
            if problem.is_differenced and not self._state.is_earned:
                problem.precision.come_closer()
        return MINIMUM if self._state.is_earned else GO_ON

    def _polish(self) -> Iteration | None:
        trial = Trial(self._problem)
        trial.attempt(self._problem.step)
        if trial.decrease > 0.0 and trial.differentiate():
            return Iteration(trial, True, kinds.NEWTON, trial.length, trial.decrease)
        return None
