"""The tuned step: Newton's if the model is trusted that far, else a shorter or regularised one."""

import math

import numpy as np

from .._kernels.records import Record, record
from .._problem.point import Point
from .._subproblem.model import Model
from .._subproblem.step import NEWTON, Accuracy, Request, Step
from .crawl import Crawl
from .interpolation import longer, shorter
from .rule import Outcome
from .search import RESOLVED, LineSearch
from .trial import Trial, doubt

# Ratios of actual to predicted decrease.
ACCEPT, GOOD = 0.01, 0.75
ACCEPT_ALONG_LINE = 0.6  # a trial is cheap beside a solve, and an overshoot costs more solves
EXACT = 0.01  # from 1
GROWTH, EXACT_GROWTH = 2.5, 10.0
FIRST_REACH = 10.0  # Cauchy steps, where the curvature along g is positive

FORCING = 0.1
MATRIX_FORCING = 1e-3  # a matrix's products cost no calls,
LARGE_MATRIX_FORCING = 0.03  # though those of a large one take time
PROGRESS = 0.35
STILL_STEEP = 0.15  # share of the first slope, at the end of a step that is worth extending
AS_STEEP, CLIPPED_EXTENSION = 0.9, 4.0  # the same for a clipped step, and how far that then goes
LEAST_EXTENSION = 2.0


@record
class Tuned(Record):
    """The step rule for a run with a Hessian: Newton's step, within a trusted length.

    Its steps need not meet (4), so it runs under the watchdog.
    """

    _model: Model
    _trial: Trial
    _further: Trial
    _step: Step
    _line: Step  # Newton's step, while it is shortened along its own line
    _has_line: bool
    _crawl: Crawl
    _gtol: float
    _opening: int  # of the model that gave the last step, or 0
    _radius: float  # in the norm of the model's preconditioner
    _reach: float  # the same in the metric's length, which outlives that preconditioner
    _forcing: float
    _shortened: bool

    def __init__(self, model: Model, search: LineSearch, gtol: float) -> None:
        """It borrows the search's room for trials."""
        self._model, self._gtol, n = model, gtol, model.problem.n
        self._trial, self._further = search.first, search.second
        self._step, self._line = Step(np.empty(n)), Step(np.empty(n))
        self._crawl = Crawl(model.problem.functions)

    def restart(self) -> None:
        self._opening = 0

    def advance(self, point: Point, outcome: Outcome) -> bool:
        model, step, trial = self._model, self._step, self._trial
        if not (self._propose() and trial.attempt(step.s, 1.0, 0.0, model.trusted_share(step.s))):
            return False
        ratio = trial.ratio(step, step.decrease)
        stretch = model.metric.length(step.s) / step.length
        least = ACCEPT_ALONG_LINE if self._has_line and not trial.clipped else ACCEPT
        if not (ratio >= least and trial.has_gradient()):
            self._radius = step.length * shorter(-step.descent, step.curvature, -trial.decrease)
            self._reach, self._shortened = self._radius * stretch, True
            trial.reject(outcome, step)
            return True

        evidence = doubt(model, step, trial)
        scale = self._extend() if trial.end_slope() < STILL_STEEP * trial.slope else 1.0
        trial = self._further if scale > 1.0 else trial
        if ratio > GOOD:
            growth = EXACT_GROWTH if abs(ratio - 1.0) < EXACT else max(GROWTH, scale)
            self._radius = max(self._radius, growth * step.length)
        self._reach = self._radius * stretch
        self._crawl.note(step, model, trial)
        fall = trial.point.g_length / point.g_length  # Eisenstat and Walker's second choice
        self._forcing = min(FORCING, 0.9 * fall * fall)
        trial.accept(outcome, step, self._shortened, evidence)
        return True

    def _propose(self) -> bool:
        """Solve for a step, starting again whenever a long solve earns a better preconditioner."""
        model = self._model
        if self._opening == 0:
            self._reach, self._forcing = 0.0, FORCING
            self._crawl.restart()
        while True:
            model.open_thriftily(self._opening != 0)
            if model.pull == 0.0:
                return False
            if model.openings != self._opening:
                self._opening, self._shortened, self._has_line = model.openings, False, False
                self._radius = self._first_radius()
            if not self._has_line:
                accuracy = self._accuracy(model.patience)
                has_line = not self._shortened and self._finds_line(accuracy)
                within = Request(0.0, self._radius, 0.0)
                if not (has_line or model.solve(within, accuracy, model.size, self._step)):
                    return False
                if model.size >= accuracy.limit:
                    model.improve()
                    continue
                if not has_line:
                    return True
                self._has_line, self._radius = True, self._line.length
            self._step.cut_from(self._line, self._radius)
            return True

    def _finds_line(self, accuracy: Accuracy) -> bool:
        """Newton's step, where shortening it does better than regularising it."""
        model = self._model
        if self._crawl.is_noticed:
            affordable = self._accuracy(self._crawl.most_products(model))
            return model.solve_truncated(affordable, self._line)
        return model.has_large_matrix and model.solve(NEWTON, accuracy, model.size, self._line)

    def _first_radius(self) -> float:
        model = self._model
        if self._reach > 0.0:
            return self._reach / model.unit_length()
        return model.natural_length() * (FIRST_REACH if model.gradient_curvature() > 0.0 else 1.0)

    def _accuracy(self, limit: float) -> Accuracy:
        model, inf = self._model, math.inf
        enough = 0.5 * self._gtol if model.point.g_max > self._gtol else 0.0
        if not model.has_matrix:
            return Accuracy(self._forcing, 0.0, inf, enough, PROGRESS, inf, limit)
        most = LARGE_MATRIX_FORCING if model.has_large_matrix else MATRIX_FORCING
        return Accuracy(min(self._forcing, most), 0.0, inf, 0.1 * enough, 0.0, inf, limit)

    def _extend(self) -> float:
        """Try further along the step, and return the multiple of it that is best.

        Newton's step falls short of singular minima and steep walls.
        """
        step, trial, further = self._step, self._trial, self._further
        done = trial.point.g_max <= self._gtol or trial.decrease < RESOLVED * trial.rounding
        if done or self._shortened:
            return 1.0
        if trial.clipped:
            is_steep = step.shift > 0.0 and trial.end_slope() < AS_STEEP * trial.slope
            scale = CLIPPED_EXTENSION if is_steep else 1.0
        else:
            scale = longer(trial.slope, step.curvature, -trial.decrease, trial.end_slope())
        if scale < LEAST_EXTENSION:
            return 1.0
        further.attempt(step.s, scale, trial.length, 1.0)
        return scale if further.decrease > trial.decrease and further.has_gradient() else 1.0
