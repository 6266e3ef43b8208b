"""The problem as the solver sees it: the user's functions in their box, and the run's point."""

import math
from collections import deque

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._kernels.points import moved, summary
from .._kernels.vectors import projected_gradient, split_face
from .box import Box
from .choices import Differencing
from .differences import CENTRAL, COMPLEX, FORWARD, Differences
from .endings import Halt, Status
from .functions import SINGLE_EPS, Functions
from .metric import Metric
from .noise import NO_NOISE, Noise
from .point import Point
from .precision import FADING, Precision
from .sizes import SMALL
from .symptoms import Symptoms

PATH = 32  # points
UNTIDY = math.pi * 1e-5  # of each variable's size
ACCURACY_POWERS = {FORWARD: 1 / 2, CENTRAL: 2 / 3, COMPLEX: 1.0}  # of the precision of f
NESTED_SECONDS = 30.0  # a step for differences of a differenced gradient, squared, over their aim
LEAST_NOISE_LENGTHS, MOST_NOISE_LENGTHS = 30.0, 1e4  # of such a step, where a given g is noisy


class Problem:
    """Evaluates and differentiates points, and holds what a run knows of f.

    ``here`` is the last accepted point, and ``move`` holds the last changes of its x and its g.
    With few enough variables, ``path`` holds the points before it.
    """

    steps = 0  # accepted so far
    earlier_calls = 0  # of the run that this one resumes
    first_g_max = math.nan
    below: Point | None = None  # the latest point that was no higher than the start
    move: Array | None = None
    steepest: Array | None = None  # each variable's slope at its largest, where that is followed

    def __init__(
        self,
        functions: Functions,
        box: Box,
        choices: Differencing,
        metric: Metric,
        declared: Noise | None = None,
    ) -> None:
        self.functions, self.box, self.choices, self.metric = functions, box, choices, metric
        self.n, self.bounded = metric.x0.size, box.lower.size > 0
        self.declared = declared if declared and declared.is_present else NO_NOISE
        self.has_gradient = functions.has_gradient  # from the user
        self.is_differenced = not self.has_gradient and choices.scheme != COMPLEX  # by real values
        self.precision, self.symptoms = Precision(functions, metric, self.declared), Symptoms()
        if not self.has_gradient:
            self.differences = Differences(functions, box, choices, self.precision, metric)
        self.path: deque[Point] = deque(maxlen=PATH if self.n <= SMALL else 0)
        unknown = np.full(self.n, math.nan)
        self.here = Point(metric.x0, math.nan, unknown, unknown)

    @property
    def calls(self) -> int:
        """The work so far, in gradients and products."""
        return self.earlier_calls + self.functions.njev + self.functions.nhev

    @property
    def gradient_accuracy(self) -> float:
        """The gradient's relative error."""
        if self.has_gradient:
            return self.functions.gradient_eps
        return self.functions.eps ** ACCURACY_POWERS[self.differences.scheme]

    @property
    def is_forward(self) -> bool:
        """Whether the gradient comes from forward differences."""
        return self.is_differenced and self.differences.scheme == FORWARD

    def start(self) -> None:
        """Evaluate f at x0."""
        x, _, unknown = self.here[:3]
        self.here = Point(x, f := self.functions.value(x), unknown, unknown)
        if not math.isfinite(f):
            raise Halt(Status.NOT_FINITE, f"f(x0) = {f} is not finite. Try another `x0`.")
        precision = self.precision
        precision.first_value = precision.start_value = precision.lowest = f
        precision.recent = abs(f)
        if not self.has_gradient and self.functions.eps == SINGLE_EPS:
            # A round f(x0) looks like float32. A value nearby settles whether it is.
            self.functions.value(self.box.clip(x + self.box.fit(x, UNTIDY * self.metric.sizes(x))))

    def differentiate(
        self, x: Array, f: float, g: Array | None = None, g_error: float = 0.0
    ) -> Point:
        """The point at x, where f is finite. Its ``g_norm`` says whether the gradient is."""
        functions, metric, precision, last = self.functions, self.metric, self.precision, self.here
        if g is None and self.has_gradient:
            g = functions.brought[1] if x is functions.brought[0] else functions.gradient(x)
        elif g is None:
            g, g_error = self.differences.gradient(x, f, self.here.grain)
        projected = projected_gradient(g, x, *self.box) if self.bounded else g
        widths = NOTHING if metric.widths is None else metric.widths
        diagonal = metric.diagonal if metric.learned and widths is not NOTHING else NOTHING
        last_x, recent = last.x, FADING * precision.recent
        if x is last.x:
            last_x, recent = NOTHING, precision.recent
        eps, noise = functions.eps, precision.noise.value
        numbers = summary(x, g, projected, last_x, last.g, diagonal, widths, f, recent, eps, noise)
        return Point(x, f, g, projected, *numbers, eps, g_error)

    def renew(self, g: Array | None = None, g_error: float = 0.0) -> Point:
        """Remake ``here`` for a changed metric or noise; and with a better gradient, if finite."""
        here, self.metric.ahead = self.here, None
        if (
            g is not None
            and (point := self.differentiate(here.x, here.f, g, g_error)).g_norm < math.inf
        ):
            self.here = point
        else:
            self.here = self.differentiate(here.x, here.f, here.g, here.g_error)
        return self.here

    def turn_central(self) -> None:
        """Take no more forward differences."""
        if self.is_differenced:
            self.differences.scheme = CENTRAL

    def refine_differences(self) -> bool:
        """The same, for the gradient here too; return whether that is a change."""
        if not self.is_forward:
            return False
        self.turn_central()
        self.renew(*self.differences.gradient(*self.here[:2], self.here.grain))
        return True

    def gradient_at(self, x: Array, beside: Point) -> Array:
        """The gradient near a point, by the same differences as there."""
        if self.has_gradient:
            return self.functions.gradient(x)
        if not math.isfinite(f := self.functions.value(x)):
            return np.full(self.n, math.nan)
        return self.differences.gradient(x, f, beside.grain, beside.f)[0]

    def gradients_at(self, points: Array, beside: Point) -> Array:
        if not self.has_gradient:
            return np.array([self.gradient_at(x, beside) for x in points])
        return self.functions.gradients(points, self.choices.workers)

    def gradient_step(self, point: Point) -> float:
        """The length, in the metric, of a forward difference of the gradient.

        Any noise in the gradient is balanced against f's third derivative.
        """
        precision = self.precision
        if self.is_differenced:
            noise = precision.likely_noise(point.f, point.grain)
            return math.sqrt(NESTED_SECONDS * precision.second_difference(point.f, noise))
        clean = precision.clean_gradient_step(point, self.gradient_accuracy)
        if precision.noise.errors is None and not precision.noise.bias:
            return clean
        noise = precision.noise_length(point, self.metric)
        balanced = math.sqrt(noise * math.sqrt(precision.total_decrease(point) or abs(point.f)))
        return max(clean, min(balanced, MOST_NOISE_LENGTHS * noise), LEAST_NOISE_LENGTHS * noise)

    def nearby(self, point: Point, step: Array) -> Array:
        """x plus a step, cut to ``max_step`` and clipped to the box."""
        return moved(point.x, point.g, step, self.metric.permitted(step), *self.box)[0]

    def free(self, point: Point) -> Array:
        """1 for each variable, but 0 where the gradient presses it against its bound."""
        if not (self.bounded and point.g_norm < math.inf):
            return np.ones(self.n)
        return split_face(point.g, point.x, *self.box, np.zeros(self.n))[0]

    def retreat(self) -> None:
        """Undo the steps that took f above its start, on the word of the gradient alone."""
        if self.below and self.here.f > self.precision.start_value:
            self.here = self.below
