"""The problem as the solver sees it: points and their gradients."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import gradient_sizes, project_gradient
from .._metric.metric import Metric
from .box import Box
from .differences import Differences, Differencing, quietly
from .functions import Functions
from .gauge import Gauge
from .noise import Noise
from .point import UNKNOWN, Point
from .precision import Precision
from .returns import SINGLE_EPS
from .symptoms import Symptoms

ACCURACY_POWERS = {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1.0}  # of the precision of f
NESTED_BENDS = 30.0  # a step for differences of a differenced gradient, squared
UNTIDY = np.pi * 1e-5  # of each variable's size
OUTRUN = 100.0  # times the error of forward differences, in the decrease that they promise


class Problem:
    """``scheme`` is how the gradient is differenced at present, or None if it is given."""

    def __init__(
        self,
        functions: Functions,
        box: Box,
        choices: Differencing,
        metric: Metric,
        declared: Noise | None = None,
    ) -> None:
        self.functions, self.box, self.choices, self.metric = functions, box, choices, metric
        self.x0, self.n = metric.x0, metric.x0.size
        self.bounded = box.lower.size > 0
        self.evaluate = functions.evaluate
        self.differences = Differences(functions, box, choices, metric)
        self.scheme = None if functions.has_gradient else choices.scheme or "2-point"
        self.first_g_max = math.nan
        self.steepest = np.zeros(self.n)  # each variable's slope, at its largest so far
        self.earlier_calls = 0  # of the run that this one resumes
        self.precision = Precision(functions, metric, declared or Noise())
        self.gauge = Gauge(functions, box, metric, self.precision)
        self.symptoms = Symptoms()
        self.met_minus_infinity = False

    @property
    def calls(self) -> int:
        """The work so far, in gradients and products."""
        return self.earlier_calls + self.functions.njev + self.functions.nhev

    @property
    def is_differenced(self) -> bool:
        """Whether the gradient comes from real values of f, and so has their noise."""
        return self.scheme in ("2-point", "3-point")

    @property
    def gradient_accuracy(self) -> float:
        """The gradient's relative error."""
        if self.scheme is None:
            return self.functions.gradient_eps
        return float(self.functions.value_eps ** ACCURACY_POWERS[self.scheme])

    def gradient_step(self, point: Point) -> float:
        """The length, in the metric, of a forward difference of the gradient."""
        precision = self.precision
        if self.is_differenced:
            return math.sqrt(NESTED_BENDS * precision.bend(point, precision.likely_noise(point)))
        return precision.gradient_step(point, self.gradient_accuracy)

    def jump(self, point: Point) -> float:
        """A change in f that means a wall to a forward difference, unless its steps are given."""
        return math.inf if self.choices.sets_steps else self.precision.jump(point) or math.inf

    def nearby(self, point: Point, step: Array) -> Array:
        """x plus a step, cut to ``max_step`` and clipped to the box."""
        with quietly():
            return self.box.clip(point.x + self.metric.permitted(step) * step)

    def start(self, x0: Array) -> Point:
        """The first point, without its gradient."""
        point = self.evaluate(x0)
        self.precision.arrive(point.f)
        return point

    def differentiate(self, point: Point) -> bool:
        """Give the point its gradient, if it has none; return whether that is finite."""
        if point.projected is UNKNOWN:
            if point.g is UNKNOWN:
                point.g, point.g_error = self._gradient(point, point)
            self._measure(point)
        return point.g_length < math.inf

    def gradient_at(self, x: Array, beside: Point) -> Array:
        """The gradient near a point, by the same differences as there."""
        if self.scheme is None:
            return self.functions.gradient(x)
        return self._gradient(self.evaluate(x), beside)[0]

    def outruns_differences(self, point: Point) -> bool:
        """Whether the decrease left is too small for forward differences to show."""
        if self.scheme != "2-point":
            return False
        left = self.metric.step(point.g, point.x, *self.box)[1]
        return left < OUTRUN * self.n * self.precision.likely_noise(point)

    def turn_central(self) -> None:
        """Take central differences from the next gradient on."""
        self.scheme = "3-point" if self.scheme == "2-point" else self.scheme

    def sharpen(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.scheme != "2-point":
            return False
        self.turn_central()
        self.refresh(point)
        return True

    def refresh(self, point: Point) -> None:
        """Difference the gradient again."""
        self.regrade(point, *self._gradient(point, point))

    def regrade(self, point: Point, g: Array, error: float) -> None:
        """Give the point a better gradient, unless that is not finite."""
        if np.isfinite(g).all():
            point.g, point.g_error = g, error
            self._measure(point)

    def _gradient(self, point: Point, beside: Point) -> tuple[Array, float]:
        functions, differences = self.functions, self.differences
        if self.scheme is None:
            return functions.gradient(point.x), 0.0
        if not math.isfinite(point.f):
            return np.full(self.n, np.nan), 0.0
        if functions.value_eps == SINGLE_EPS and functions.njev == 0:
            # A round f(x0) looks like float32; one untidy point settles it.
            nudge = self.box.fit(point.x, UNTIDY * self.metric.sizes(point.x))
            self.evaluate(self.box.clip(point.x + nudge))
        noise = self.precision.likely_noise(beside)
        if self.scheme == "2-point":
            g, error = differences.forward(point, noise, self.jump(point))
        elif self.scheme == "3-point":
            g, error = differences.central(point, noise, self.precision.bend(beside, noise))
        else:
            g, error = differences.complex_step(point.x), 0.0
        functions.njev += 1
        return g, error * self.precision.least_noise(point) / noise

    def _measure(self, point: Point) -> None:
        projected = point.g
        if self.bounded:
            projected = np.empty(self.n)
            project_gradient(point.g, point.x, *self.box, projected)
        sizes = gradient_sizes(projected, point.x)
        point.g_max, point.g_length, point.sensitivity, point.x_max = sizes
        point.projected = projected
        point.grain = 0.0 if self.metric.widths is None else self.metric.grain(point.x)
