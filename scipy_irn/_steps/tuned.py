"""The tuned step: Newton's where the model is trusted that far, else a regularised one."""

import math

from .._kernels.vectors import norm
from .._problem.point import Point
from .._subproblem.model import Model
from .._subproblem.models import Models
from .._subproblem.step import Accuracy, Step, cubic, within
from .interpolation import longer, shorter
from .rule import Iteration
from .trial import Trial, doubt

ACCEPT = 0.01
GOOD = 0.75
POOR = 0.25
GROW = 3.0
FIRST = 100.0
FORCING = 0.1
MATRIX_FORCING = 1e-3
NASH = 0.3
MIX = 0.5
EXTEND = 0.2
MIN_EXTEND = 2.0
LEAST = 0.1
BACKTRACK = 0
ENOUGH = 0.5
KEEP = 1.0


class Tuned:
    """Keeps a trusted length. Its steps need not meet (4), so it runs under the watchdog."""

    def __init__(self, models: Models, gtol: float) -> None:
        self._models, self._problem, self._gtol = models, models.problem, gtol
        self.restart()

    def restart(self) -> None:
        self._model: Model | None = None
        self._radius = 0.0  # in the norm of the model's preconditioner
        self._reach = 0.0  # the same, in the 2-norm
        self._forcing = FORCING
        self._shortened = False

    def advance(self, point: Point) -> Iteration:
        model = self._models.at(point)
        if model is not self._model:
            self._model, self._shortened = model, False
            self._radius = self._carried_radius(model)
        step = model.step(within(self._radius), self._accuracy(point))
        trial = Trial(self._problem, point, step.s)
        ratio = trial.ratio(step)
        stretch = norm(step.s) / step.length
        if not (ratio >= ACCEPT and trial.has_gradient()):
            share = shorter(-step.descent, step.curvature, -trial.decrease)
            self._radius = step.length * min(0.5, max(LEAST, share))
            self._reach, self._shortened = self._radius * stretch, True
            return trial.record(step, False, True)
        evidence = doubt(model, step, trial)
        best, scale = self._extend(step, trial)
        if ratio < POOR:
            self._radius = 0.5 * step.length
        elif ratio > GOOD:
            self._radius = max(self._radius * KEEP, GROW * step.length, scale * step.length)
        self._reach = self._radius * stretch
        progress = best.point.g_length / point.g_length
        self._forcing = min(FORCING, 0.9 * progress * progress) if progress < 1.0 else FORCING
        return best.record(step, True, self._shortened, evidence)

    def _carried_radius(self, model: Model) -> float:
        unit = model.unit_length() if model.pull > 0.0 else 1.0
        if self._radius == 0.0:
            size = max(1.0, norm(model.point.x)) / unit
            curvature = abs(model.gradient_curvature()) if model.pull > 0.0 else 0.0
            cauchy = model.pull / curvature if curvature * 1e8 * size > model.pull else size
            self._first = True
            return cauchy * (FIRST if model.gradient_curvature() > 0 else 1.0)
        if self._first:
            self._first = False
            return self._reach / unit
        return (self._reach / unit) ** MIX * self._radius ** (1 - MIX)

    def _accuracy(self, point: Point) -> Accuracy:
        enough = ENOUGH * self._gtol if point.g_max > self._gtol else 0.0
        if self._models.products_are_free(point):
            return Accuracy(min(self._forcing, MATRIX_FORCING), enough=0.1 * enough)
        return Accuracy(self._forcing, 0.0, math.inf, enough, NASH)

    def _extend(self, step: Step, trial: Trial) -> tuple[Trial, float]:
        """Go further along a step that ended still well downhill."""
        end = trial.end_slope()
        if (
            end > EXTEND * trial.slope
            or trial.point.g_max <= self._gtol
            or trial.clipped
            or self._shortened
            or trial.decrease < 1e3 * trial.rounding
        ):
            return trial, 1.0
        scale = min(4.0, longer(trial.slope, step.curvature, -trial.decrease, end))
        if scale < MIN_EXTEND:
            return trial, 1.0
        further = Trial(self._problem, trial.start, step.s, scale)
        if further.decrease > trial.decrease and further.has_gradient():
            return further, scale
        return trial, 1.0
