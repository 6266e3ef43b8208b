"""When to measure the noise, and what to believe of a measurement."""

import math

from .._kernels.precision import DEVIATIONS
from .box import Box
from .functions import Functions
from .metric import Metric
from .noise import Noise, measure, measure_stairs
from .point import Point
from .precision import Precision

FURTHER = 30.0  # times the last length; noise may show there that did not before
ATTEMPTS = 2  # at one level of f, as a few values can miss the noise by chance
NEWS = 2.0  # times the noise that was allowed for
HARMLESS = 1e-2  # of the step of a differenced product: noise in g that is shorter does no harm
UNEXPLAINED = 1e3  # times the rounding; differences of such values miss by less
SHRUNK = 0.05  # of f since the noise was measured, and of that noise


class Gauge:
    """Keeps ``precision.noise`` up to date. A declared noise is only ever raised."""

    def __init__(
        self,
        functions: Functions,
        box: Box,
        metric: Metric,
        precision: Precision,
        is_declared: bool,
    ) -> None:
        self._functions, self._box, self._metric = functions, box, metric
        self._precision, self._is_declared = precision, is_declared
        self._measured_at = math.inf  # a value of f
        self._measured_over, self._attempts = 0.0, 0

    def raise_noise(self, point: Point, length: float, insist: bool = False) -> bool:
        """Measure the noise over this length; return whether it is more than was allowed for.

        It is measured once at each level of f, and once more for a caller who insists.
        """
        precision, known = self._precision, self._precision.noise
        moved_on = precision.has_moved_on(point, self._measured_at)
        anew = moved_on or length > FURTHER * self._measured_over
        self._attempts = 1 if anew else self._attempts + insist
        if not (anew or (insist and self._attempts <= ATTEMPTS)):
            return False
        found = measure(self._functions, self._box, self._metric, point, length, self._attempts)
        self._measured_at, self._measured_over = point.f, length
        in_value = found.value > NEWS * precision.rounding(point) / DEVIATIONS
        if in_value:
            precision.noise = known._replace(value=found.value)
        return (found.errors is not None and self._raise_errors(point, found)) or in_value

    def find_stairs(self, point: Point, miss: float) -> bool:
        """Look further out, if the noise falls short of this miss; return whether there is more."""
        precision, rounding = self._precision, self._precision.rounding(point)
        if miss <= UNEXPLAINED * rounding:
            return False
        parts = self._functions, self._box, self._metric
        height = measure_stairs(*parts, point, math.sqrt(miss), rounding)
        if height:
            precision.noise = precision.noise._replace(value=height)
        return height > 0.0

    def lower_noise(self, point: Point) -> bool:
        """Noise may shrink with f. Measure it again if f has; return whether it is now less."""
        precision, known = self._precision, self._precision.noise
        shrunk = abs(point.f) + known.value < SHRUNK * abs(self._measured_at) < math.inf
        if self._is_declared or not (known.value and shrunk):
            return False
        before = precision.noise_floor(point, self._metric)
        length = math.sqrt(precision.bend(point, known.value))
        precision.noise, self._measured_at = Noise(bias=known.bias), math.inf
        self.raise_noise(point, length)
        if precision.noise_floor(point, self._metric) < SHRUNK * before:
            return True
        precision.noise = known
        return False

    def _raise_errors(self, point: Point, found: Noise) -> bool:
        precision, known = self._precision, self._precision.noise
        harmless = HARMLESS * precision.clean_gradient_step(
            point, self._functions.state.gradient_eps
        )
        allowed = max(precision.hidden(point, self._metric), harmless * harmless)
        precision.noise = known._replace(errors=found.errors)
        if precision.hidden(point, self._metric) > NEWS * NEWS * allowed:
            return True
        precision.noise = known
        return False
