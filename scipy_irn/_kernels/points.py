"""From one point to the next, each in one call. Empty bounds mean that there are none."""

import math

import numpy as np

from .jit import Array, kernel, reduction

ROUNDINGS = 10.0  # units in the last place of f, that count as no change
DEVIATIONS = 4.0  # of a noise, likewise
COARSEST = 1e-4  # of f's scale: the most that an estimate of what x or g hides may excuse
UNSIGNED = 2**63 - 1  # the bits of a float64, but for its sign


@reduction
def moved(
    x: Array, g: Array, step: Array, scale: float, lower: Array, upper: Array
) -> tuple[Array, bool, float, float]:
    """x + scale·step, clipped to the box; whether a bound cut it; and the move's slope and norm."""
    out, clipped, slope, square = np.empty(x.size), 0, 0.0, 0.0
    for i in range(x.size):
        out[i] = x[i] + scale * step[i]
    for i in range(lower.size):
        wanted = out[i]
        inside = lower[i] if wanted < lower[i] else wanted
        out[i] = upper[i] if wanted > upper[i] else inside
        clipped += out[i] != wanted
    for i in range(x.size):
        change = out[i] - x[i]
        slope += g[i] * change
        square += change * change
    return out, clipped > 0, slope, math.sqrt(square)


@kernel
def error_in(
    size: float, moves: float, grain: float, recent: float, eps: float, noise: float
) -> float:
    """The change that values of a function cannot vouch for: their rounding, that of x, and noise.

    It has this ``size`` now, and has had a ``recent`` one. The rest are as in a ``Point``.
    """
    through_x = min(eps * (moves + eps * grain), COARSEST * max(size, recent))
    return max(ROUNDINGS * eps * size + through_x, DEVIATIONS * noise)


@reduction
def summary(
    x: Array,
    g: Array,
    projected: Array,
    last_x: Array,
    last_g: Array,
    diagonal: Array,
    widths: Array,
    f: float,
    recent: float,
    eps: float,
    noise: float,
) -> tuple[float, float, float, float, float, float, Array, float, float, float]:
    """The fields of a ``Point``, from ``g_max`` to ``length``.

    The metric's ``diagonal`` and ``widths`` may be empty, and so may ``last_x`` if x has not moved.
    """
    # Sizes are in the order of their bits, and a maximum of integers vectorises.
    x_bits, g_bits, x_most, g_most = x.view(np.int64), projected.view(np.int64), 0, 0
    for i in range(x.size):
        x_most, g_most = max(x_most, x_bits[i] & UNSIGNED), max(g_most, g_bits[i] & UNSIGNED)
    x_max, g_max = np.int64(x_most).view(np.float64), np.int64(g_most).view(np.float64)
    square, moves, grain, unit = 0.0, 0.0, 0.0, g_max if 0.0 < g_max < math.inf else 1.0
    for i in range(x.size):
        share = projected[i] / unit  # whose square cannot overflow
        square += share * share
        moves += abs(projected[i] * x[i])
    for i in range(diagonal.size):
        grain += x[i] / diagonal[i] * x[i]
    g_norm = unit * math.sqrt(square)
    error = error_in(abs(f), moves, grain, recent, eps, noise)
    move, slope, curvature, square = np.empty((2, last_x.size)), 0.0, 0.0, 0.0
    for i in range(last_x.size):
        s, y = x[i] - last_x[i], g[i] - last_g[i]
        move[0, i], move[1, i], share = s, y, s / widths[i] if widths.size else s
        slope, curvature, square = slope + s * g[i], curvature + s * y, square + share * share
    return g_max, g_norm, x_max, moves, grain, error, move, slope, curvature, math.sqrt(square)
