"""The errors in f and in its gradient. The formulas for f are in ``_kernels.precision``."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.noise import Noise
from ..._problem.returns import quietly
from ..kernels import precision as kernels
from ..kernels.precision import COARSEST, DEVIATIONS
from ..kernels.state import RunState, Work
from ..kernels.vectors import norm
from ..kernels.verdict import ESTIMATED_SHARE
from .metric import Metric
from .point import Point

MOVED_ON = 100.0  # roundings
# How much ill-conditioning may amplify the gradient's noise: in a verdict, and in a step.
AMPLIFIED, AMPLIFIED_IN_STEPS = 1e8, 1e3


class Precision:
    """Says how small a change in f or in g can be believed."""

    def __init__(self, state: RunState, work: Work, metric: Metric, noise: Noise | None) -> None:
        self._state, self._work, self._metric = state, work, metric
        self._noise, self.has_noisy_gradient = _NO_NOISE, False
        if noise is not None:
            self.noise = noise

    @property
    def noise(self) -> Noise:
        return self._noise

    @noise.setter
    def noise(self, noise: Noise) -> None:
        self._noise, self._state.value_noise, self._state.bias = noise, noise.value, noise.bias
        self.has_noisy_gradient = self._state.has_noisy_gradient = noise.errors is not None

    def total_decrease(self, point: Point) -> float:
        return kernels.total_decrease(self._state, point)

    def negligible(self, point: Point) -> float:
        """A change in f that would not matter to any test for success."""
        return ESTIMATED_SHARE * min(abs(point.f), self.total_decrease(point))

    def spread(self, point: Point) -> float:
        return kernels.spread(self._state, point)

    def rounding(self, point: Point) -> float:
        return kernels.rounding(self._state, point)

    def noise_floor(self, point: Point, metric: Metric) -> float:
        return kernels.noise_floor(self._state, point, self.hidden(point, metric))

    def second_difference(self, point: Point, noise: float) -> float:
        return kernels.second_difference(self._state, point, noise)

    def likely_noise(self, point: Point) -> float:
        return kernels.likely_noise(self._work, self._metric.arrays, point.slot)

    def clean_gradient_step(self, point: Point, eps: float) -> float:
        return kernels.clean_gradient_step(self._work, self._metric.arrays, point.slot, eps)

    def gradient_step(self, point: Point) -> float:
        noise_length = self.noise_length(point, self._metric)
        return kernels.gradient_step(self._work, self._metric.arrays, point.slot, noise_length)

    def has_moved_on(self, point: Point, since: float) -> bool:
        """Whether f has clearly fallen from that value."""
        return since - point.f > MOVED_ON * self.rounding(point)

    def shrink_difference_step(self) -> bool:
        """Take differences nearer to x, as f's third derivative may spoil them. Is that new?"""
        was_close, self._state.is_close = self._state.is_close, True
        return not was_close

    def noise_length(self, point: Point, metric: Metric) -> float:
        """The length of the gradient's noise."""
        return math.sqrt(2.0 * self.hidden(point, metric, AMPLIFIED_IN_STEPS))

    def hidden(self, point: Point, metric: Metric, most_amplified: float = AMPLIFIED) -> float:
        """The decrease that the gradient's noise and error predict by themselves."""
        _, errors, bias = self._noise
        if errors is None:
            return bias
        free = (point.projected == point.g).astype(float)
        hidden = sum(metric.decrease(row, free) for row in errors) / len(errors)
        with quietly():
            apart = 0.5 * float(np.mean(errors**2 @ (metric.diagonal * free)))
        return max(min(hidden, most_amplified * apart, COARSEST * self.spread(point)), bias)

    def slope_noise(self, direction: Array | float) -> float:
        """What the gradient's noise may do to its slope along a direction; for 1, to its norm."""
        if (errors := self._noise.errors) is None:
            return 0.0
        with quietly():
            return DEVIATIONS * max(norm(row * direction) for row in errors)


_NO_NOISE = Noise()
