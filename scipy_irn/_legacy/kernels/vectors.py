"""Operations on whole vectors. Empty bounds mean that there are none."""

import numpy as np

from ..._kernels.jit import Array
from .jit import kernel, reduction

UNSIGNED, INFINITE = 2**63 - 1, 2047 << 52  # the bits of a float64: all but its sign, and of inf
OVERSHOOT = 1.0 + 1e-15  # times a step to a bound, so that clipping makes it exact


@reduction
def dot(a: Array, b: Array) -> float:
    total = np.float64(0.0)
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def add_multiple(target: Array, factor: float, v: Array) -> None:
    for i in range(target.size):
        target[i] += factor * v[i]


@kernel
def copy(target: Array, v: Array) -> None:
    for i in range(target.size):
        target[i] = v[i]


@kernel
def fill(target: Array, value: float) -> None:
    for i in range(target.size):
        target[i] = value


@kernel
def follow(held: Array, new: Array, change: Array) -> None:
    """``held`` becomes ``new``, and ``change`` gets the difference."""
    for i in range(held.size):
        change[i], held[i] = new[i] - held[i], new[i]


@kernel
def keep_largest(sizes: Array, v: Array) -> None:
    for i in range(v.size):
        sizes[i] = abs(v[i]) if abs(v[i]) > sizes[i] else sizes[i]


@kernel
def count_above(v: Array, share: float, sizes: Array, floor: float) -> int:
    """How many |v_i| are above both that share of sizes_i and the floor."""
    count = 0
    for i in range(v.size):
        count += abs(v[i]) > max(share * sizes[i], floor)
    return count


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
    if 1e-280 < square < 1e280 or np.isnan(square):
        return np.sqrt(square)
    size = largest(v)
    if size == 0.0 or size == np.inf:
        return size
    square = 0.0
    for i in range(v.size):
        square += (v[i] / size) * (v[i] / size)
    return size * np.sqrt(square)


@reduction
def sensitivity(g: Array, x: Array) -> float:
    """Sum of |g_i x_i|: how far f moves for a unit relative change in x."""
    total = np.float64(0.0)
    for i in range(g.size):
        total += abs(g[i] * x[i])
    return total


@reduction
def chord(g: Array, start: Array, end: Array) -> tuple[float, float]:
    """The slope g·(end - start), and the 2-norm of end - start."""
    slope = square = np.float64(0.0)
    for i in range(g.size):
        change = end[i] - start[i]
        slope += g[i] * change
        square += change * change
    return slope, np.sqrt(square)


@kernel
def move(
    x: Array, g: Array, step: Array, scale: float, lower: Array, upper: Array, out: Array
) -> tuple[float, float, bool]:
    """out = x + scale * step, clipped. Return its chord, and whether a bound cut it."""
    for i in range(x.size):
        out[i] = x[i] + scale * step[i]
    clipped = 0
    for i in range(lower.size):
        wanted = out[i]
        inside = lower[i] if wanted < lower[i] else wanted
        inside = upper[i] if wanted > upper[i] else inside
        clipped += inside != wanted
        out[i] = inside
    slope, length = chord(g, x, out)
    return slope, length, clipped > 0


@kernel
def project_gradient(g: Array, x: Array, lower: Array, upper: Array, out: Array) -> None:
    """out = g, less the components that push against an active bound."""
    for i in range(g.size):
        blocked = ((g[i] > 0.0) & (x[i] <= lower[i])) | ((g[i] < 0.0) & (x[i] >= upper[i]))
        out[i] = 0.0 * g[i] if blocked else g[i]  # the product keeps an infinite g visible


@kernel
def split_face(
    g: Array, x: Array, lower: Array, upper: Array, reach: Array, free: Array, landing: Array
) -> int:
    """Hold each variable that the step -reach * g carries to a bound; count the others.

    ``free`` gets 1 or 0, and ``landing`` the move that puts the held ones on their bounds.
    """
    count = 0
    for i in range(g.size):
        below, above = lower[i] - x[i], upper[i] - x[i]
        gap = below if g[i] > 0.0 else above
        arrives = (g[i] != 0.0) & (abs(gap) <= reach[i] * abs(g[i])) & (abs(gap) < np.inf)
        held = arrives | (below == above)
        free[i] = 0.0 if held else 1.0
        landing[i] = gap * OVERSHOOT if held else 0.0
        count += 0 if held else 1
    return count


@kernel
def share_of_way(step: Array, x: Array, origin: Array, weight: float) -> float:
    """The largest |step_i| / |x_i - weight·origin_i|, passing over 0/0."""
    most = np.float64(0.0)
    for i in range(step.size):
        way = abs(x[i] - weight * origin[i])
        most = abs(step[i]) / way if abs(step[i]) > most * way else most
    return most


@reduction
def spread_curvature(v: Array, diagonal: Array) -> float:
    """Sum of v_i²/d_i: the curvature along v if no variable made up for another."""
    total = np.float64(0.0)
    for i in range(v.size):
        total += v[i] / diagonal[i] * v[i]
    return total


@reduction
def scaled_norm(v: Array, sizes: Array) -> float:
    """The 2-norm of v/sizes."""
    total = np.float64(0.0)
    for i in range(v.size):
        total += (v[i] / sizes[i]) * (v[i] / sizes[i])
    return np.sqrt(total)


@kernel
def largest_ratio(v: Array, sizes: Array) -> float:
    """The largest |v_i|/sizes_i, passing over 0/0."""
    most = np.float64(0.0)
    for i in range(v.size):
        most = abs(v[i]) / sizes[i] if abs(v[i]) > most * sizes[i] else most
    return most


@kernel
def all_finite(values: Array) -> bool:
    for i in range(values.size):
        if not np.isfinite(values[i]):
            return False
    return True


@kernel
def combine(rows: Array, weights: Array) -> Array:
    """The sum of the leading rows, each times its weight."""
    out = np.empty(rows.shape[1])
    for i in range(out.size):
        out[i] = weights[0] * rows[0, i]
    for j in range(1, weights.size):
        add_multiple(out, weights[j], rows[j])
    return out
