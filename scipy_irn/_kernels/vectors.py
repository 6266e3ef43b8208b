"""Operations on whole vectors. Empty bounds mean that there are none."""

import math

import numpy as np

from .jit import Array, kernel, reduction

UNSIGNED, INFINITE = 2**63 - 1, 2047 << 52  # the bits of a float64: all but its sign, and of inf
OVERSHOOT = 1.0 + 1e-15  # times a step to a bound, so that clipping makes it exact


@reduction
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def add_multiple(target: Array, factor: float, v: Array) -> None:
    for i in range(target.size):
        target[i] += factor * v[i]


@kernel
def largest(v: Array) -> float:
    """The infinity norm, passing over NaN."""
    # Sizes are in the order of their bits, and a maximum of integers vectorises.
    bits, most = v.view(np.int64), np.int64(0)
    for i in range(v.size):
        size = bits[i] & UNSIGNED
        most = max(most, size if size <= INFINITE else np.int64(0))
    return np.int64(most).view(np.float64)


@kernel
def norm(v: Array) -> float:
    """The 2-norm, safe from overflow and underflow of the squares."""
    square = dot(v, v)
    if 1e-280 < square < 1e280 or math.isnan(square):
        return math.sqrt(square)
    size, square = largest(v), 0.0
    if size == 0.0 or size == math.inf:
        return size
    for i in range(v.size):
        square += (v[i] / size) * (v[i] / size)
    return size * math.sqrt(square)


@reduction
def sensitivity(g: Array, x: Array) -> float:
    """Sum of |g_i x_i|: how far f moves for a unit relative change in x."""
    total = 0.0
    for i in range(g.size):
        total += abs(g[i] * x[i])
    return total


@reduction
def spread_curvature(v: Array, diagonal: Array) -> float:
    """Sum of v_i²/d_i: the curvature along v if no variable made up for another."""
    total = 0.0
    for i in range(diagonal.size):
        total += v[i] / diagonal[i] * v[i]
    return total


@kernel
def projected_gradient(g: Array, x: Array, lower: Array, upper: Array) -> Array:
    """g, less the components that push against an active bound."""
    out = np.empty(g.size)
    for i in range(g.size):
        blocked = ((g[i] > 0.0) & (x[i] <= lower[i])) | ((g[i] < 0.0) & (x[i] >= upper[i]))
        out[i] = 0.0 * g[i] if blocked else g[i]  # the product keeps an infinite g visible
    return out


@kernel
def split_face(g: Array, x: Array, lower: Array, upper: Array, reach: Array) -> tuple[Array, Array]:
    """Hold each variable that the step -reach * g carries to a bound.

    Return 1 for each variable that is free, else 0; and the move that lands the held ones.
    """
    free, landing = np.empty(g.size), np.empty(g.size)
    for i in range(g.size):
        below, above = lower[i] - x[i], upper[i] - x[i]
        gap = below if g[i] > 0.0 else above
        arrives = (g[i] != 0.0) & (abs(gap) <= reach[i] * abs(g[i])) & (abs(gap) < math.inf)
        held = arrives | (below == above)
        free[i], landing[i] = 0.0 if held else 1.0, gap * OVERSHOOT if held else 0.0
    return free, landing


@kernel
def largest_ratio(v: Array, sizes: Array) -> float:
    """The largest |v_i / sizes_i|, passing over 0/0."""
    most = np.int64(0)
    for i in range(v.size):
        size = np.float64(v[i] / sizes[i]).view(np.int64) & UNSIGNED
        most = max(most, size if size <= INFINITE else np.int64(0))
    return np.int64(most).view(np.float64)


@reduction
def scaled_norm(v: Array, sizes: Array) -> float:
    """The 2-norm of v/sizes."""
    total = 0.0
    for i in range(v.size):
        total += (v[i] / sizes[i]) * (v[i] / sizes[i])
    return math.sqrt(total)


@kernel
def widened(widths: Array, x: Array, origin: Array, least_share: float, factor: float) -> Array:
    """A factor times the largest of each width, a share of |x|, and the way from any ``origin``."""
    out = np.empty(x.size)
    for i in range(x.size):
        way = abs(x[i] - origin[i]) if origin.size else 0.0
        out[i] = factor * max(widths[i], way, least_share * abs(x[i]))
    return out


@kernel
def all_finite(v: Array) -> bool:
    most = np.int64(0)
    for i in range(v.size):
        most = max(most, np.float64(v[i]).view(np.int64) & UNSIGNED)
    return bool(most < INFINITE)
