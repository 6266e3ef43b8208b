"""Levenberg and Marquardt's steps on a dense Jacobian, each corrected for its own curvature."""

import math
from typing import NamedTuple

import numpy as np

from ..._constraints.program import within_box
from ..._curvature import kinds
from ..._kernels.jit import Array
from ..._problem.endings import Stall
from ..._problem.matrices import triangular_root
from ..._problem.returns import quietly
from ..curvature.gauss_newton import GaussNewton, Linearisation, columns_of
from ..kernels.search import SUFFICIENT
from ..kernels.squares import decrease_along, step_within, update_term
from ..kernels.vectors import OVERSHOOT, dot, norm
from ..problem.point import Point
from ..subproblem.model import Model
from .rule import Iteration, Rule
from .trial import Trial

POOR, GOOD = 0.25, 0.75  # ratios of the actual decrease to the predicted one
SHRINK, GROWTH = 0.3, 2.5  # of the radius, from the step's length
EXACT, LEAP = 1e-4, 100.0  # a ratio this near to 1 shows a linear model, and the radius then leaps
FIRST_RADIUS = 0.01  # of the norm of r, if the variables are all too small to give one
LONGEST_CORRECTION, WORTHWHILE = 0.5, 0.1  # of the step; and what it must add to the ratio
SLOW, MISJUDGED = 0.2, 0.1  # shares of f and of the prediction, for the secant term to be tried
FAINT = 1e-6  # of f; if two steps that predict less fail, the residuals may be noisy
APPROACH = 0.9  # of the way to a bound, at first; a model is often singular there


class Step(NamedTuple):
    """A step, with its length in the scales and the decrease that its model predicts."""

    s: Array
    shift: float
    length: float
    decrease: float
    is_cut: bool = False  # by a bound


class Marquardt:
    """The step rule for residuals with a dense Jacobian.

    Where residuals are large, it adds NL2SOL's secant term for as long as that predicts f better.
    If Gauss-Newton is set aside at a stall, ``general`` takes the steps.
    """

    def __init__(self, model: Model, source: GaussNewton, general: Rule) -> None:
        self._model, self._problem, self._source = model, model.problem, source
        self._general, self._trial, n = general, Trial(model.problem), model.problem.n
        self._radius, self._term, self._uses_term = 0.0, np.zeros((n, n)), False
        # The side of each bound that the last step approached, and that the trial does.
        self._pressed = self._pressing = np.zeros(n)

    def restart(self) -> None:
        self._radius, self._uses_term = 0.0, False
        self._general.restart()

    def decrement(self, here: Linearisation) -> float:
        """The decrease to the minimum of the model that gives the steps."""
        if not self._uses_term:
            return here.decrement
        return step_within(self._quadratic(here), math.inf, np.empty(here.scales.size))[2]

    def _quadratic(self, here: Linearisation) -> Array:
        return here.with_term(self._term) if self._uses_term else here.model

    def advance(self, point: Point) -> Iteration:
        if self._model.hessians.source is not self._source:
            return self._general.advance(point)
        while (found := self._search(point)) is None:
            if not self._source.refine_differences(point):
                raise Stall
            self.restart()
        return found

    def _search(self, point: Point) -> Iteration | None:
        """Shrink the radius until a step gains. None once f could not show its gain."""
        here, trial, was_rejected = self._source.linearised(point), self._trial, False
        rounding = self._source.rounding(point)
        if not self._radius:
            least = FIRST_RADIUS * math.sqrt(2.0 * point.f)
            self._radius = max(norm(here.scales * point.x), least)
        while True:
            model = self._quadratic(here)
            step = self._step(point, here, model)
            if not (step.decrease > rounding and trial.attempt(step.s)):
                return None
            if -math.inf < trial.decrease < GOOD * step.decrease and not step.is_cut:
                self._correct(point, here, step)
            ratio = trial.decrease / step.decrease
            is_faint = was_rejected and ratio < POOR and step.decrease < FAINT * point.f
            if is_faint and self._source.residuals.can_refine:
                return None
            if ratio > SUFFICIENT:
                foreseen = self._before_leaving(point, here)
                del here
                if trial.differentiate():
                    break
                here, ratio = self._source.linearised(point), -math.inf
            self._resize(step, ratio)
            was_rejected = True
        self._resize(step, ratio)
        self._learn(point, *foreseen)
        kind = kinds.RADIUS if step.shift else kinds.NEWTON
        is_short = was_rejected or step.shift > 0.0 or step.is_cut or ratio < POOR
        return Iteration(trial, True, kind, trial.length, trial.decrease, shortened=is_short)

    def _resize(self, step: Step, ratio: float) -> None:
        if not ratio >= POOR:
            self._radius = SHRINK * min(step.length, self._radius)
        elif ratio > GOOD:
            growth = LEAP if abs(ratio - 1.0) < EXACT else GROWTH
            self._radius = max(self._radius, growth * step.length)

    def _step(self, point: Point, here: Linearisation, model: Array) -> Step:
        s = np.empty(point.x.size)
        step = Step(s, *step_within(model, self._radius, s))
        if not self._problem.bounded:
            return step
        below, above = self._problem.box.room(point.x)
        low, high = (
            np.where(self._pressed == side, OVERSHOOT, APPROACH) * side * room
            for side, room in ((-1.0, below), (1.0, above))
        )
        self._pressing = 0.0 * s
        return step if ((low <= s) & (s <= high)).all() else self._cut(here, model, step, low, high)

    def _cut(self, here: Linearisation, model: Array, step: Step, low: Array, high: Array) -> Step:
        """The minimiser of the shifted model within these limits."""
        free, (curvatures, descents, axes) = np.flatnonzero(here.weights), columns_of(model)
        units, shift = here.scales[free], max(step.shift, 1e-14 * curvatures.max())
        turn, k = axes[:, free] * units, free.size
        halves = np.vstack([np.sqrt(curvatures)[:, None] * turn, math.sqrt(shift) * np.eye(k)])
        root, limits = triangular_root(halves), (low[free] * units, high[free] * units)
        u, sides = within_box(root, -descents @ turn, *limits)
        s, parts, self._pressing[free] = np.zeros(low.size), turn @ u, sides
        s[free] = np.where(sides == 0.0, u / units, np.where(sides < 0.0, low[free], high[free]))
        decrease = dot(parts, descents - 0.5 * curvatures * parts)
        return Step(s, step.shift, norm(u), decrease, True)

    def _correct(self, point: Point, here: Linearisation, step: Step) -> None:
        """The trial's own residuals show how they curve along the step. One more call mends that.

        It is geodesic acceleration, with no difference of its own.
        """
        trial, residuals = self._trial, self._source.residuals
        curvatures, _, axes = columns_of(here.model)
        reached, jacobian = residuals.sample(trial.x).r, here.jacobian
        with quietly():
            miss = reached - here.sample.r - jacobian @ step.s
            miss = miss if here.roots is None else here.roots**2 * miss
            parts = -(axes @ (miss @ jacobian)) / (curvatures + step.shift)
            correction = parts @ axes
            hope = point.f - residuals.sample_of(point.x, reached + jacobian @ correction).f
        wanted = max(trial.decrease + WORTHWHILE * step.decrease, POOR * step.decrease)
        if norm(parts) <= LONGEST_CORRECTION * step.length and hope > wanted:
            decrease = trial.decrease
            trial.keep()
            if not (trial.attempt(step.s + correction) and trial.decrease > decrease):
                trial.restore()

    def _before_leaving(self, point: Point, here: Linearisation) -> tuple[Array, Array, float]:
        """The step, and what the old Jacobian makes of it: the gradient there, and the decrease."""
        with quietly():
            s = self._trial.x - point.x
            carried = self._source.residuals.sample(self._trial.x).f_slopes @ here.jacobian
        self._source.release()
        self._pressed = self._pressing
        return s, carried, sum(decrease_along(here.model, here.scales, s))

    def _learn(self, point: Point, s: Array, carried: Array, plain: float) -> None:
        trial = self._trial
        claimed = update_term(self._term, s, point.g, trial.g, carried)
        miss = abs(plain - trial.decrease)
        is_better = abs(plain - 0.5 * claimed - trial.decrease) < 0.5 * miss
        is_needed = self._uses_term or miss > MISJUDGED * abs(plain)
        self._uses_term = is_better and is_needed and trial.decrease < SLOW * point.f
