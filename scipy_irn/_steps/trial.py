"""A trial point: how far f fell there, and whether f behaved as a smooth function would."""

import math

import numpy as np

from .._curvature.model import Model
from .._curvature.step import Step
from .._kernels.jit import Array
from .._kernels.points import moved
from .._problem.endings import Motionless
from .._problem.noise_estimator import is_only_noise
from .._problem.point import Point
from .._problem.precision import LEVEL
from .._problem.problem import Problem
from .._problem.returns import quietly
from .rule import Iteration

SLIGHT = 1e-6  # of f's scale; over a step whose slope is less, f is a parabola
LEEWAY = 0.25  # of the slope, for a step on which f is not quite convex or concave
LONG = 0.1  # of a variable's size; the noise in f hardly changes over a shorter step
LOPSIDED, STRONG_DOUBT = 0.01, 3  # an asymmetry of H, and how many odd steps it counts as


class Trial:
    """f at x + share·scale·s, cut to ``max_step`` and clipped to the box.

    The ``decrease`` is -inf if f is not finite there, or if the step is no longer than ``beyond``.
    ``slope`` is that of f along the step as it was made, and ``error`` that of f at its start.
    """

    f, decrease = math.nan, -math.inf
    point: Point | None = None  # once it has a finite gradient
    end_slope = math.nan  # likewise
    most_shrink = 0.1  # of its step, for the next trial if it fails

    def __init__(
        self,
        problem: Problem,
        s: Array,
        scale: float = 1.0,
        beyond: float = 0.0,
        share: float = 1.0,
    ) -> None:
        here = self._start = problem.here
        lower, upper = problem.box
        if problem.metric.max_step is not None:
            share = min(share, problem.metric.permitted(s, scale))
        self.x, clipped, slope, length = moved(here.x, here.g, s, share * scale, lower, upper)
        self.slope, self.length, self.by_slopes = slope, length, problem.has_gradient
        functions, precision = problem.functions, problem.precision
        self._problem, self.limited, self.clipped = problem, share < 1.0, clipped or share < 1.0
        self.is_motionless = length == 0.0 and not self.clipped
        if beyond < length < math.inf and not (self.clipped and slope > 0.0):
            self.f = functions.value(self.x)
        if here.eps != functions.eps:  # that value has shown more digits than f was known to have
            here = self._start = problem.renew()
        error = self.error = here.error
        decrease = here.f - self.f
        if not math.isfinite(decrease):
            problem.symptoms.has_met_minus_infinity |= decrease > 0.0
        elif decrease <= error:
            self._judge_without_gain(decrease)
        else:
            least = min(decrease, precision.gain) if problem.steps else decrease
            is_level = least < LEVEL * min(abs(here.f), precision.first_value - here.f)
            is_long = is_level and length > LONG * problem.metric.least_size
            self.decrease = -math.inf if is_long and self._gains_by_noise() else decrease

    def differentiate(self) -> bool:
        """Evaluate the gradient. If it is not finite the trial has failed."""
        if self.point is not None or self.decrease == -math.inf:
            return self.point is not None
        problem, here, slope = self._problem, self._start, self.slope
        point = problem.differentiate(self.x, self.f)
        if not point.g_norm < math.inf:
            self.decrease = -math.inf
            return False
        self.point, self.end_slope = point, point.slope
        miss = abs(self.f - here.f - 0.5 * (slope + self.end_slope))
        least = 2.0 * self.error + LEEWAY * abs(slope)
        # The change in f should lie between the slopes at the two ends.
        if miss > least and problem.has_gradient and problem.precision.noise.errors is None:
            scale = problem.precision.spread(here)
            if abs(slope) <= SLIGHT * scale or miss > least + abs(self.end_slope - slope):
                problem.symptoms.note_miss(miss, scale, False)
        return True

    def ratio(self, step: Step, predicted: float) -> float:
        """Actual over predicted decrease. Clipping scales the prediction as it does -g·s."""
        if self.clipped and step.descent > 0.0:
            predicted *= min(1.0, -self.slope / step.descent)
        return self.decrease / predicted if predicted > 0.0 else self.decrease * math.inf

    def doubt(self, model: Model, step: Step) -> int:
        """The evidence that H is wrong, from an accepted step, at no cost in calls.

        f and g at the two ends imply a curvature, which should be the model's.
        """
        if model.space.asymmetry > LOPSIDED:
            return STRONG_DOUBT
        if model.landing_descent or self.clipped:
            return 0
        implied = -6.0 * self.decrease - 4.0 * self.slope - 2.0 * self.end_slope
        third_derivative = 6.0 * (self.slope + self.end_slope) + 12.0 * self.decrease
        claimed = step.curvature
        tolerance = 0.25 * max(abs(implied), abs(claimed)) + abs(third_derivative)
        return int(abs(implied - claimed) > tolerance)

    def accepted(self, step: Step, shortened: bool, doubt: int) -> Iteration:
        assert self.point is not None
        is_regularised = step.shift * step.length * step.length > 0.5 * step.descent
        sizes = self.length, self.decrease, shortened or self.limited or is_regularised
        return Iteration(self.point, True, step.kind, *sizes, step.shift, step.sigma, doubt)

    def rejected(self, step: Step) -> Iteration:
        sizes = self.length, self.decrease, True, step.shift, step.sigma
        return Iteration(self._start, False, step.kind, *sizes)

    def if_lower(self, kind: int) -> Iteration | None:
        """Accept it if it lowers f at all, unless its gradient is not finite."""
        if self.decrease > 0.0 and self.differentiate() and self.point:
            return Iteration(self.point, True, kind, self.length, self.decrease)
        return None

    def _judge_without_gain(self, decrease: float) -> None:
        """Where f is too coarse to show the decrease, the gradients at the two ends still can."""
        problem, here = self._problem, self._start
        precision, slope = self._problem.precision, self.slope
        self.decrease = decrease
        # If the gradients are wrong, rises that are each within the error must not add up.
        rise = max(self.f - precision.start_value, 0.5 * (self.f - precision.lowest))
        is_hidden = max(abs(decrease), rise, -0.5 * slope) <= self.error
        # What is left when terms cancel says nothing of their rounding.
        is_unmoved = decrease == 0.0 and abs(here.f) <= -0.5 * slope and problem.has_gradient
        if is_hidden or is_unmoved:
            if self.differentiate():
                self.decrease = -0.5 * (slope + self.end_slope)
        elif decrease <= 0.0 < -slope and -decrease - slope > self.error:
            problem.symptoms.note_failure(
                here, self.length, -decrease - slope, precision.spread(here)
            )

    def _gains_by_noise(self) -> bool:
        """Whether a long step outwards has lowered an f that had levelled off by rounding alone."""
        problem, here, metric = self._problem, self._start, self._problem.metric
        if not metric.is_dense and self.length < LONG * here.x_max:  # to spare a pass over x
            return False
        with quietly():
            further = np.abs(self.x - metric.x0) - np.abs(here.x - metric.x0)
            if not (further > LONG * metric.sizes(here.x)).any():
                return False
        return is_only_noise(problem, here, self.x, self.f, problem.precision.gain)


def try_step(problem: Problem, s: Array, scale: float = 1.0, share: float = 1.0) -> Trial:
    """Raise ``Motionless`` if the step is too short to change x."""
    trial = Trial(problem, s, scale, 0.0, share)
    if trial.is_motionless:
        raise Motionless
    return trial
