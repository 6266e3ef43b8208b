"""A trial point, and how far f fell there."""

import math

import numpy as np

from .._kernels.jit import Array, portable
from .._kernels.records import Record, record
from .._kernels.vectors import chord, move
from .._problem.endings import Motionless
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.symptoms import LEEWAY
from .._subproblem.model import Model
from .._subproblem.step import Step
from .rule import Outcome

LOPSIDED, STRONG_DOUBT = 0.01, 3  # an asymmetry of H, and how many odd steps it counts as


@record
class Trial(Record):
    """A point tried from ``start``. Each attempt writes over the last."""

    _problem: Problem
    start: Point
    point: Point
    slope: float  # of f along the step as it was made
    length: float
    decrease: float
    rounding: float
    clipped: bool  # by the box, or by a limit on its length
    limited: bool  # the latter
    _end_slope: float
    _has_end_slope: bool

    def __init__(self, problem: Problem, start: Point, point: Point) -> None:
        self._problem, self.start, self.point = problem, start, point

    def attempt(self, s: Array, scale: float, beyond: float, share: float) -> bool:
        """Try x + share·scale·s, cut to ``max_step`` and clipped. Return whether that moves x.

        The decrease is -inf if f is not finite there, or if it gets no further than ``beyond``.
        """
        problem, start, point = self._problem, self.start, self.point
        share = min(share, problem.metric.permitted(s, scale))
        slope, length, clipped = move(
            start.x, start.g, s, share * scale, problem.lower, problem.upper, point.x
        )
        self.slope, self.length, self.limited = slope, length, share < 1.0
        self.clipped = clipped = clipped or share < 1.0
        self.rounding = rounding = problem.precision.rounding(start)
        self.decrease, self._has_end_slope, point.stamp = -math.inf, False, 0
        if not beyond < length < math.inf or (clipped and slope > 0.0):  # not worth an evaluation
            return length != 0.0 or clipped
        eps = problem.functions.value_eps
        problem.functions.fill(point)
        if eps != problem.functions.value_eps:  # f only looked like float32
            self.rounding = rounding = problem.precision.rounding(start)
        if not math.isfinite(point.f):
            problem.met_minus_infinity |= point.f < 0.0
            return True
        self.decrease = decrease = start.f - point.f
        # Where f is too coarse to show the decrease, the gradients still can. If they are wrong,
        # rises that are each within the rounding must not add up.
        blurred = max(abs(decrease), point.f - problem.start_value) <= rounding >= -0.5 * slope
        # What is left when terms cancel says nothing of their rounding.
        unmoved = decrease == 0.0 and abs(start.f) <= -0.5 * slope and problem.has_gradient
        if blurred or unmoved:
            if self.has_gradient():
                self.decrease = -0.5 * (slope + self.end_slope())
        elif -math.inf < decrease <= 0.0 < -slope and -decrease - slope > rounding:
            spread = problem.precision.spread(start)
            problem.symptoms.witness(start, length, -decrease - slope, spread)
        return True

    def has_gradient(self) -> bool:
        """Evaluate the gradient. If it is not finite the trial has failed."""
        if self.decrease > -math.inf and not self._problem.differentiate(self.point):
            self.decrease = -math.inf
        return self.decrease > -math.inf

    def end_slope(self) -> float:
        if not self._has_end_slope:
            start, point = self.start, self.point
            end, change = chord(point.g, start.x, point.x)[0], point.f - start.f
            self._end_slope, self._has_end_slope = end, True
            if abs(change - 0.5 * (self.slope + end)) > LEEWAY * abs(self.slope):
                self._compare(change, end)
        return self._end_slope

    def _compare(self, change: float, end_slope: float) -> None:
        problem, precision = self._problem, self._problem.precision
        if problem.has_gradient and not precision.has_noisy_gradient:
            least, scale = 2.0 * self.rounding, precision.spread(self.start)
            problem.symptoms.compare(change, self.slope, end_slope, least, scale)

    def report(self, outcome: Outcome, kind: int, shortened: bool) -> None:
        """Accept this trial."""
        if outcome.point.stamp != self.point.stamp:
            outcome.point.become(self.point, self._problem.bounded)
        self._describe(outcome, True, kind, shortened)

    def accept(self, outcome: Outcome, step: Step, shortened: bool, doubt: int) -> None:
        """The same, for a model's step."""
        regularised = step.shift * step.length * step.length > 0.5 * step.descent
        self.report(outcome, step.kind, shortened or self.limited or regularised)
        outcome.shift, outcome.sigma, outcome.doubt = step.shift, step.sigma, doubt

    def reject(self, outcome: Outcome, step: Step) -> None:
        self._describe(outcome, False, step.kind, True)
        outcome.shift, outcome.sigma = step.shift, step.sigma

    def _describe(self, outcome: Outcome, accepted: bool, kind: int, shortened: bool) -> None:
        outcome.is_known, outcome.accepted, outcome.kind = True, accepted, kind
        outcome.length, outcome.decrease = self.length, self.decrease
        outcome.shortened, outcome.doubt, outcome.shift, outcome.sigma = shortened, 0, 0.0, 0.0

    def ratio(self, step: Step, predicted: float) -> float:
        """Actual over predicted decrease. Clipping scales the prediction as it does the slope."""
        if self.clipped and step.descent > 0.0:
            predicted *= min(1.0, -self.slope / step.descent)
        return self.decrease / predicted if predicted > 0.0 else self.decrease * math.inf

    def contradicts(self, step: Step) -> bool:
        """Whether f and g at the two ends imply a curvature that is not the model's."""
        end = self.end_slope()
        implied = -6.0 * self.decrease - 4.0 * self.slope - 2.0 * end
        third_derivative = 6.0 * (self.slope + end) + 12.0 * self.decrease
        tolerance = 0.25 * max(abs(implied), abs(step.curvature)) + abs(third_derivative)
        return abs(implied - step.curvature) > tolerance and not self.clipped


def try_step(
    problem: Problem,
    start: Point,
    s: Array,
    scale: float = 1.0,
    beyond: float = 0.0,
    share: float = 1.0,
) -> Trial:
    """A new trial. Raise ``Motionless`` if the step is too short to change x."""
    trial = Trial(problem, start, Point(np.empty(s.size)))
    if not trial.attempt(s, scale, beyond, share):
        raise Motionless
    return trial


@portable
def doubt(model: Model, step: Step, trial: Trial) -> int:
    """The evidence, from an accepted step and at no cost in calls, that H is wrong."""
    if model.asymmetry > LOPSIDED:
        return STRONG_DOUBT
    return 1 if model.face.landing_descent == 0.0 and trial.contradicts(step) else 0
