"""How large f is, and how small a change in it or in its gradient can be believed."""

import math

import numpy as np

from .._kernels.jit import Array, Rows
from .._kernels.records import Record, python, record
from .._kernels.vectors import dot, norm, scaled_norm
from .._metric.metric import Metric
from .differences import quietly
from .functions import Functions
from .noise import Noise
from .point import Point

ROUNDINGS = 10.0  # units in the last place of f, that count as no change
DEVIATIONS = 4.0  # of a noise, likewise
COARSEST = 1e-4  # of f's scale: the most that an estimate of what x or g hides may excuse
DROWNED = 3.0  # times the noise in g; steps on noisy gradients leave about this much
FADING = 1e-2  # of the recent size of f, from each point to the next
STALE = 1e-10  # of the fall
MOVED_ON = 100.0  # roundings

# The guess at f's noise that sets the steps of differences.
LIKELY_ROUNDINGS, LIKELY_GRAINS = 4.0, 100.0
SQUARES_SHARE, MOST_SQUARES = 0.1, 1e-12  # the second is of |f|; see ``_likely_rounding``
SQUARES_OF_GAIN, HIDDEN_SHARE = 1e-6, 1e-8  # of the last step's gain, for an f that tends to 0
LEAST_BEND, MOST_BEND = 1e3, 1e6  # of a second difference, over that noise
CHECKING_BEND = 100.0  # over a measured noise, where values of f only check a Hessian
STILL_CLOSE = 1e-4  # of |f|; after a larger gain, f may be gentler again
JUMP_SHARE, JUMP_NOISES = 0.1, 1e4  # of f's scale, and times its noise

# Steps for differences of the gradient.
GRADIENT_STEP = 10.0  # times the root of the noise in f
LEAST_VARYING = 1e-6  # the share of |f| that is taken not to be a constant
GRAINS = 1e4  # so that the step is a thousand times the rounding of x
LEAST_BLURS, MOST_BLURS = 30.0, 1e4  # times the length of the gradient's noise

# How much ill-conditioning may amplify the gradient's noise: in a verdict, and in a step.
AMPLIFIED, AMPLIFIED_IN_STEPS = 1e8, 1e3


@record
class Precision(Record):
    """Says how small a change in f or in g can be believed.

    Everything here has the units of f; a length in the metric has those of its root.
    """

    _functions: Functions
    _metric: Metric
    first_value: float
    is_close: bool  # whether differences keep as near to x as the known noise allows
    _recent: float  # the size that f has had of late
    _standing: float  # f at the last accepted point
    _gain: float  # its fall there
    value_noise: float  # these three follow ``noise``
    bias: float
    has_noisy_gradient: bool

    def __init__(self, functions: Functions, metric: Metric, noise: Noise) -> None:
        self._functions, self._metric, self.noise = functions, metric, noise
        self.first_value = self._standing = math.nan

    @property
    def noise(self) -> Noise:
        return self._noise

    @noise.setter
    def noise(self, noise: Noise) -> None:
        self._noise, self.value_noise, self.bias = noise, noise.value, noise.bias
        self.has_noisy_gradient = noise.errors is not None

    def arrive(self, f: float) -> None:
        """Take note of f at the start, or at an accepted point."""
        if math.isnan(self.first_value):
            self.first_value = self._standing = f
        gain, size, faded = self._standing - f, abs(f), FADING * self._recent
        self._standing, self._gain = f, gain if gain > 0.0 else 0.0
        self._recent = size if size > faded else faded
        if self.is_close and gain > STILL_CLOSE * size:
            self.is_close = False

    def fall(self, point: Point) -> float:
        fall = self.first_value - point.f
        return fall if fall > 0.0 else 0.0

    def spread(self, point: Point) -> float:
        """The scale of f: its size, or how far it has fallen."""
        return max(abs(point.f), self.first_value - point.f)

    def own_rounding(self, point: Point) -> float:
        """The rounding of an f that is computed to its last digit, with that of x."""
        eps, size = self._functions.value_eps, abs(point.f)
        through_x = eps * (point.sensitivity + eps * point.grain)
        if through_x > COARSEST * size:
            through_x = min(through_x, COARSEST * max(size, self._recent))
        return ROUNDINGS * eps * size + through_x

    def rounding(self, point: Point) -> float:
        """The change in f that its values cannot vouch for."""
        own = self.own_rounding(point)
        return max(own, DEVIATIONS * self.value_noise) if self.value_noise else own

    def noise_floor(self, point: Point, metric: Metric) -> float:
        """The least decrease that f and g together can vouch for."""
        return max(self.rounding(point), DEVIATIONS * self.hidden(point, metric))

    def has_moved_on(self, point: Point, since: float) -> bool:
        """Whether f has clearly fallen from that value."""
        return since - point.f > MOVED_ON * self.rounding(point)

    def least_noise(self, point: Point) -> float:
        """The error of a value of f, with nothing assumed."""
        return 0.5 * max(self._functions.value_eps * abs(point.f), self.value_noise)

    def likely_noise(self, point: Point) -> float:
        """A generous guess at the noise in f, for choosing steps. It is never 0."""
        guess = max(self._likely_rounding(point, abs(point.f)), self.value_noise)
        return min(guess, self.rounding(point) or guess) if self.is_close else guess

    def bend(self, point: Point, noise: float) -> float:
        """The second difference to aim at: well above the noise, and well below f's fall."""
        if self._functions.has_gradient and noise == self.value_noise:
            return CHECKING_BEND * noise
        if self.is_close:
            return LEAST_BEND * noise
        return noise * min(MOST_BEND, max(LEAST_BEND, math.sqrt(self.fall(point) / noise)))

    def come_closer(self) -> bool:
        """Take differences nearer to x, as f's third derivative may spoil them. Is that new?"""
        was_close, self.is_close = self.is_close, True
        return not was_close

    def jump(self, point: Point) -> float:
        """A change in f that no forward difference makes, unless it crosses a wall."""
        return max(JUMP_SHARE * self.spread(point), JUMP_NOISES * self.value_noise)

    def clean_gradient_step(self, point: Point, eps: float) -> float:
        """The length of a forward difference of a gradient whose relative error is ``eps``."""
        size = min(abs(point.f), max(self.fall(point), LEAST_VARYING * abs(point.f)))
        rounding = max(self._likely_rounding(point, size), eps * size)
        return GRADIENT_STEP * math.sqrt(max(rounding, GRAINS * eps * eps * point.grain))

    def gradient_step(self, point: Point, eps: float) -> float:
        """The same, lengthened to balance the gradient's noise against f's third derivative."""
        blur = self.blur(point, self._metric)
        balanced = math.sqrt(blur * math.sqrt(self.fall(point) or abs(point.f)))
        noisy = max(min(balanced, MOST_BLURS * blur), LEAST_BLURS * blur)
        return max(self.clean_gradient_step(point, eps), noisy)

    def blur(self, point: Point, metric: Metric) -> float:
        """The length of the gradient's noise."""
        return math.sqrt(2.0 * self._hidden(point, metric, AMPLIFIED_IN_STEPS))

    def hidden(self, point: Point, metric: Metric) -> float:
        """The decrease that the gradient's noise and error promise by themselves."""
        return self._hidden(point, metric, AMPLIFIED)

    def _hidden(self, point: Point, metric: Metric, most_amplified: float) -> float:
        noisy = self.has_noisy_gradient
        return self._hidden_by_noise(point, metric, most_amplified) if noisy else self.bias

    @python
    def _hidden_by_noise(self, point: Point, metric: Metric, most_amplified: float) -> float:
        errors, free = self.noise.errors, (point.projected == point.g).astype(float)
        assert errors is not None
        hidden = sum(metric.decrease(row, free) for row in errors) / len(errors)
        with quietly():
            apart = 0.5 * float(np.mean(errors**2 @ (metric.diagonal * free)))
        hidden = min(hidden, most_amplified * apart, COARSEST * self.spread(point))
        return max(hidden, self.bias)

    @python
    def is_drowned(self, point: Point) -> bool:
        """Whether the gradient is no larger than its own noise could make it."""
        if (errors := self.noise.errors) is None:
            return False
        with quietly():
            sizes = 1.0 / np.sqrt(self._metric.diagonal)
        noise = max(scaled_norm(row, sizes) for row in errors)
        return scaled_norm(point.projected, sizes) <= DROWNED * noise

    @python
    def slope_noise(self, direction: Array | float) -> float:
        """What the gradient's noise may do to its slope along a direction; for 1, to its norm."""
        if (errors := self.noise.errors) is None:
            return 0.0
        with quietly():
            return DEVIATIONS * max(norm(row * direction) for row in errors)

    def shows_curvature(self, fall: float, move: Rows) -> bool:
        """Whether a move, with this fall in f, changed the gradient by more than its noise."""
        if self.has_noisy_gradient:
            return self._outgrows_noise(move)
        return self._functions.has_gradient or abs(fall) > self.value_noise

    @python
    def _outgrows_noise(self, move: Rows) -> bool:
        return dot(move[0], move[1]) > self.slope_noise(move[0])

    def _likely_rounding(self, point: Point, size: float) -> float:
        eps, metric = self._functions.value_eps, self._metric
        grain = eps * eps * metric.grain(point.x)
        if self._recent < STALE * self.fall(point):  # the metric may date from a far larger f
            grain = min(grain, COARSEST / LIKELY_GRAINS * self._recent)
        # A sum of squares has the rounding of its data, times the size of its residuals. That
        # is far too much for a variable with an offset, so it is capped.
        squares = SQUARES_SHARE * math.sqrt(2.0 * size) * math.sqrt(grain)
        gain = self._standing - point.f if point.f < self._standing else self._gain
        squares = min(squares, max(MOST_SQUARES * abs(point.f), SQUARES_OF_GAIN * gain))
        # f may also hold cancellation, as cosh(x) - 1 does, on the scale of all that it has fallen.
        hidden = min(eps * self.fall(point), HIDDEN_SHARE * gain)
        guess = max(LIKELY_ROUNDINGS * eps * size, LIKELY_GRAINS * grain, squares, hidden)
        return guess or self._least_rounding(point)

    @python
    def _least_rounding(self, point: Point) -> float:
        eps, metric = self._functions.value_eps, self._metric
        return max(eps * eps * metric.grain(metric.sizes(point.x)), 1e-300)
