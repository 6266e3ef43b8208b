"""Measure the user's functions against each other, along one direction at a time."""

import math
from functools import cache

import numpy as np

from ..._kernels.jit import Array
from ..._problem.comparisons import (
    BISECTIONS,
    CLEAR,
    DIRECTIONS,
    JUMP_KEEPS,
    LADDER,
    Comparison,
    compare,
    order_of_seconds,
    with_room,
)
from ..._problem.endings import Finding
from ..._problem.metric import Product
from ..._problem.noise import seeded_vector
from ..._problem.returns import quietly
from ..kernels.vectors import dot, norm
from .point import Point
from .problem import Problem


def seeded_direction(problem: Problem, x: Array, seed: int = 0) -> Array:
    """A direction of x's own size, of which a few hundredths fit in the box."""
    return inward(problem, x, seeded_vector(x.size, seed) * problem.metric.sizes(x))


def inward(problem: Problem, x: Array, direction: Array) -> Array:
    direction = direction * problem.metric.permitted(direction, 1 / 32)
    return problem.box.fit(x, direction / 32) * 32 if problem.bounded else direction


def roughness(problem: Problem, point: Point, direction: Array) -> tuple[Finding, float]:
    """A kink or a jump, from how f's second difference shrinks with the step; and its size."""
    direction = with_room(problem.box, point.x, direction)

    def second(share: float) -> float:
        ends = [problem.nearby(point, sign * share * direction) for sign in (1.0, -1.0)]
        if any((end == point.x).all() for end in ends):
            return 0.0
        return abs(sum(problem.functions.value(end) - point.f for end in ends))

    return order_of_seconds(second, problem.precision.rounding(point))


def jump_near(problem: Problem, point: Point, direction: Array) -> float:
    """The height of a jump in f that differences may straddle, as an integrator makes; or 0.

    Bisection follows the larger third difference. Only at a jump does that keep its size.
    """
    step = LADDER[0] * with_room(problem.box, point.x, direction)

    @cache
    def value(share: float) -> float:
        return problem.functions.value(problem.nearby(point, share * step))

    least = CLEAR * problem.precision.rounding(point)
    shares = np.linspace(-0.9, 1.0, 2**BISECTIONS * 4 + 1)  # lopsided, so that x is not one of them
    for _ in range(BISECTIONS):
        with quietly():
            left, right = np.abs(np.diff([value(t) for t in shares[:: len(shares) // 4]], 3))
        if not least < (height := max(left, right)) < math.inf:
            return 0.0
        least, middle = max(least, 0.5 * JUMP_KEEPS * height), len(shares) // 2
        shares = shares[: middle + 1] if left > right else shares[middle:]
    return float(height)


def compare_slope(problem: Problem, point: Point, direction: Array, tolerance: float) -> Comparison:
    """The gradient against differences of f."""
    return compare(
        lambda t: problem.functions.value(problem.box.clip(point.x + t * direction)),
        point.f,
        dot(point.g, direction),
        lambda t: problem.precision.rounding(point) + t * problem.precision.slope_noise(direction),
        tolerance,
    )


def compare_product(
    problem: Problem, point: Point, product: Product, direction: Array, tolerance: float
) -> Comparison:
    """A Hessian product against differences of the gradient."""
    return compare(
        lambda t: problem.gradient_at(problem.box.clip(point.x + t * direction), point),
        point.g,
        product(direction),
        lambda _: (
            10.0 * problem.gradient_accuracy * norm(point.g)
            + point.g_error
            + problem.precision.slope_noise(1.0)
        ),
        tolerance,
    )


def asymmetry(problem: Problem, point: Point, product: Product) -> float:
    """How far u·Hv is from v·Hu for two random directions, beside the terms of those sums."""
    u, v = (seeded_direction(problem, point.x, seed) for seed in (0, 1))
    image_u, image_v = product(u), product(v)
    with quietly():
        one, other = u * image_v, v * image_u
        return abs(float(np.sum(one - other))) / (math.hypot(norm(one), norm(other)) or 1.0)


def curvature_ratio(problem: Problem, point: Point, claimed: Product, true: Product) -> float:
    """One product's curvature over the size of another's, summed over a few random directions."""
    directions = [seeded_direction(problem, point.x, seed) for seed in range(DIRECTIONS)]
    size = sum(abs(dot(true(d), d)) for d in directions)
    return sum(dot(claimed(d), d) for d in directions) / size if size else math.nan


def compare_curvature(
    problem: Problem, point: Point, product: Product, direction: Array, tolerance: float
) -> Comparison:
    """d·Hd against differences of f alone."""

    def slope_gained(t: float) -> float:
        """About t·d·Hd, from a one-sided second difference."""
        f = [
            problem.functions.value(problem.box.clip(point.x + j * t / 3 * direction))
            for j in (1, 2, 3)
        ]
        return 9.0 * (2.0 * (point.f - f[0]) + 3.0 * (f[1] - f[0]) + (f[1] - f[2])) / t

    claimed = dot(product(direction), direction)
    noise = problem.precision.rounding(point)
    return compare(slope_gained, 0.0, claimed, lambda t: 100.0 * noise / t, tolerance)
