"""The problem as the solver sees it: points and their gradients."""

import math

import numpy as np

from .._kernels.jit import Array, Rows
from .._kernels.records import Record, python, record
from .._kernels.vectors import (
    all_finite,
    copy,
    fill,
    follow,
    gradient_sizes,
    nudge,
    project_gradient,
)
from .._metric.metric import Metric
from .box import Box
from .differences import Differences, Differencing, quietly
from .functions import Functions
from .gauge import Gauge
from .noise import Noise
from .point import Point
from .precision import Precision
from .returns import SINGLE_EPS
from .symptoms import Symptoms

GIVEN, FORWARD, CENTRAL, COMPLEX = range(4)
SCHEMES = {"2-point": FORWARD, "3-point": CENTRAL, "cs": COMPLEX}
ACCURACY_POWERS = (1.0, 1 / 2, 2 / 3, 1.0)  # of the precision of f, by scheme
NESTED_BENDS = 30.0  # a step for differences of a differenced gradient, squared
UNTIDY = np.pi * 1e-5  # of each variable's size
OUTRUN = 100.0  # times the error of forward differences, in the decrease that they promise


@record
class Problem(Record):
    """Evaluates and differentiates points, and holds what a run knows of f.

    ``here`` is where the run stands. ``move`` holds the last changes of its x and its g.
    """

    functions: Functions
    metric: Metric
    differences: Differences
    precision: Precision
    symptoms: Symptoms
    here: Point
    move: Rows
    x0: Array
    n: int
    bounded: bool
    lower: Array
    upper: Array
    scheme: int  # how the gradient is had at present
    start_value: float  # f at this run's own start, even if it resumes another
    first_g_max: float
    steepest: Array  # each variable's slope, at its largest so far
    earlier_calls: int  # of the run that this one resumes
    met_minus_infinity: bool
    _sets_steps: bool
    _x: Array  # scratch, for differences
    _g: Array

    def __init__(
        self,
        functions: Functions,
        box: Box,
        choices: Differencing,
        metric: Metric,
        declared: Noise | None = None,
    ) -> None:
        self.functions, self.box, self.choices, self.metric = functions, box, choices, metric
        self.x0, self.n = x0, n = metric.x0, metric.x0.size
        (self.lower, self.upper), self.bounded = box, box.lower.size > 0
        self.evaluate, self._sets_steps = functions.evaluate, choices.sets_steps
        self.differences = Differences(functions, box, choices, metric)
        self.scheme = GIVEN if functions.has_gradient else SCHEMES[choices.scheme or "2-point"]
        self.first_g_max, self.steepest = math.nan, np.zeros(n)
        self.precision = Precision(functions, metric, declared or Noise())
        self.gauge = Gauge(functions, box, metric, self.precision)
        self.symptoms = Symptoms()
        self._last_below: Point | None = None  # the latest point that was no worse than the start
        self.here, self.move = self.new_point(), np.zeros((2, n))
        self._x, self._g = np.empty((2, 0 if functions.has_gradient else n))
        self.here.x[:] = x0

    def new_point(self) -> Point:
        """Room for a point and its gradient."""
        point = Point(np.empty(self.n))
        point.make_room(self.bounded)
        return point

    @property
    def calls(self) -> int:
        """The work so far, in gradients and products."""
        return self.earlier_calls + self.functions.njev + self.functions.nhev

    @property
    def has_gradient(self) -> bool:
        """Whether the user gives it."""
        return self.scheme == GIVEN

    @property
    def is_differenced(self) -> bool:
        """Whether the gradient comes from real values of f, and so has their noise."""
        return self.scheme in (FORWARD, CENTRAL)

    @property
    def gradient_accuracy(self) -> float:
        """The gradient's relative error."""
        if self.has_gradient:
            return self.functions.gradient_eps
        return self.functions.value_eps ** ACCURACY_POWERS[self.scheme]

    def gradient_step(self, point: Point) -> float:
        """The length, in the metric, of a forward difference of the gradient."""
        precision = self.precision
        if self.is_differenced:
            return math.sqrt(NESTED_BENDS * precision.bend(point, precision.likely_noise(point)))
        return precision.gradient_step(point, self.gradient_accuracy)

    def jump(self, point: Point) -> float:
        """A change in f that means a wall to a forward difference, unless its steps are given."""
        return math.inf if self._sets_steps else self.precision.jump(point) or math.inf

    def nearby(self, point: Point, step: Array) -> Array:
        """x plus a step, cut to ``max_step`` and clipped to the box."""
        with quietly():
            return self.box.clip(point.x + self.metric.permitted(step) * step)

    def start(self) -> None:
        """Evaluate f at x0."""
        self.functions.fill(self.here)
        self.start_value = self.here.f
        self.precision.arrive(self.here.f)

    def go_to(self, point: Point) -> None:
        """Make an accepted point the run's own."""
        if self.here.f <= self.start_value < point.f:
            self._keep_here()
        follow(self.here.x, point.x, self.move[0])
        follow(self.here.g, point.g, self.move[1])
        self.here.complete_from(point, self.bounded)

    @python
    def _keep_here(self) -> None:
        self._last_below = self.new_point()
        self._last_below.become(self.here, self.bounded)

    def retreat(self) -> None:
        """Undo the steps that took f above its start, on the word of the gradient alone."""
        if self.here.f > self.start_value and self._last_below is not None:
            self.here.become(self._last_below, self.bounded)
            self.here.hessian = None

    def differentiate(self, point: Point) -> bool:
        """Give the point its gradient, if it has none; return whether that is finite."""
        if not point.is_measured:
            if point.projected.size == 0:
                point.make_room(self.bounded)
            if not point.has_gradient:
                point.g_error = self._fill_gradient(point, point, point.g)
                point.has_gradient = True
            self.measure(point)
        return point.g_length < math.inf

    def gradient_at(self, x: Array, beside: Point) -> Array:
        """The gradient near a point, by the same differences as there."""
        g = np.empty(self.n)
        self.fill_gradient_at(x, beside, g)
        return g

    def fill_gradient_at(self, x: Array, beside: Point, g: Array) -> None:
        if self.has_gradient:
            self.functions.fill_gradient(x, g)
        else:
            self._difference_at(x, beside, g)

    @python
    def _difference_at(self, x: Array, beside: Point, g: Array) -> None:
        self._fill_gradient(self.evaluate(x), beside, g)

    def outruns_differences(self, point: Point) -> bool:
        """Whether the decrease left is too small for forward differences to show."""
        if self.scheme != FORWARD:
            return False
        left = self.metric.promise(point.g, point.x, self.lower, self.upper)
        return left < OUTRUN * self.n * self.precision.likely_noise(point)

    def turn_central(self) -> None:
        """Take central differences from the next gradient on."""
        self.scheme = CENTRAL if self.scheme == FORWARD else self.scheme

    def sharpen(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.scheme != FORWARD:
            return False
        self.turn_central()
        self.refresh(point)
        return True

    def refresh(self, point: Point) -> None:
        """Difference the gradient again."""
        self.regrade(point, self._g, self._fill_gradient(point, point, self._g))

    def regrade(self, point: Point, g: Array, error: float) -> None:
        """Give the point a better gradient, unless that is not finite."""
        if all_finite(g):
            copy(point.g, g)
            point.g_error = error
            self.measure(point)

    def measure(self, point: Point) -> None:
        """Work out what follows from the gradient and the metric."""
        if self.bounded:
            project_gradient(point.g, point.x, self.lower, self.upper, point.projected)
        sizes = gradient_sizes(point.projected, point.x)
        point.g_max, point.g_length, point.sensitivity, point.x_max = sizes
        point.grain, point.is_measured = self.metric.grain(point.x), True

    def _fill_gradient(self, point: Point, beside: Point, g: Array) -> float:
        """Return its rounding error."""
        functions, differences = self.functions, self.differences
        if self.has_gradient:
            functions.fill_gradient(point.x, g)
            return 0.0
        if not math.isfinite(point.f):
            fill(g, math.nan)
            return 0.0
        if functions.value_eps == SINGLE_EPS and functions.njev == 0:
            self._try_untidy(point, self._x)
        noise, error = self.precision.likely_noise(beside), 0.0
        if self.scheme == FORWARD:
            error = differences.forward(point, noise, self.jump(point), g)
        elif self.scheme == CENTRAL:
            error = differences.central(point, noise, self.precision.bend(beside, noise), g)
        else:
            differences.complex_step(point.x, g)
        functions.njev += 1
        return error * self.precision.least_noise(point) / noise

    def _try_untidy(self, point: Point, x: Array) -> None:
        """A round f(x0) looks like float32; one untidy point settles it. ``x`` is scratch."""
        self.metric.fill_sizes(point.x, x)
        nudge(point.x, UNTIDY, self.lower, self.upper, x)
        self.functions.value(x)
