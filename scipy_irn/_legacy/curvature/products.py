"""Hessian products by differences of the gradient, never leaving the box."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..._problem.returns import complex_slope, quietly
from ..kernels.vectors import dot, largest_ratio, move, norm, sensitivity
from ..problem.point import Point
from ..problem.problem import Problem
from .sources import Source


class Differenced(Source):
    """Differences of the gradient, by one of scipy's schemes."""

    def __init__(self, problem: Problem, scheme: str) -> None:
        self._problem, self._scheme = problem, scheme

    def at(self, point: Point) -> Product:
        return DifferencedProduct(self._problem, point, self._scheme)


class DifferencedProduct:
    """H v at one point. A forward product costs one gradient, or two when pinched by bounds."""

    def __init__(self, problem: Problem, point: Point, scheme: str) -> None:
        self._problem, self._point, self._scheme = problem, point, scheme
        self._longer = problem.gradient_accuracy ** (-1 / 6 if scheme == "3-point" else 0.0)
        self._steps: Array | None = None  # for each variable, unless the metric sets the length
        metric = problem.metric
        if problem.has_gradient and (
            not (
                metric.is_calibrated
                or (metric.learned and problem.precision.noise.errors is not None)
            )
            or problem.choices.sets_steps
        ):
            default = self._longer * math.sqrt(problem.gradient_accuracy) * metric.sizes(point.x)
            self._widths = metric.widths
            self._steps = problem.choices.steps(point.x, default)
        else:
            self._length = problem.precision.gradient_step(point)

    def __call__(self, v: Array) -> Array:
        length = norm(v)
        if not 0.0 < length < math.inf:
            return np.zeros(v.size)
        if self._steps is None:
            curvature = self._problem.metric.curvature(v / length)
            step = self._length / math.sqrt(max(curvature, 1e-300)) / length
        elif self._widths is not None:  # no variable moves further than its own step
            step = 1.0 / largest_ratio(v, self._steps)
        else:  # each variable's step, weighted by its part in v
            step = sensitivity(self._steps, v) / length / length
        if self._scheme == "cs":
            z = self._point.x + 1e-10j * step * v
            returned = self._problem.functions.complex_gradient(z)
            return complex_slope("jac", returned, v.shape, 1e-10 * step)
        for factor in (1.0, -1.0, 1e-3, -1e-3):  # g may be undefined on one side
            product = self._difference(v, factor * step)
            if math.isfinite(dot(product, v)):
                return product
        return np.zeros(v.size)

    def _difference(self, v: Array, step: float) -> Array:
        ahead, behind = self._inside(v, step), None
        if ahead is None or self._scheme == "3-point":
            behind = self._inside(v, -step)
        if ahead is None and behind is None:
            ahead, behind, step = self._split(v, step)
        elif ahead is not None and behind is not None:
            step *= 2.0
        high = self._point.g if ahead is None else self._problem.gradient_at(ahead, self._point)
        low = self._point.g if behind is None else self._problem.gradient_at(behind, self._point)
        with quietly():
            return (high - low) / step

    def _inside(self, v: Array, step: float) -> Array | None:
        x = np.empty(v.size)
        clipped = move(self._point.x, v, v, step, *self._problem.box, x)[2]
        return None if clipped else x

    def _split(self, v: Array, step: float) -> tuple[Array, Array, float]:
        """Two points whose difference is a multiple of v, each variable using its roomier side."""
        x, box = self._point.x, self._problem.box
        below, above = box.room(x)
        with quietly():
            fits = np.maximum(below, above) / np.abs(v)
            step = min(abs(step), float(fits[(v != 0) & (below + above > 0)].min(initial=np.inf)))
            forward = np.where((v > 0) == (above >= below), v, 0.0)
            return box.clip(x + step * forward), box.clip(x - step * (v - forward)), step
