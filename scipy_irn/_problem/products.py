"""Hessian products by differences of the gradient, never leaving the box."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, move, norm, sensitivity
from .differences import complex_slope, quietly
from .point import Point
from .problem import Problem


class DifferencedProduct:
    """H v at one point. A forward product costs one gradient, or two when pinched by bounds."""

    def __init__(self, problem: Problem, point: Point, scheme: str) -> None:
        self._problem, self._point, self._scheme = problem, point, scheme
        self._sizes = problem.sizes(point.x)
        self._resizes = 3 if problem.extent < 1e-3 else 0
        power = 1 / 3 if scheme == "3-point" else 1 / 2
        if problem.differences is not None:
            self._sizes *= problem.differences.stretch * problem.gradient_accuracy**power
        else:
            self._sizes = problem.choices.steps(
                point.x, self._sizes * problem.gradient_accuracy**power
            )

    def __call__(self, v: Array) -> Array:
        length = norm(v)
        if not 0.0 < length < math.inf:
            return np.zeros(v.size)
        # Each variable's step, weighted by its part in v.
        step = sensitivity(self._sizes, v) / length / length
        if self._scheme == "cs":
            z = self._point.x + 1e-10j * step * v
            returned = self._problem.functions.complex_gradient(z)
            return complex_slope("jac", returned, v.shape, 1e-10 * step)
        for factor in (1.0, -1.0, 1e-3, -1e-3):  # g may be undefined on one side
            product = self._difference(v, factor * step)
            if math.isfinite(dot(product, v)):
                return self(v) if self._resized(norm(product) * step) else product
        return np.zeros(v.size)

    def _resized(self, change: float) -> bool:
        """Resize the steps if g changed by little more than its error, or beyond recognition.

        Only near x = 0, where the size of x says nothing of the distance over which g changes.
        """
        point, accuracy = self._point, self._problem.gradient_accuracy
        if self._resizes == 0:
            return False
        if change < accuracy**0.75 * point.g_length:
            self._sizes = self._sizes * accuracy**-0.25
        elif change > point.g_length > 1e4 * point.g_error > 0.0:
            self._sizes = self._sizes * 1e-2
        else:
            return False
        self._resizes -= 1
        return True

    def _difference(self, v: Array, step: float) -> Array:
        ahead, behind = self._inside(v, step), None
        if ahead is None or self._scheme == "3-point":
            behind = self._inside(v, -step)
        if ahead is None and behind is None:
            ahead, behind, step = self._split(v, step)
        elif ahead is not None and behind is not None:
            step *= 2.0
        high = self._point.g if ahead is None else self._problem.gradient_at(ahead)
        low = self._point.g if behind is None else self._problem.gradient_at(behind)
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
