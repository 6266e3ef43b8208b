"""Measure the user's functions against each other, along one direction at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, norm
from .differences import quietly
from .point import Point, Product
from .problem import Problem

STEPS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12, 1e-2, 1e-3)  # as shares of a direction


class Comparison(NamedTuple):
    """A claimed derivative beside the best estimate of it, all as 2-norms."""

    error: float
    size: float  # of the larger of the two
    uncertainty: float  # of the estimate
    bend: float  # the second derivative

    @property
    def relative_error(self) -> float:
        return self.error / self.size if self.size != 0.0 else 0.0

    def disagrees(self, tolerance: float) -> bool:
        return self.error > max(tolerance * self.size, 10.0 * self.uncertainty)


def seeded_vector(n: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).standard_normal(n)


def seeded_direction(problem: Problem, x: Array, seed: int = 0) -> Array:
    """A direction of x's own size, of which a few hundredths fit in the box."""
    return inward(problem, x, seeded_vector(x.size, seed) * problem.sizes(x))


def inward(problem: Problem, x: Array, direction: Array) -> Array:
    return problem.box.fit(x, direction / 32) * 32 if problem.bounded else direction


def compare_slope(problem: Problem, point: Point, direction: Array, tolerance: float) -> Comparison:
    """The gradient against differences of f."""
    return _compare(
        lambda t: problem.evaluate(problem.box.clip(point.x + t * direction)).f,
        point.f,
        dot(point.g, direction),
        lambda _: problem.rounding(point),
        tolerance,
    )


def compare_product(
    problem: Problem, point: Point, product: Product, direction: Array, tolerance: float
) -> Comparison:
    """A Hessian product against differences of the gradient."""
    return _compare(
        lambda t: problem.gradient_at(problem.box.clip(point.x + t * direction)),
        point.g,
        product(direction),
        lambda _: 10.0 * problem.gradient_accuracy * norm(point.g) + point.g_error,
        tolerance,
    )


def compare_curvature(
    problem: Problem, point: Point, product: Product, direction: Array, tolerance: float
) -> Comparison:
    """d·Hd against differences of f alone."""

    def slope_gained(t: float) -> float:
        """About t·d·Hd, from a one-sided second difference."""
        f = [
            problem.evaluate(problem.box.clip(point.x + j * t / 3 * direction)).f for j in (1, 2, 3)
        ]
        return 9.0 * (2.0 * (point.f - f[0]) + 3.0 * (f[1] - f[0]) + (f[1] - f[2])) / t

    claimed = dot(product(direction), direction)
    noise = problem.rounding(point)
    return _compare(slope_gained, 0.0, claimed, lambda t: 100.0 * noise / t, tolerance)


def _compare(
    function: Callable[[float], Any],
    centre: Any,
    claimed: Any,
    noise: Callable[[float], float],
    tolerance: float,
) -> Comparison:
    """Try one-sided, second-order differences until one agrees; else keep the steadiest."""

    def size(value: Any) -> float:
        return norm(np.atleast_1d(value))

    best = Comparison(math.nan, math.nan, math.inf, math.nan)
    previous = math.nan
    for step in STEPS:
        near, far = function(step), function(2.0 * step)
        with quietly():
            near, far = near - centre, far - centre
            estimate = (2.0 * near - 0.5 * far) / step
            found = Comparison(
                error=size(estimate - claimed),
                size=max(size(estimate), size(claimed)),
                uncertainty=size(estimate - previous) + noise(step) / step,
                bend=size(far - 2.0 * near) / step**2,
            )
        if found.error <= tolerance * found.size < math.inf:
            return found
        # A function that does not change at all may only be coarsely rounded.
        if found.uncertainty < best.uncertainty and (size(far) > 0.0 or step >= 1e-3):
            best = found
        previous = estimate
    return best


def measure_noise(problem: Problem, point: Point) -> float:
    """The scatter of f about a smooth curve, over the shortest distance that changes it."""
    direction = seeded_direction(problem, point.x, seed=1)
    for step in (1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        points = (problem.box.clip(point.x + j * step * direction) for j in range(2, 12))
        values = [problem.evaluate(x).f for x in points]
        if len(set(values)) > 5:
            break
    if not all(map(math.isfinite, values)):
        return 0.0
    with quietly():
        wiggles = np.abs(np.diff(values, 3))
    # The median passes over a kink; 3 is its value for unit Gaussian noise.
    return float(np.median(wiggles[wiggles > 0])) / 3.0 if wiggles.any() else 0.0
