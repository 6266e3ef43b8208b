"""The default rule where the Hessian can be measured."""

import math

from .._kernels.records import Record, record
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Outcome
from .._steps.search import LineSearch
from .._subproblem import kinds
from . import shapes
from .survey import Survey
from .verdict import (
    COURTESY_GTOL,
    GO_ON,
    MINIMUM,
    STEP,
    Evidence,
    is_minimum,
    negligible,
    within_a_step,
)

MOST_STEPS = 8  # on one measured Hessian
CHEAP = 0.25  # each must leave at most this share of the decrease that was left
DUE = 0.1  # of what one step can finish, as the run's own frame may promise too little
FAR_OFF = 1e-2  # of |f| or its fall: with this much left, there is no need to weigh the rest
HOLDS_OVER = 0.1  # of the rise that a Hessian was checked over, for a later fall in f


@record
class Measured(Record):
    """Judges points by the survey's Hessian, for as long as that holds."""

    _problem: Problem
    survey: Survey
    _line: LineSearch
    has_curvature: bool
    is_earned: bool  # whether success is due, while the last digits are pursued
    spent: int  # calls, on surveys
    _steps: int
    _left_before: float
    _left: float  # these two are the reason for success
    _bar: float

    def __init__(self, problem: Problem, survey: Survey, line: LineSearch) -> None:
        self._problem, self.survey, self._line = problem, survey, line
        self._left_before = math.inf

    @property
    def reason(self) -> str:
        """Why this is a minimum, if success ``is_earned``."""
        reason = f"the measured Hessian leaves a decrease of {self._left:.3g} <= {self._bar:.3g}"
        if self.survey.is_regular:
            return reason
        known = self.survey.curvature()
        rank = f"rank {len(known.firm)} of {len(known.firm) + len(known.flat)}"
        return f"{reason}; it is singular ({rank}), so f does not fully determine x"

    def holds_at(self, point: Point) -> bool:
        survey = self.survey
        return self.has_curvature and abs(survey.f - point.f) <= HOLDS_OVER * survey.walker.rise

    def is_due(self, point: Point) -> bool:
        """Whether the run's own frame says that this is a minimum."""
        precision, survey, frame = self._problem.precision, self.survey, self.survey.frame
        left = survey.promise(point, frame)
        if not frame.learned or left > max(
            FAR_OFF * precision.spread(point), precision.value_noise
        ):
            return False
        shape = shapes.FLAT if survey.in_doubt else shapes.QUADRATIC
        evidence = survey.weigh(point, frame, left, shape, False)
        share = 1.0 if survey.in_doubt else DUE
        return evidence.left <= share * within_a_step(evidence, evidence.noise)

    def forget(self) -> None:
        self.has_curvature = self.is_earned = False
        self._steps, self._left_before = 0, math.inf

    def examine(self, point: Point, last: Outcome, stalled: bool, looks: int) -> int:
        """Use the Hessian in hand if it holds; else measure it, at most this many times."""
        if not stalled and self.holds_at(point):
            found = self._finish(point, last, stalled)
            if found != GO_ON:
                return found
        self.forget()
        calls, survey = self._problem.calls, self.survey
        found = survey.conduct(point, last, stalled, looks)
        self.spent += self._problem.calls - calls
        if found != MINIMUM:
            return found
        self.has_curvature = True
        found = self._finish(point, last, stalled)
        if not self.is_earned and survey.shape != shapes.QUADRATIC:
            self.has_curvature, survey.in_doubt = False, True
        return found

    def _finish(self, point: Point, last: Outcome, stalled: bool) -> int:
        """Judge the point by a Hessian that holds there, and take its step if that is cheap."""
        problem, survey = self._problem, self.survey
        left = survey.promise(point, survey.firm)
        evidence = survey.weigh(point, survey.firm, left, survey.shape, stalled)
        cheap = self._steps < MOST_STEPS and evidence.left < CHEAP * self._left_before
        self._steps, self._left_before = self._steps + 1, evidence.left
        found = self._judge(evidence)
        if not cheap or (self.is_earned and not self._wants_polish(point, evidence)):
            return found
        problem.turn_central()
        if self.is_earned:
            return STEP if self._polishes(last) else found
        if survey.search(point, last):
            return STEP
        found = self._judge(survey.weigh(point, survey.firm, left, survey.shape, True))
        if not self.is_earned and problem.is_differenced:
            problem.precision.come_closer()
        return found

    def _judge(self, evidence: Evidence) -> int:
        self.is_earned, self._left, self._bar = (
            is_minimum(evidence),
            evidence.left,
            negligible(evidence),
        )
        return MINIMUM if self.is_earned else GO_ON

    def _wants_polish(self, point: Point, evidence: Evidence) -> bool:
        """Whether scipy's gtol is unmet, and the gradient is good enough to get nearer."""
        hidden = self._problem.precision.hidden(point, self.survey.firm)
        return point.g_error <= COURTESY_GTOL < point.g_max and CHEAP * evidence.left > hidden

    def _polishes(self, last: Outcome) -> bool:
        trial = self._line.first
        trial.attempt(self.survey.step, 1.0, 0.0, 1.0)
        if not (trial.decrease > 0.0 and trial.has_gradient()):
            return False
        trial.report(last, kinds.NEWTON, False)
        return True
