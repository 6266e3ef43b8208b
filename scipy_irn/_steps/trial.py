"""A trial point, and how far f fell there."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import chord, move
from .._problem.endings import Motionless
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.symptoms import LEEWAY
from .._subproblem.model import Model
from .._subproblem.step import Step
from .rule import Iteration


class Trial:
    """x + scale·s, cut to ``max_step`` and clipped to the box.

    Its decrease is -inf if f is not finite there, or if it gets no further than ``beyond``.
    """

    __slots__ = (
        "_end_slope",
        "_problem",
        "clipped",
        "decrease",
        "length",
        "limited",
        "point",
        "rounding",
        "slope",
        "start",
    )

    def __init__(
        self,
        problem: Problem,
        start: Point,
        s: Array,
        scale: float = 1.0,
        beyond: float = 0.0,
        share: float = 1.0,
    ) -> None:
        self._problem, self.start, self.point = problem, start, start
        x = np.empty(s.size)
        lower, upper = problem.box
        if problem.metric.max_step is not None:
            share = min(share, problem.metric.permitted(s, scale))
        self.slope, self.length, self.clipped = move(
            start.x, start.g, s, share * scale, lower, upper, x
        )
        self.clipped |= share < 1.0
        self.limited = share < 1.0
        self.rounding = problem.precision.rounding(start)
        self.decrease = -math.inf
        self._end_slope: float | None = None
        if self.length == 0.0 and not self.clipped:
            raise Motionless
        if not beyond < self.length < math.inf or (self.clipped and self.slope > 0.0):
            return  # not worth an evaluation
        self.point = problem.evaluate(x)
        if math.isfinite(self.point.f):
            self.decrease = start.f - self.point.f
        elif self.point.f < 0.0:
            problem.met_minus_infinity = True
        # Where f is too coarse to show the decrease, the gradients still can.
        blurred = abs(self.decrease) <= self.rounding >= -0.5 * self.slope
        unmoved = start.f == self.point.f == 0.0 and problem.scheme is None  # 0 shows no rounding
        if (blurred or unmoved) and self.has_gradient():
            self.decrease = -0.5 * (self.slope + self.end_slope())
        elif (
            -math.inf < self.decrease <= 0.0 < -self.slope
            and -self.decrease - self.slope > self.rounding
        ):
            problem.symptoms.witness(
                start, self.length, -self.decrease - self.slope, problem.precision.spread(start)
            )

    def has_gradient(self) -> bool:
        """Evaluate the gradient. If it is not finite the trial has failed."""
        if self.decrease > -math.inf and not self._problem.differentiate(self.point):
            self.decrease = -math.inf
        return self.decrease > -math.inf

    def end_slope(self) -> float:
        if self._end_slope is None:
            start = self.start
            end = self._end_slope = chord(self.point.g, start.x, self.point.x)[0]
            change = self.point.f - start.f
            if abs(change - 0.5 * (self.slope + end)) > LEEWAY * abs(self.slope):
                self._compare(change, end)
        return self._end_slope

    def _compare(self, change: float, end_slope: float) -> None:
        problem, precision = self._problem, self._problem.precision
        if problem.scheme is None and precision.noise.errors is None:
            least, scale = 2.0 * self.rounding, precision.spread(self.start)
            problem.symptoms.compare(change, self.slope, end_slope, least, scale)

    def ratio(self, step: Step) -> float:
        """Actual over predicted decrease. Clipping scales the prediction as it does the slope."""
        predicted = step.decrease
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

    def record(self, step: Step, accepted: bool, shortened: bool, doubt: int = 0) -> Iteration:
        return Iteration(
            self.point if accepted else self.start,
            accepted,
            step.kind,
            self.length,
            self.decrease,
            step.shift,
            step.sigma,
            shortened
            or self.limited
            or step.shift * step.length * step.length > 0.5 * step.descent,
            doubt,
        )


def doubt(model: Model, step: Step, trial: Trial) -> int:
    """The evidence, from an accepted step and at no cost in calls, that H is wrong."""
    if model.asymmetry > 0.01:
        return 3
    return int(model.face.landing_descent == 0.0 and trial.contradicts(step))
