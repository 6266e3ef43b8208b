"""Tuned steps: Newton's if the model is trusted that far, else a shorter or regularised one."""

import math

from .._curvature import kinds
from .._curvature.curvature import RESOLVED, Curvature
from .._curvature.model import Model
from .._curvature.step import NEWTON, Accuracy, Step, within
from .._problem.endings import NoStep
from .._problem.point import Point
from .._problem.returns import quietly
from .crawl import Crawl
from .interpolation import longer, shorter
from .rule import Iteration, Rule
from .trial import Trial

FIRST_REACH = 10.0  # Cauchy steps, where the curvature along g is positive

# Ratios of actual to predicted decrease.
ACCEPT, GOOD = 0.01, 0.75
ACCEPT_ALONG_LINE = 0.6  # a trial is cheap beside a solve, and an overshoot costs more solves
EXACT = 0.01  # from 1
GROWTH, EXACT_GROWTH = 2.5, 10.0  # of the radius, from the step's length

FORCING = 0.1
MATRIX_FORCING = 1e-3  # a matrix's products cost no calls,
LARGE_MATRIX_FORCING = 0.03  # though those of a large one take time
PROGRESS = 0.35  # for Nash's test
STILL_STEEP = 0.15  # share of the first slope, at the end of a step that is worth extending
LEAST_EXTENSION = 2.0


class Tuned(Rule):
    """The step rule for a run with a Hessian: Newton's step, within a trusted length.

    Its steps need not meet (4), so it runs under the watchdog.
    """

    _radius = 0.0  # in the norm of the model's preconditioner
    _opening = 0  # of the model that gave the last step
    _was_rejected = False  # a step of that model
    _line: Step | None = None  # Newton's step on it, while that is shortened along its own line
    _was_cut = False  # whether the last step was so shortened, and accepted

    def __init__(self, curvature: Curvature, gtol: float) -> None:
        self._curvature, self._problem, self._gtol = curvature, curvature.problem, gtol
        self.restart()

    def restart(self) -> None:
        self._reach = 0.0  # the radius in the metric's length, which outlives a preconditioner
        self._forcing, self._opening = FORCING, 0
        self._crawl = Crawl(self._problem.functions)

    def advance(self, point: Point) -> Iteration:
        curvature, problem = self._curvature, self._problem
        model = curvature.model(may_keep_matrix=self._opening > 0)
        step = self._propose(model)
        while model.space.size >= curvature.patience:  # a long solve may earn a better factor
            model, self._line = curvature.improved(model), None
            step = self._propose(model)
        is_given = curvature.hessians.source.argument is not None  # or else it may be all noise
        trial = Trial(
            problem, step.s, share=1.0 if is_given else model.metric.allowed(step.s, point.x)
        )
        if trial.is_motionless:
            raise NoStep
        ratio, stretch = trial.ratio(step, step.decrease), model.metric.length(step.s) / step.length
        needed = ACCEPT_ALONG_LINE if self._line and not trial.clipped else ACCEPT
        if not (ratio >= needed and trial.differentiate()):
            self._radius = step.length * shorter(-step.descent, step.curvature, -trial.decrease)
            self._reach, self._was_rejected, self._was_cut = self._radius * stretch, True, False
            return trial.rejected(step)

        doubt = trial.doubt(model, step)
        trial, multiple = self._extended(step, trial)
        if ratio > GOOD:
            growth = EXACT_GROWTH if abs(ratio - 1.0) < EXACT else max(GROWTH, multiple)
            self._radius = max(self._radius, growth * step.length)
        self._reach, self._was_cut = self._radius * stretch, step.kind == kinds.DAMPED
        self._crawl.note(model, step.kind, trial)
        found = trial.accepted(step, self._was_rejected, doubt)
        reduction = found.point.g_norm / point.g_norm  # Eisenstat and Walker's second choice
        self._forcing = min(FORCING, 0.9 * reduction * reduction)
        return found

    def _propose(self, model: Model) -> Step:
        """Shortening Newton's step does better than a shift, in a crawl or with a large matrix."""
        if model.g_norm == 0.0:
            raise NoStep
        if self._opening != self._curvature.openings:
            self._opening, self._was_rejected, self._line = self._curvature.openings, False, None
            if self._reach > 0.0 and (unit := model.unit_length()):
                self._radius = self._reach / unit
            else:
                is_convex = model.gradient_curvature() > 0.0
                self._radius = model.natural_length() * (FIRST_REACH if is_convex else 1.0)
        is_large = model.matrix is not None and model.matrix.is_large
        if not (self._line or self._was_rejected) and (is_large or self._crawl.is_noticed):
            self._line = self._newtons_line(model)
        if self._line:
            return _cut(self._line, self._radius)
        return model.step(within(self._radius), self._accuracy(model, math.inf))

    def _newtons_line(self, model: Model) -> Step | None:
        """In a crawl its step may gain little, so its solve may at most double the calls."""
        is_crawl = self._crawl.is_noticed
        limit = self._crawl.calls if is_crawl and model.matrix is None else math.inf
        line = model.attempt(NEWTON, self._accuracy(model, limit))
        if line is None and is_crawl:
            line = model.before_negative_curvature()
        if line and model.space.size < self._curvature.patience:
            # After one step was cut short, the next seldom goes much further.
            longest = EXACT_GROWTH * self._radius if self._was_cut and not is_crawl else math.inf
            self._radius = min(line.length, longest)
        return line

    def _accuracy(self, model: Model, limit: float) -> Accuracy:
        enough = 0.5 * self._gtol if model.point.g_max > self._gtol else 0.0
        forcing, progress = self._forcing, PROGRESS
        if model.matrix is not None:
            forcing = min(
                forcing, LARGE_MATRIX_FORCING if model.matrix.is_large else MATRIX_FORCING
            )
            enough, progress, limit = 0.1 * enough, 0.0, self._curvature.patience
        return Accuracy(forcing, 0.0, math.inf, enough, progress, math.inf, limit)

    def _extended(self, step: Step, trial: Trial) -> tuple[Trial, float]:
        """The step's best multiple. Newton's falls short of singular minima and steep walls."""
        assert trial.point is not None
        is_done = trial.point.g_max <= self._gtol or trial.decrease < RESOLVED * trial.error
        if (
            is_done
            or self._was_rejected
            or trial.clipped
            or not trial.end_slope < STILL_STEEP * trial.slope
        ):
            return trial, 1.0
        multiple = longer(trial.slope, step.curvature, -trial.decrease, trial.end_slope)
        if multiple >= LEAST_EXTENSION:
            further = Trial(self._problem, step.s, multiple, trial.length)
            if further.decrease > trial.decrease and further.differentiate():
                return further, multiple
        return trial, 1.0


def _cut(line: Step, radius: float) -> Step:
    """The part of a step that is within the radius."""
    if radius >= line.length:
        return line
    if (share := radius / line.length) == 0.0:
        raise NoStep
    descent = share * line.descent
    decrease = descent - 0.5 * share * share * line.curvature
    with quietly():
        return Step(share * line.s, 0.0, radius, descent, decrease, kinds.DAMPED)
