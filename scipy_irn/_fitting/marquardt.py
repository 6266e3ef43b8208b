"""Levenberg and Marquardt's steps on a dense Jacobian, each corrected for its own curvature."""

import math
from typing import NamedTuple

import numpy as np

from .._curvature import kinds
from .._curvature.gauss_newton import GaussNewton, row_roots
from .._kernels import squares as kernels
from .._kernels.frame import newton_step_in_box
from .._kernels.jit import NOTHING, Array
from .._kernels.squares import ERROR
from .._kernels.vectors import OVERSHOOT, dot, largest_ratio, norm
from .._problem.endings import Stall
from .._problem.matrices import triangular_root
from .._problem.point import Point
from .._problem.residuals import Sample
from .._problem.squares import Squares
from .._steps.rule import Iteration, Rule
from .._steps.search import SUFFICIENT

POOR, GOOD = 0.25, 0.75  # ratios of the actual decrease to the predicted one
SHRINK, GROWTH = 0.3, 2.5  # of the radius, from the step's length
EXACT, LEAP = 1e-4, 100.0  # a ratio this near to 1 shows a linear model, and the radius then leaps
FIRST_RADIUS = 0.01  # of the norm of r, if the variables are all too small to give one
LONGEST_CORRECTION = 0.5  # of the move before it
WORTHWHILE = 0.1  # what a correction must promise to add to the ratio
MOST_CORRECTIONS = 12  # a row of huge weight needs one for each digit that it pins
SLOW, MISJUDGED = 0.2, 0.1  # shares of f and of the prediction, for the secant term to be tried
FAINT = 1e-6  # of f; if two steps that predict less fail, the residuals may be noisy
APPROACH = 0.9  # of the way to a bound, at first; a model is often singular there
LEAST_SHIFT = 1e-14  # of the largest curvature, so that a model in a box is definite
MOST_LEAP = 10.0  # times its size: the longest move after which a variable may have no effect
BOLDER, LEAST_CAUTION = 0.3, 1e-8  # see ``caution_after``


def caution_after(caution: float, ratio: float) -> float:
    """For ``row_roots``. At 1 the model bounds the cost; it falls for as long as that pays."""
    if not ratio > POOR:
        return min(1.0, caution / BOLDER)
    return max(LEAST_CAUTION, BOLDER * caution) if ratio > 1.0 else caution


class Step(NamedTuple):
    """A step, with its length in the scales and the decrease that its model predicts."""

    s: Array
    shift: float
    length: float
    decrease: float
    sides: Array = NOTHING  # of the bounds that cut it, if any did


class Marquardt(Rule):
    """The step rule for residuals with a dense Jacobian. It also holds their ``model``.

    Where residuals are large, it adds NL2SOL's secant term for as long as that predicts f better.
    """

    model: GaussNewton
    _term = NOTHING  # it is learned from the first step that may need it
    _uses_term, _radius, caution, _faint_failures = False, 0.0, 1.0, 0
    _pressed = NOTHING  # the sides of the last step

    def __init__(self, problem: Squares) -> None:
        self.problem, self.scales = problem, np.zeros(problem.x0.size)  # Moré's
        self.arrive(problem.here)

    def arrive(self, there: Point) -> None:
        problem = self.problem
        problem.here, problem.sample = there, problem.linearised or problem.sample
        roots = row_roots(problem.sample, self.caution) if problem.functions.loss else NOTHING
        self.model = GaussNewton(problem, self.scales, roots)
        self.predicted = self.model.decrement

    def newton_step(self) -> Array:
        rows = self.model.rows
        return rows[:, 1] / rows[:, 0] @ rows[:, 2:]

    def restart(self) -> None:
        self._radius, self._uses_term, self._faint_failures = 0.0, False, 0

    def advance(self, point: Point) -> Iteration:
        """Shrink the radius until a step gains."""
        problem, was_rejected = self.problem, False
        if not self._radius:
            sizes = self.scales * point.x
            self._radius = max(math.sqrt(sizes.dot(sizes)), FIRST_RADIUS * math.sqrt(2.0 * point.f))
        while True:
            rows = self.model.with_term(self._term) if self._uses_term else self.model.rows
            step = Step(*kernels.step_within(rows, self._radius))
            step = self._inside(step, rows) if problem.bounded else step
            if not step.decrease > point.error or self._faint_failures > 1:
                raise Stall
            x = problem.box.clip(point.x + step.s) if problem.bounded else point.x + step.s
            trial = problem.functions.sample(x)
            if -math.inf < point.f - trial.f < GOOD * step.decrease and not step.sides.size:
                trial = self._corrected(trial, step)
            ratio = (point.f - trial.f) / step.decrease
            there = self._take(trial, step, ratio) if ratio > SUFFICIENT else None
            if there and not problem.slopes.table[ERROR].max() < 1.0:
                if (leap := self._leap_to_nothing(point.x, there.x)) > MOST_LEAP:
                    there, self._radius = None, step.length * MOST_LEAP / leap
            if not (there and ratio >= POOR):
                self._radius = SHRINK * min(step.length, self._radius)
                is_faint = step.decrease < FAINT * point.f
                self._faint_failures += is_faint and not problem.slopes.noise.size
            elif ratio > GOOD:
                growth = LEAP if abs(ratio - 1.0) < EXACT else GROWTH
                self._radius, self._faint_failures = max(self._radius, growth * step.length), 0
            if problem.functions.loss:
                self.caution = caution_after(self.caution, ratio)
            if there:
                break
            if problem.linearised is not problem.sample:
                problem.linearise()
                self.arrive(problem.here)
            was_rejected = True
        is_short = was_rejected or step.shift > 0.0 or step.sides.size > 0 or ratio < POOR
        move, kind = there.x - point.x, kinds.RADIUS if step.shift else kinds.NEWTON
        return Iteration(there, True, kind, math.sqrt(move.dot(move)), point.f - there.f, is_short)

    def _take(self, trial: Sample, step: Step, ratio: float) -> Point | None:
        """Differentiate the trial, once the old Jacobian has been let go."""
        problem, here, self._pressed = self.problem, self.problem.here, step.sides
        gain, carried = here.f - trial.f, None
        if gain < SLOW * here.f and (self._term.size or abs(ratio - 1.0) > MISJUDGED):
            s, roots = trial.x - here.x, self.model.roots
            image = s @ self.model.columns * (roots if roots.size else 1.0)
            carried, plain = (
                self.model.columns @ trial.slopes,
                -dot(here.g, s) - 0.5 * dot(image, image),
            )
        del self.model
        there, was_used, self._uses_term = problem.differentiate(trial), self._uses_term, False
        if there and carried is not None:
            claimed = self._update_term(s, there.g - here.g, there.g - carried)
            miss = abs(plain - gain)
            is_needed = was_used or miss > MISJUDGED * abs(plain)
            self._uses_term = is_needed and abs(plain - 0.5 * claimed - gain) < 0.5 * miss
        return there

    def _leap_to_nothing(self, start: Array, end: Array) -> float:
        """The longest move, over its own size, of a variable that now has no effect.

        Far below its data, a model's slope in a rate can fling that rate on to a plateau.
        """
        is_lost = (self.problem.norms == 0.0) & (start != 0.0)
        return largest_ratio((end - start) * is_lost, start)

    def _update_term(self, s: Array, change: Array, turn: Array) -> float:
        """Dennis, Gay and Welsch's sized update of the curvature that JᵀJ lacks.

        Of the gradient's ``change``, the ``turn`` is due to that in the Jacobian. Return the
        curvature that the term gave along the step, beforehand.
        """
        term = self._term = self._term if self._term.size else np.zeros((s.size, s.size))
        claimed, curvature = dot(s, image := term @ s), dot(s, change)
        sizing = min(1.0, abs(dot(s, turn) / claimed)) if claimed else 1.0
        miss, change = turn - sizing * image, change / curvature
        half = np.outer(miss - 0.5 * (miss @ s) * change, change)
        if curvature > 0.0 and np.isfinite(half).all():
            self._term = sizing * term + half + half.T
        return claimed

    def _inside(self, step: Step, rows: Array) -> Step:
        """The minimiser of the shifted model within the box, if the step leaves it."""
        below, above = self.problem.box.room(self.problem.here.x)
        pressed = self._pressed if self._pressed.size else 0.0
        low = -np.where(pressed < 0.0, OVERSHOOT, APPROACH) * below
        high = np.where(pressed > 0.0, OVERSHOOT, APPROACH) * above
        if ((low <= step.s) & (step.s <= high)).all():
            return step
        free = np.flatnonzero(self.model.weights)
        units, curvatures, descents = self.scales[free], rows[:, 0], rows[:, 1]
        turn, shift = rows[:, 2 + free] * units, max(step.shift, LEAST_SHIFT * curvatures.max())
        halves = np.sqrt(curvatures)[:, None] * turn, math.sqrt(shift) * np.eye(free.size)
        root = np.ascontiguousarray(triangular_root(np.vstack(halves)))
        limits = low[free] * units, high[free] * units
        u = newton_step_in_box(root, -descents @ turn, np.zeros(free.size), *limits)[0]
        s, sides, parts = np.zeros(low.size), np.zeros(low.size), turn @ u
        s[free], sides[free] = OVERSHOOT * u / units, 1.0 * (u >= limits[1]) - (u <= limits[0])
        decrease = float(parts @ (descents - 0.5 * curvatures * parts))
        return Step(s, step.shift, norm(u), decrease, sides)

    def _corrected(self, trial: Sample, step: Step) -> Sample:
        """The trial's own residuals show how they curve along the step. One more call mends that.

        It is geodesic acceleration, with no difference of its own.
        """
        problem, model, here, longest = self.problem, self.model, self.problem.sample, step.length
        linear, left = here.r + step.s @ model.columns, np.zeros(1)
        for _ in range(MOST_CORRECTIONS):
            change = trial.r - here.r - left
            known = model.columns, model.roots, model.rows
            move, length, rest = kernels.undo(*known, step.shift, change, step.s)
            hope = here.f - problem.functions.sample_of(here.x, linear + left + rest).f
            wanted = max(here.f - trial.f + WORTHWHILE * step.decrease, POOR * step.decrease)
            if not (length <= LONGEST_CORRECTION * longest and hope > wanted):
                break
            other = problem.functions.sample(problem.box.clip(trial.x + move))
            if not other.f < trial.f:
                break
            trial, longest, left = other, length, left + rest
            if here.f - trial.f >= POOR * step.decrease:
                break
        return trial
