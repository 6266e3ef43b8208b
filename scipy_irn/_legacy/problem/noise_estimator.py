"""When to measure the noise, and what to believe of a measurement."""

import math

from ..._problem.box import Box
from ..._problem.noise import Noise
from ..kernels.precision import DEVIATIONS
from .functions import Functions
from .metric import Metric
from .noise import measure
from .point import Point
from .precision import Precision
from .trail import is_far

FURTHER = 30.0  # times the last length; noise may show there that did not before
ATTEMPTS = 2  # at one level of f, as a few values can miss the noise by chance
NEWS = 2.0  # times the noise that was allowed for
HARMLESS = 1e-2  # of the step of a differenced product: noise in g that is shorter does no harm
SHRUNK = 0.05  # of f since the noise was measured, and of that noise


class NoiseEstimator:
    """Keeps ``precision.noise`` up to date. It is never less than the caller has ``declared``."""

    def __init__(
        self, functions: Functions, box: Box, metric: Metric, precision: Precision, declared: Noise
    ) -> None:
        self._functions, self._box, self._metric = functions, box, metric
        self._precision, self._declared = precision, declared
        self._measured_at = self._raised_at = math.inf  # values of f
        self._measured_over, self._attempts = 0.0, 0
        self._place = metric.x0  # of the latest measurement

    def raise_noise(self, point: Point, length: float, insist: bool = False) -> bool:
        """Measure the noise over this length; return whether it is more than was allowed for.

        It is measured once at each place and level of f, and once more for a caller who insists.
        """
        precision = self._precision
        moved_on = precision.has_moved_on(point, self._measured_at) or self._is_elsewhere(point)
        anew = moved_on or length > FURTHER * self._measured_over
        self._attempts = 1 if anew else self._attempts + insist
        if not (anew or (insist and self._attempts <= ATTEMPTS)):
            return False
        found = measure(self._functions, self._box, self._metric, point, length, self._attempts)
        self._measured_at, self._measured_over, self._place = point.f, length, point.x.copy()
        in_value = found.value > NEWS * precision.rounding(point) / DEVIATIONS
        if in_value:
            self.allow_for(point, found.value)
        return (found.errors is not None and self._raise_errors(point, found)) or in_value

    def allow_for(self, point: Point, noise: float) -> None:
        """Take this as the noise in f from here on."""
        self._precision.noise = self._precision.noise._replace(value=noise)
        self._raised_at = point.f

    def forget(self, noise: float = 0.0) -> None:
        """For a new place, where f has this noise."""
        declared, bias = self._declared, self._precision.noise.bias
        self._precision.noise = Noise(max(noise, declared.value), declared.errors, bias)
        self._measured_at = math.inf

    def has_shrunk(self, point: Point) -> bool:
        """Whether the noise is now far less than was allowed for.

        It is measured again if f has shrunk, or if it came from an earlier run.
        """
        precision, known = self._precision, self._precision.noise
        has_fallen = abs(point.f) + known.value < SHRUNK * abs(self._raised_at)
        if not (known.value > self._declared.value and has_fallen):
            return False
        before = precision.noise_floor(point, self._metric)
        self.forget()
        aim = precision.second_difference(point, precision.likely_noise(point))
        self.raise_noise(point, math.sqrt(aim))
        if precision.noise_floor(point, self._metric) < SHRUNK * before:
            return True
        precision.noise, self._raised_at = known, point.f
        return False

    def _is_elsewhere(self, point: Point) -> bool:
        return is_far(point.x, self._place, self._metric.x0)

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
