"""The problem as the solver sees it: points, their gradients, and the rounding in f."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import gradient_sizes, largest, project_gradient
from .box import Box
from .differences import Differences, Differencing
from .functions import Functions
from .point import UNKNOWN, Point


class Problem:
    def __init__(self, functions: Functions, x0: Array, box: Box, choices: Differencing) -> None:
        self.functions, self.box, self.choices = functions, box, choices
        self.x0, self.n = x0, x0.size
        self.bounded = box.lower.size > 0
        self.evaluate = functions.evaluate
        self.differences = (
            None if functions.has_gradient else Differences(functions, box, choices, self.n)
        )
        self.extent = largest(x0)  # of the accepted points
        self.first_value = self.first_g_max = math.nan
        self.noise = 0.0  # measured in f, once a stall has asked for it
        self.met_minus_infinity = False

    @property
    def calls(self) -> int:
        """The work so far, in gradients and products."""
        return self.functions.njev + self.functions.nhev

    @property
    def gradient_accuracy(self) -> float:
        """The gradient's relative error."""
        if self.differences is None:
            return self.functions.gradient_eps
        return self.differences.accuracy(self.functions.value_eps)

    def rounding(self, point: Point) -> float:
        """The change in f that the arithmetic cannot vouch for."""
        own = self.functions.value_eps * (10.0 * abs(point.f) + point.sensitivity)
        return max(own, 4.0 * self.noise) if self.noise else own

    def spread(self, point: Point) -> float:
        """The scale of f: its size, or how far it has fallen."""
        return max(abs(point.f), self.first_value - point.f)

    def sizes(self, x: Array) -> Array:
        """A typical size for each variable, never zero."""
        floor = min(1.0, self.extent) if self.extent > 1e-100 else 1.0
        return np.maximum(np.abs(x), floor)

    def arrive(self, old: Point, new: Point) -> None:
        """Take note of an accepted move."""
        # A drift within rounding says nothing of x's scale.
        if new.x_max > self.extent and old.f - new.f > 1e3 * self.functions.value_eps * abs(old.f):
            self.extent = new.x_max
        if self.noise and abs(new.f) < 0.01 * abs(old.f) and old.f - new.f > 1e3 * self.noise:
            self.noise = 0.0  # it was measured where f was far larger

    def differentiate(self, point: Point) -> bool:
        """Give the point its gradient, if it has none; return whether that is finite."""
        if point.projected is UNKNOWN:
            if point.g is UNKNOWN:
                point.g, point.g_error = self._gradient(point)
            self._measure(point)
        return point.g_length < math.inf

    def gradient_at(self, x: Array) -> Array:
        if self.differences is None:
            return self.functions.gradient(x)
        return self._gradient(self.evaluate(x))[0]

    def outruns_differences(self, point: Point, length: float) -> bool:
        """Whether g, or the step that led here, is too small for forward differences."""
        if self.differences is None or self.differences.scheme != "2-point":
            return False
        step = self.gradient_accuracy * largest(self.sizes(point.x))
        return length < 300.0 * step or point.g_max < 3000.0 * point.g_error

    def sharpen(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.differences is None or self.differences.scheme != "2-point":
            return False
        self.differences.scheme = "3-point"
        self.refresh(point)
        return True

    def refresh(self, point: Point) -> None:
        """Difference the gradient again, keeping the old one unless the new one is finite."""
        g, error = self._gradient(point)
        if np.isfinite(g).all():
            point.g, point.g_error = g, error
            self._measure(point)

    def _gradient(self, point: Point) -> tuple[Array, float]:
        if self.differences is None:
            return self.functions.gradient(point.x), 0.0
        if not math.isfinite(point.f):
            return np.full(self.n, np.nan), 0.0
        return self.differences.gradient(point, self.sizes(point.x), self.noise, self.spread(point))

    def _measure(self, point: Point) -> None:
        projected = point.g
        if self.bounded:
            projected = np.empty(self.n)
            project_gradient(point.g, point.x, *self.box, projected)
        sizes = gradient_sizes(projected, point.x)
        point.g_max, point.g_length, point.sensitivity, point.x_max = sizes
        point.projected = projected
