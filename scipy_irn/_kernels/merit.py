"""The augmented Lagrangian, f + y·r + Σ r²/(2δ).

r is c less its best value within the limits, and δ is a row's ``inverse_penalty``.
"""

import numpy as np

from .constraints import Jacobian
from .jit import Array, kernel

MOST_LEVERAGE = 1e6  # of a multiplier in the scales, over the penalty


@kernel
def _miss(
    value: float, low: float, high: float, y: float, inverse_penalty: float
) -> tuple[float, bool]:
    """r, and whether the row is held at a limit."""
    shifted = value + inverse_penalty * y
    if shifted <= low or shifted >= high:
        return value - (low if shifted <= low else high), True
    return -inverse_penalty * y, False


@kernel
def inverse_penalty(y: Array, sizes: Array, f_scale: float, penalty: float) -> Array:
    """For a penalty of this weight in the scales, or of more where multipliers are large.

    Those show how far x must move to mend a small violation.
    """
    out, leverage = np.empty(y.size), 1.0
    for row in range(y.size):
        leverage = max(leverage, min(abs(y[row] * sizes[row]) / f_scale, MOST_LEVERAGE))
    for row in range(y.size):
        out[row] = sizes[row] * sizes[row] / (penalty * leverage * leverage * f_scale)
    return out


@kernel
def penalty(c: Array, limits: Array, y: Array, inverse_penalty: Array) -> float:
    """The terms after f."""
    total = 0.0
    for row in range(c.size):
        miss = _miss(c[row], limits[0, row], limits[1, row], y[row], inverse_penalty[row])[0]
        total += miss * (y[row] + 0.5 * miss / inverse_penalty[row])
    return total


@kernel
def derivatives(c: Array, limits: Array, y: Array, inverse_penalty: Array) -> Array:
    """The penalty's slope in each row; and below it, its curvature."""
    out = np.empty((2, c.size))
    for row in range(c.size):
        miss, is_held = _miss(c[row], limits[0, row], limits[1, row], y[row], inverse_penalty[row])
        out[0, row] = y[row] + miss / inverse_penalty[row] if is_held else 0.0
        out[1, row] = 1.0 / inverse_penalty[row] if is_held else 0.0
    return out


@kernel
def tangent(
    g: Array, c: Array, jacobian: Jacobian, limits: Array, y: Array, inverse: Array, step: Array
) -> tuple[float, float]:
    """The penalty, and the slope of the whole function along a step."""
    (entries, columns, starts), slope, multipliers = (
        jacobian,
        0.0,
        derivatives(c, limits, y, inverse),
    )
    for j in range(g.size):
        slope += g[j] * step[j]
    for row in range(c.size):
        for k in range(starts[row], starts[row + 1]):
            slope += multipliers[0, row] * entries[k] * step[columns[k]]
    return penalty(c, limits, y, inverse), slope
