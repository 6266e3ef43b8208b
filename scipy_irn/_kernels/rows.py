"""Measuring a regular minimum of one small problem, from values of f on a stencil.

Each step has a second difference of about ``EFFECT`` of f's size. A fixed variable's is 0.
"""

import math

import numpy as np

from .jit import Array, kernel

EFFECT = 1e-8  # the root of rounding, so that the Hessian has about eight digits
MOST_RESIZING = 1e3  # of a step at one time, since a poor difference says little
SINGULAR = 1e-6  # of its diagonal entry: a smaller pivot is too near its error
FURTHER = 5.0  # steps, over which f must follow its Hessian. No noise or kink would


@kernel
def stencil(x: Array, steps: Array, lower: Array, upper: Array, has_pairs: bool) -> Array:
    """A centre, which is x unless a bound is near; then ± a step along each variable, and pair."""
    n = x.size
    points = np.empty((1 + (n * (n + 1) if has_pairs else 2 * n), n))
    for v in range(n):
        step = min(steps[v], 0.25 * (upper[v] - lower[v]))
        centre = min(max(x[v], lower[v] + 2.0 * step), upper[v] - 2.0 * step)
        points[0, v], step, k = centre, (abs(centre) + step) - abs(centre), 1 + 2 * n
        for i in range(n):
            move = step if v == i else 0.0
            points[1 + 2 * i, v], points[2 + 2 * i, v] = centre + move, centre - move
            for j in range(i if has_pairs else 0):
                move = step if v == i or v == j else 0.0
                points[k, v], points[k + 1, v], k = centre + move, centre - move, k + 2
    return points


@kernel
def resize(
    points: Array, values: Array, size: float, lower: Array, upper: Array, steps: Array
) -> float:
    """Set the best steps, and return the factor by which the worst one was out."""
    worst = 1.0
    for i in range(steps.size):
        if lower[i] < upper[i]:
            ahead, behind = values[1 + 2 * i] - values[0], values[2 + 2 * i] - values[0]
            # The slope stands in for the curvature where that would allow a step beyond f's size.
            effect = max(abs(ahead + behind), 0.25 * (ahead - behind) ** 2 / size)
            factor = math.sqrt(EFFECT * size / effect) if effect < math.inf else 0.0
            factor = min(max(factor, 1.0 / MOST_RESIZING), MOST_RESIZING)
            steps[i] = factor * (points[1 + 2 * i, i] - points[0, i] or steps[i])
            worst = max(worst, max(factor, 1.0 / factor))
    return worst


@kernel
def derivatives(points: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """The gradient at x, and the Hessian."""
    n, k = x.size, 1 + 2 * x.size
    g, hessian, steps, seconds = np.empty(n), np.empty((n, n)), np.empty(n), np.empty(n)
    for i in range(n):
        ahead, behind = values[1 + 2 * i] - values[0], values[2 + 2 * i] - values[0]
        steps[i], seconds[i] = points[1 + 2 * i, i] - points[0, i] or math.inf, ahead + behind
        g[i], hessian[i, i] = 0.5 * (ahead - behind) / steps[i], seconds[i] / steps[i] / steps[i]
        for j in range(i):
            both = (values[k] - values[0]) + (values[k + 1] - values[0]) - seconds[i] - seconds[j]
            hessian[i, j] = hessian[j, i] = 0.5 * both / steps[i] / steps[j]
            k += 2
    for i in range(n):
        for j in range(n):
            g[i] += hessian[i, j] * (x[j] - points[0, j])
    return g, hessian


@kernel
def factorise(
    hessian: Array,
    g: Array,
    x: Array,
    steps: Array,
    lower: Array,
    upper: Array,
    root: Array,
    halves: Array,
) -> bool:
    """Fill in Cholesky's root, and its inverse. Return whether the Hessian is clearly definite.

    A variable that its slope holds on a bound stands apart in the one, and is 0 in the other.
    """
    n = x.size
    for j in range(n):
        pressure = g[j] if x[j] <= lower[j] else -g[j] if x[j] >= upper[j] else 0.0
        is_held = lower[j] == upper[j] or pressure > FURTHER * steps[j] * abs(hessian[j, j])
        for i in range(n):
            root[i, j] = halves[i, j] = 0.0
        if is_held:
            root[j, j] = math.sqrt(abs(g[j]) / steps[j]) or 1.0
            continue
        for i in range(j + 1):
            entry = hessian[i, j] if i == j or halves[i, i] else 0.0
            for k in range(i):
                entry -= root[k, i] * root[k, j]
            if i == j and not SINGULAR * abs(hessian[j, j]) < entry < math.inf:
                return False
            root[i, j] = entry / root[i, i] if i < j else math.sqrt(entry)
        for i in range(j + 1):
            entry = 1.0 if i == j else 0.0
            for k in range(i, j):
                entry -= halves[i, k] * root[k, j]
            halves[i, j] = entry / root[j, j]
    return True


@kernel
def far_point(
    hessian: Array,
    g: Array,
    x: Array,
    halves: Array,
    size: float,
    lower: Array,
    upper: Array,
    max_step: Array,
) -> tuple[Array, float]:
    """A point well beyond the stencil, and the rise in f that is predicted there.

    Each conjugate direction has an equal part in it, so the weakest is tested too.
    """
    point, rise = np.empty(x.size), 0.0
    for i in range(x.size):
        move = 0.0
        for j in range(x.size):
            move += FURTHER * math.sqrt(EFFECT * size) * halves[i, j]
        move = math.copysign(min(abs(move), max_step[i]), move)
        point[i] = x[i] + (move if lower[i] <= x[i] + move <= upper[i] else -move)
        point[i] = min(max(point[i], lower[i]), upper[i])
        for j in range(i + 1):
            rise += (0.5 if i == j else 1.0) * (point[i] - x[i]) * hessian[i, j] * (point[j] - x[j])
        rise += g[i] * (point[i] - x[i])
    return point, rise


@kernel
def square(halves: Array, inverse: Array) -> None:
    for i in range(len(halves)):
        for j in range(len(halves)):
            inverse[i, j] = 0.0
            for k in range(len(halves)):
                inverse[i, j] += halves[i, k] * halves[j, k]


@kernel
def along(x: Array, step: Array, share: float, lower: Array, upper: Array) -> Array:
    point = np.empty(x.size)
    for i in range(x.size):
        point[i] = min(max(x[i] + share * step[i], lower[i]), upper[i])
    return point


@kernel
def settle(
    hessian: Array, slopes: Array, step: Array, lower: Array, upper: Array, x: Array, g: Array
) -> float:
    """Take the last step in x, and fill in g there. Return the largest free slope before it."""
    largest = 0.0
    for i in range(x.size):
        x[i], g[i] = min(max(x[i] + step[i], lower[i]), upper[i]), slopes[i]
        for j in range(x.size):
            g[i] += hessian[i, j] * step[j]
        if x[i] > lower[i] if g[i] > 0.0 else x[i] < upper[i]:
            largest = max(largest, abs(slopes[i]))
    return largest
