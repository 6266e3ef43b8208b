"""Measure the user's functions against each other, along one direction at a time."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, norm
from .box import Box
from .endings import Finding
from .metric import Product
from .noise import seeded_vector
from .point import Point
from .problem import Problem
from .returns import quietly

TOLERANCE = 0.1  # a derivative nearer than this does little harm
STEPS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12, 1e-2, 1e-3)  # as shares of a direction
DIRECTIONS = 3  # a fault can hide along one by chance
CANCELLATION = 1e-14  # of the changes that an estimate is made from

LADDER = tuple(10.0**-power for power in range(4, 13))  # of a direction
CLEAR = 30.0  # roundings; a smaller second difference has no order to show
# What a second difference keeps of its size when the step is cut tenfold: 0.01 if f is smooth.
KINK_KEEPS, JUMP_KEEPS = 0.04, 0.5
RUNGS = 2  # in a row must agree
BISECTIONS = 8  # after so many, a kink has lost far more of its third difference than a jump


class Comparison(NamedTuple):
    """A claimed derivative beside the best estimate of it, all as 2-norms."""

    error: float
    size: float  # of the larger of the two
    uncertainty: float  # of the estimate
    curvature: float

    @property
    def relative_error(self) -> float:
        return self.error / self.size if self.size != 0.0 else 0.0

    @property
    def hidden(self) -> float:
        """The decrease that an error this large in a slope could hide."""
        return 0.5 * self.error / self.curvature * self.error if self.curvature > 0.0 else math.inf

    def disagrees(self, tolerance: float) -> bool:
        return self.error > max(tolerance * self.size, 10.0 * self.uncertainty)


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

    return order_of_seconds(second, problem.precision.error_in(point))


def order_of_seconds(second_at: Callable[[float], float], rounding: float) -> tuple[Finding, float]:
    """The same for any function, given its second difference at each share of a step."""
    before, kinks, jumps = math.nan, 0, 0
    for share in LADDER:
        second = math.inf if math.isnan(second := second_at(share)) else second
        if second <= CLEAR * rounding:
            break
        jumps = jumps + 1 if second >= JUMP_KEEPS * before else 0
        kinks = kinks + 1 if KINK_KEEPS * before <= second < JUMP_KEEPS * before else 0
        if max(jumps, kinks) >= RUNGS:
            return Finding.JUMP if jumps else Finding.KINK, second
        before = second
    return Finding.UNKNOWN, 0.0


def jump_near(problem: Problem, point: Point, direction: Array) -> float:
    """The height of a jump in f that differences may straddle, as an integrator makes; or 0.

    Bisection follows the larger third difference. Only at a jump does that keep its size.
    """
    step = LADDER[0] * with_room(problem.box, point.x, direction)

    @cache
    def value(share: float) -> float:
        return problem.functions.value(problem.nearby(point, share * step))

    least = CLEAR * problem.precision.error_in(point)
    shares = np.linspace(-0.9, 1.0, 2**BISECTIONS * 4 + 1)  # lopsided, so that x is not one of them
    for _ in range(BISECTIONS):
        with quietly():
            left, right = np.abs(np.diff([value(t) for t in shares[:: len(shares) // 4]], 3))
        if not least < (height := max(left, right)) < math.inf:
            return 0.0
        least, middle = max(least, 0.5 * JUMP_KEEPS * height), len(shares) // 2
        shares = shares[: middle + 1] if left > right else shares[middle:]
    return float(height)


def with_room(box: Box, x: Array, direction: Array) -> Array:
    """Less its parts that a bound would clip, which would make a kink."""
    room = np.minimum(*box.room(x))
    return np.where(room > LADDER[0] * np.abs(direction), direction, 0.0)


def compare_slope(problem: Problem, point: Point, direction: Array, tolerance: float) -> Comparison:
    """The gradient against differences of f."""
    return compare(
        lambda t: problem.functions.value(problem.box.clip(point.x + t * direction)),
        point.f,
        dot(point.g, direction),
        lambda t: problem.precision.error_in(point) + t * problem.precision.slope_noise(direction),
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
    noise = problem.precision.error_in(point)
    return compare(slope_gained, 0.0, claimed, lambda t: 100.0 * noise / t, tolerance)


def compare(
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
        if noise(step) / step > best.uncertainty:
            previous = math.nan  # estimates from steps far apart may agree by chance
            continue
        near, far = function(step), function(2.0 * step)
        with quietly():
            near, far = near - centre, far - centre
            estimate = (2.0 * near - 0.5 * far) / step
            found = Comparison(
                error=size(estimate - claimed),
                size=max(size(estimate), size(claimed)),
                uncertainty=size(estimate - previous)
                + (noise(step) + CANCELLATION * size(far)) / step,
                curvature=size(far - 2.0 * near) / step**2,
            )
        if found.error <= tolerance * found.size < math.inf:
            return found
        # A function that does not change at all may only be coarsely rounded.
        if found.uncertainty < best.uncertainty and (size(far) > 0.0 or step >= 1e-3):
            best = found
        previous = estimate
    return best
