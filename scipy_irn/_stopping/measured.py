"""The default rule where the Hessian can be measured."""

import contextlib
import math

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._kernels.records import Record, record
from .._metric.frame import Frame
from .._problem.endings import Motionless
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration
from .._steps.trial import try_step
from .._subproblem.models import Models
from .curvature import Curvature
from .survey import MOST_LOOKS, Survey, newton_step
from .verdict import COURTESY_GTOL, Evidence, Shape, is_minimum, negligible, within_a_step

SMALL = 32  # variables; up to here the Hessian is always measured
LARGEST = 200  # variables; beyond this, the eigenvalues could take as long as the run
MATRICES = 12  # of n×n, that a survey holds at once
MODEST = 64  # gradients; a Hessian that costs no more may cost as much as the run has,
DEAR_SHARE = 0.2  # and a dearer one this share of that
MOST_STEPS = 8  # on one measured Hessian
CHEAP = 0.25  # each must leave at most this share of the decrease that was left
DUE = 0.1  # of what one step can finish, as the run's own frame may promise too little
FAR_OFF = 1e-2  # of |f| or its fall: with this much left, there is no need to weigh the rest


@record
class Measured(Record):
    """Each examination gives the reason to stop, a step to take, or None to carry on."""

    _problem: Problem
    _survey: Survey
    _step: Array
    has_curvature: bool

    def __init__(self, models: Models, survey: Survey, max_memory: float) -> None:
        self._models, self._problem, self._survey = models, models.problem, survey
        n = self._problem.n
        self._fits = n <= LARGEST and 8 * MATRICES * n * n <= max_memory
        self._step = np.empty(n) if isinstance(models.metric, Frame) else NOTHING
        self._spent = 0  # calls
        self._known: Curvature | None = None
        self._firm: Frame  # its frame, less the flat directions
        self._steps, self._left_before = 0, math.inf
        self.earned: str | None = None  # the reason to stop, while the last digits are pursued

    def curvature_at(self, point: Point) -> Curvature | None:
        return self._known if self._known and self._known.holds_at(point) else None

    def affordable_looks(self, point: Point) -> int:
        """How often the Hessian may be measured: freely, or at a share of the calls so far."""
        problem, hessians = self._problem, self._models.hessians
        if problem.n <= SMALL or (self._fits and hessians.is_exact and hessians.matrix(point)):
            return MOST_LOOKS
        by_values = problem.is_differenced and not hessians.is_exact
        cost = problem.n // 2 + 2 if by_values else problem.n
        share = 1.0 if cost <= MODEST else DEAR_SHARE
        budget = share * (problem.calls - self._spent) - self._spent
        return min(MOST_LOOKS, int(max(0.0, budget) // cost)) if self._fits else 0

    def is_due(self, point: Point) -> bool:
        """Whether the run's own frame says that this is a minimum."""
        problem, survey, frame = self._problem, self._survey, self._problem.metric
        left = frame.fill_step(point.g, point.x, problem.lower, problem.upper, self._step)
        far_off = max(FAR_OFF * problem.precision.spread(point), problem.precision.value_noise)
        if not frame.learned or left > far_off:
            return False
        shape = Shape.FLAT if survey.in_doubt else Shape.QUADRATIC
        evidence = survey.evidence(point, frame, self._step, left, shape, False)
        return evidence.left <= (1.0 if survey.in_doubt else DUE) * within_a_step(evidence)

    def forget(self) -> None:
        self._keep(None)
        self.earned, self._steps, self._left_before = None, 0, math.inf

    def _keep(self, known: Curvature | None) -> None:
        self._known, self.has_curvature = known, known is not None

    def examine(self, point: Point, stalled: bool) -> str | Iteration | None:
        if not stalled and (known := self.curvature_at(point)):
            if found := self._finish(point, known, stalled):
                return found
        self.forget()
        calls = self._problem.calls
        surveyed = self._survey.conduct(point, stalled, self.affordable_looks(point))
        self._spent += self._problem.calls - calls
        if not isinstance(surveyed, Curvature):
            return surveyed
        self._keep(surveyed)
        self._firm = surveyed.frame.without(surveyed.flat)
        found = self._finish(point, surveyed, stalled)
        if not self.earned and surveyed.shape != Shape.QUADRATIC:
            self._keep(None)
            self._survey.in_doubt = True
        return found

    def _finish(self, point: Point, known: Curvature, stalled: bool) -> str | Iteration | None:
        """Judge the point by a Hessian that holds there, and take its step if that is cheap."""
        problem = self._problem
        evidence, step = self._survey.weigh(point, self._firm, known.shape, stalled)
        cheap = self._steps < MOST_STEPS and evidence.left < CHEAP * self._left_before
        self._steps, self._left_before = self._steps + 1, evidence.left
        self.earned = _reason(evidence, known)
        if not cheap or (self.earned and not self._wants_polish(point, evidence)):
            return self.earned
        problem.turn_central()
        if self.earned:
            return self._polish(point, step) or self.earned
        if way := newton_step(problem, point, known, step):
            return way
        self.earned = _reason(evidence._replace(stalled=True), known)
        if not self.earned and problem.is_differenced:
            problem.precision.come_closer()
        return self.earned

    def _wants_polish(self, point: Point, evidence: Evidence) -> bool:
        """Whether scipy's gtol is unmet, and the gradient is good enough to get nearer."""
        hidden = self._problem.precision.hidden_by_gradient(point, self._firm)
        return point.g_error <= COURTESY_GTOL < point.g_max and CHEAP * evidence.left > hidden

    def _polish(self, point: Point, step: Array) -> Iteration | None:
        with contextlib.suppress(Motionless):
            trial = try_step(self._problem, point, step)
            if trial.decrease > 0.0 and trial.has_gradient():
                return Iteration(trial.point, True, "newton", trial.length, trial.decrease)
        return None


def _reason(evidence: Evidence, known: Curvature) -> str | None:
    """Why this is a minimum, if it is one."""
    if not is_minimum(evidence):
        return None
    left = f"{evidence.left:.3g} <= {negligible(evidence):.3g}"
    reason = f"the measured Hessian leaves a decrease of {left}"
    if len(known.flat) == 0:
        return reason
    rank = f"rank {len(known.firm)} of {len(known.firm) + len(known.flat)}"
    return f"{reason}; it is singular ({rank}), so f does not fully determine x"
