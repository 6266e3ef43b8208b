"""How large f is, and how small a change in it or in its gradient can be believed.

Everything here has the units of f; a length in the metric has those of its root.
"""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.points import COARSEST, DEVIATIONS, ROUNDINGS, error_in
from .._kernels.vectors import norm, spread_curvature
from .functions import Functions
from .metric import Metric
from .noise import Noise
from .point import Point
from .returns import quietly

MOVED_ON = 100.0  # times the error, for a decrease to be clear
FADING = 1e-2  # of the recent size of f, from each point to the next
# Shares of f, or of its total decrease if that is less, that do not matter. A measured Hessian
# makes the last digits cheap. An estimate is used where they are dear.
MEASURED_SHARE, ESTIMATED_SHARE = 1e-10, 2e-8
LEVEL = 1e-4  # likewise: f has levelled off if a step gains less

# The guess at f's noise that sets the steps of differences.
LIKELY_ROUNDINGS, LIKELY_GRAINS = 4.0, 100.0
STALE = 1e-10  # of the total decrease; the metric may date from an f that was far larger
SQUARES_SHARE, MOST_SQUARES = 0.1, 1e-12  # the second is of |f|; see ``likely_noise``
SQUARES_OF_GAIN, HIDDEN_SHARE = 1e-6, 1e-8  # of the last step's gain, for an f that tends to 0
LEAST_SECOND, MOST_SECOND = 1e3, 1e6  # of a second difference, over that noise
CHECKING_SECOND = 100.0  # over a measured noise, where values of f only check a Hessian

# Steps for differences of the gradient.
GRADIENT_STEP = 10.0  # times the root of the noise in f
LEAST_VARYING = 1e-6  # the share of |f| that is taken not to be a constant
GRAINS = 1e4  # so that the step is a thousand times the rounding of x
# How much ill-conditioning may amplify the gradient's noise: in a verdict, and in a step.
AMPLIFIED, AMPLIFIED_IN_STEPS = 1e8, 1e3


class Precision:
    """Follows f along the run's path, and knows the errors in it and in its gradient."""

    first_value = math.nan  # f at x0, or at the start of the run that this one resumes
    start_value = math.nan  # f at this run's own start
    lowest = math.inf  # f at the best accepted point
    lowest_error = 0.0  # its error
    gain = 0.0  # of the last accepted step
    is_close = False  # whether differences keep as near to x as the known noise allows
    recent = 0.0  # the size that f has had of late

    def __init__(self, functions: Functions, metric: Metric, noise: Noise) -> None:
        self._functions, self._metric, self.noise = functions, metric, noise

    def error_in(self, point: Point) -> float:
        """The change that values of f cannot vouch for. A new point's ``error`` is this."""
        sizes = abs(point.f), point.sensitivity, point.grain, self.recent
        return error_in(*sizes, self._functions.eps, self.noise.value)

    def total_decrease(self, point: Point) -> float:
        return max(self.first_value - point.f, 0.0)

    def spread(self, point: Point) -> float:
        """The scale of f: its size, or how far it has fallen."""
        return max(abs(point.f), self.first_value - point.f)

    def scale(self, point: Point) -> float:
        """What a decrease is compared with. Neither a constant in f nor a huge f(x0) excuses it."""
        return min(abs(point.f), max(self.first_value - point.f, 0.0))

    def has_moved_on(self, point: Point, since: float) -> bool:
        """Whether f has clearly fallen from that value."""
        return since - point.f > MOVED_ON * point.error

    def floor(self, point: Point, metric: Metric) -> float:
        """The least decrease that f and g can vouch for."""
        if self.noise.errors is None:
            return max(point.error, DEVIATIONS * self.noise.bias)
        return max(point.error, DEVIATIONS * self.hidden(point, metric))

    def likely_noise(self, f: float, grain: float, size: float | None = None) -> float:
        """A generous guess at the noise in f, near a point with this grain, for choosing steps.

        With a ``size``, it is the rounding alone, in a part of f that is so large.
        """
        eps, metric, decrease = self._functions.eps, self._metric, max(self.first_value - f, 0.0)
        part, through_x = size or abs(f), eps * eps * grain
        if self.recent < STALE * decrease:
            through_x = min(through_x, COARSEST / LIKELY_GRAINS * self.recent)
        # A sum of squares has the rounding of its data, times the size of its residuals. That
        # is far too much for a variable with an offset, so it is capped.
        gain = self.lowest - f if f < self.lowest else self.gain
        squares = SQUARES_SHARE * math.sqrt(2.0 * part) * math.sqrt(through_x)
        squares = min(squares, max(MOST_SQUARES * abs(f), SQUARES_OF_GAIN * gain))
        # f may also hold cancellation, as cosh(x) - 1 does, on the scale of all that it has fallen.
        hidden = min(eps * decrease, HIDDEN_SHARE * gain)
        guess = max(LIKELY_ROUNDINGS * eps * part, LIKELY_GRAINS * through_x, squares, hidden)
        if not guess and metric.is_calibrated:
            guess = eps * eps * spread_curvature(metric.sizes(metric.x0), metric.diagonal)
        if size is not None:
            return guess or 1e-300
        if self.is_close:
            guess = min(guess, ROUNDINGS * eps * part + through_x or guess)
        return max(guess, self.noise.value) or 1e-300

    def second_difference(self, f: float, noise: float) -> float:
        """The second difference to aim at: well above the noise, and well below f's decrease."""
        if self._functions.has_gradient and noise == self.noise.value:
            return CHECKING_SECOND * noise
        balanced = 0.0 if self.is_close else math.sqrt(max(self.first_value - f, 0.0) / noise)
        return noise * min(MOST_SECOND, max(LEAST_SECOND, balanced))

    def come_closer(self) -> bool:
        """Take differences nearer to x, as f's third derivative may spoil them. Is that new?"""
        was_close, self.is_close = self.is_close, True
        return not was_close

    def clean_gradient_step(self, point: Point, eps: float) -> float:
        """The length of a forward difference of a gradient whose relative error is ``eps``."""
        whole = abs(point.f)
        size = min(whole, max(self.first_value - point.f, LEAST_VARYING * whole))
        error = max(self.likely_noise(point.f, point.grain, size), eps * size)
        return GRADIENT_STEP * math.sqrt(max(error, GRAINS * eps * eps * point.grain))

    def noise_length(self, point: Point, metric: Metric) -> float:
        """The length of the gradient's noise."""
        return math.sqrt(2.0 * self.hidden(point, metric, AMPLIFIED_IN_STEPS))

    def hidden(self, point: Point, metric: Metric, most_amplified: float = AMPLIFIED) -> float:
        """The decrease that the gradient's noise and error predict by themselves."""
        _, errors, bias = self.noise
        if errors is None:
            return bias
        free = (point.projected == point.g).astype(float)
        hidden = sum(metric.decrease(row, free) for row in errors) / len(errors)
        with quietly():
            apart = 0.5 * float(np.mean(errors**2 @ (metric.diagonal * free)))
        return max(min(hidden, most_amplified * apart, COARSEST * self.spread(point)), bias)

    def slope_noise(self, direction: Array | float) -> float:
        """What the gradient's noise may do to its slope along a direction; for 1, to its norm."""
        if (errors := self.noise.errors) is None:
            return 0.0
        with quietly():
            return DEVIATIONS * max(norm(row * direction) for row in errors)
