"""The tuned step: Newton's if the model is trusted that far, else a shorter or regularised one."""

import math

from .._problem.endings import Stall
from .._problem.point import Point
from .._subproblem.model import Model
from .._subproblem.models import Models
from .._subproblem.step import NEWTON, Accuracy, Step, within
from .crawl import Crawl
from .interpolation import longer, shorter
from .rule import Iteration
from .trial import Trial, doubt, try_step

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


class Tuned:
    """Keeps a trusted length. Its steps need not meet (4), so it runs under the watchdog."""

    def __init__(self, models: Models, gtol: float) -> None:
        self._models, self._problem, self._gtol = models, models.problem, gtol
        self.restart()

    def restart(self) -> None:
        self._model: Model | None = None
        self._radius = 0.0  # in the norm of the model's preconditioner
        self._reach = 0.0  # the same in the metric's length, which outlives that preconditioner
        self._forcing = FORCING
        self._shortened = False
        self._line: Step | None = None  # Newton's step, while it is shortened along its own line
        self._crawl = Crawl(self._problem.functions)

    def advance(self, point: Point) -> Iteration:
        model, step = self._propose(point)
        trial = try_step(
            self._problem, point, step.s, share=self._models.trusted_share(point, step.s)
        )
        ratio = trial.ratio(step)
        stretch = self._problem.metric.length(step.s) / step.length
        least = ACCEPT_ALONG_LINE if self._line and not trial.clipped else ACCEPT
        if not (ratio >= least and trial.has_gradient()):
            self._radius = step.length * shorter(-step.descent, step.curvature, -trial.decrease)
            self._reach, self._shortened = self._radius * stretch, True
            return trial.record(step, False, True)

        evidence = doubt(model, step, trial)
        scale = 1.0
        if trial.end_slope() < STILL_STEEP * trial.slope:
            trial, scale = self._extend(step, trial)
        if ratio > GOOD:
            growth = EXACT_GROWTH if abs(ratio - 1.0) < EXACT else max(GROWTH, scale)
            self._radius = max(self._radius, growth * step.length)
        self._reach = self._radius * stretch
        self._crawl.note(step, model, trial)
        fall = trial.point.g_length / point.g_length  # Eisenstat and Walker's second choice
        self._forcing = min(FORCING, 0.9 * fall * fall)
        return trial.record(step, True, self._shortened, evidence)

    def _propose(self, point: Point) -> tuple[Model, Step]:
        """Solve for a step, starting again whenever a long solve earns a better preconditioner."""
        models = self._models
        while True:
            model = models.thrifty_at(point, self._model)
            if model is not self._model:
                self._model, self._shortened, self._line = model, False, None
                self._radius = self._first_radius(model)
            if self._line is not None:
                return model, self._line.cut_to(self._radius)
            accuracy = self._accuracy(model, models.patience)
            line = None if self._shortened else self._newton_line(model, accuracy)
            step = line or model.step(within(self._radius), accuracy)
            if model.size < accuracy.limit:
                if line:
                    self._line, self._radius = line, line.length
                return model, step
            models.improve(model)

    def _newton_line(self, model: Model, accuracy: Accuracy) -> Step | None:
        """Newton's step, where shortening it does better than regularising it."""
        if self._crawl.is_noticed:
            return model.truncated(accuracy)
        return model.attempt(NEWTON, accuracy) if model.has_large_matrix else None

    def _first_radius(self, model: Model) -> float:
        if model.pull == 0.0:
            raise Stall
        if self._reach > 0.0:
            return self._reach / model.unit_length()
        return model.natural_length() * (FIRST_REACH if model.gradient_curvature() > 0.0 else 1.0)

    def _accuracy(self, model: Model, limit: float) -> Accuracy:
        enough = 0.5 * self._gtol if model.point.g_max > self._gtol else 0.0
        if model.matrix is None:
            return Accuracy(self._forcing, 0.0, math.inf, enough, PROGRESS)
        most = LARGE_MATRIX_FORCING if model.has_large_matrix else MATRIX_FORCING
        return Accuracy(min(self._forcing, most), enough=0.1 * enough, limit=limit)

    def _extend(self, step: Step, trial: Trial) -> tuple[Trial, float]:
        """Go further along the step. Newton's falls short of singular minima and steep walls."""
        done = trial.point.g_max <= self._gtol or trial.decrease < 1e3 * trial.rounding
        if done or self._shortened:
            return trial, 1.0
        if trial.clipped:
            scale = 4.0 if step.shift > 0.0 and trial.end_slope() < 0.9 * trial.slope else 1.0
        else:
            scale = longer(trial.slope, step.curvature, -trial.decrease, trial.end_slope())
        if scale >= 2.0:
            further = try_step(self._problem, trial.start, step.s, scale, trial.length)
            if further.decrease > trial.decrease and further.has_gradient():
                return further, scale
        return trial, 1.0
