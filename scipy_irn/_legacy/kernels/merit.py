"""The augmented Lagrangian, f + y·r + Σ r²/(2δ), and the curvature that its steps show.

r is c less its best value within the limits, and δ is a row's ``inverse_penalty``.
"""

import numpy as np

from ..._kernels.jit import Array
from .constraints import Jacobian, lagrangian_gradient, row_times, terms
from .frame import curvature_times, update_by_move
from .jit import helper, kernel
from .metric import Metric
from .vectors import dot

MOST_LEVERAGE = 1e6
DAMPING = 0.2  # Powell's: the least share of the metric's curvature that a step leaves
SHARPEST = 1e-2  # of the widths: the least radius of curvature, before they are measured again
CLEAR_TURN = 1e-2  # of a row's gradient; less may be the error of differences


@helper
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
    total = np.float64(0.0)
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
    g: Array,
    c: Array,
    jacobian: Jacobian,
    limits: Array,
    y: Array,
    inverse_penalty: Array,
    step: Array,
) -> tuple[float, float]:
    """The penalty, and the slope of the whole function along a step."""
    slope, multipliers = dot(g, step), derivatives(c, limits, y, inverse_penalty)
    for row in range(c.size):
        if multipliers[0, row] != 0.0:
            slope += multipliers[0, row] * row_times(jacobian, row, step)
    return penalty(c, limits, y, inverse_penalty), slope


@kernel
def secant_pair(x0: Array, g0: Array, x1: Array, g1: Array, y: Array, turn: Jacobian) -> Array:
    """A step, and its change in the Lagrangian's gradient. ``turn`` is that in the Jacobian."""
    pair = np.empty((2, x0.size))
    for j in range(x0.size):
        pair[1, j] = g1[j] - g0[j]
    change = lagrangian_gradient(pair[1], y, turn)
    for j in range(x0.size):
        pair[0, j], pair[1, j] = x1[j] - x0[j], change[j]
    return pair


@kernel
def turns_sharply(step: Array, turn: Jacobian, sides: Array, widths: Array, sizes: Array) -> bool:
    """Whether a working row turned so fast in a short step that the widths seem too wide."""
    length = np.float64(0.0)
    for j in range(step.size):
        length = max(length, abs(step[j]) / widths[j])
    for row in range(sizes.size if length < SHARPEST else 0):
        most = max(CLEAR_TURN, length / SHARPEST) * sizes[row]
        if sides[row] != 0.0 and terms(turn, row, widths)[1] > most:
            return True
    return False


@kernel
def damp(pair: Array, image: Array) -> None:
    """Powell's damping of the pair's change, given the metric's own for that step."""
    expected, found = dot(pair[0], image), dot(pair[0], pair[1])
    if found < DAMPING * expected:
        share = (1.0 - DAMPING) * expected / (expected - found)
        for j in range(image.size):
            pair[1, j] = share * pair[1, j] + (1.0 - share) * image[j]


@kernel
def update_damped(frame: Metric, pair: Array) -> None:
    damp(pair, curvature_times(frame[2], pair[0]))
    update_by_move(frame, pair)
