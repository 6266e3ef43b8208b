"""The constraints at one point: their violation, their scales and what counts as meeting them.

A Jacobian is in CSR form, dense or not. ``limits`` holds the lower limits and the upper ones, of
the rows and then of the variables. Multipliers are positive at an upper limit.
"""

import math
from typing import TypeAlias

import numpy as np

from .jit import Array, Positions, kernel

Jacobian: TypeAlias = tuple[Array, Positions, Positions]  # entries, their columns, each row's start

# Rows of ``accuracy``, which has a column for each constraint.
NOISE = 0  # a standard deviation
PEAK = 1  # its largest size so far; a row whose gradient vanishes has no other scale
IS_KEPT = 2  # 1 if no evaluation may violate it
ACCURACIES = 3

DOUBLE_EPS, ROUNDINGS, DEVIATIONS = 2.0**-52, 10.0, 4.0  # as in ``points.error_in``
BOTH = 2.0  # the side of an equality, as in ``quadratic_program``
OVERSHOOT = 1.0 + 1e-15  # times a step to a bound, so that clipping makes it exact
WILD = 1e6  # a scaled multiplier beyond this is stale, as its row's size has leapt
MARGIN = 16 * DOUBLE_EPS  # of a kept row's terms: steps aim this far inside, so rounding stays so
STIFF = 1e-20  # the inverse penalty of a row that must be met
KEPT_ROUNDINGS = 64.0  # of its terms, for a row that steps keep a margin inside
PURSUED, COURTESY = 1e-10, 1e-9  # of a row's terms; and absolute, so it only ever asks for more
VANISHING = 1e-15  # of its peak size, for a row whose terms all tend to 0
MEMORY = 1e9  # times its size: the most that this peak may be
ALLOWED = 1e-8  # of its size, once no step gets nearer
FLATTEST = 1e-3  # of a row's violation: its size, if its gradient is smaller than that
AS_GOOD, FITTED = 10.0, 1e-6  # times another residual, and of f's slope
SHARPEST = 1e-2  # of the widths: the least radius of curvature, before they are measured again
CLEAR_TURN = 1e-2  # of a row's gradient; less may be the error of differences
MOST_CURVATURE = 10.0  # times f's steepest slope, for its scale


@kernel
def _largest(v: Array) -> float:
    most = 0.0
    for i in range(v.size):
        most = max(most, abs(v[i]))
    return most


@kernel
def _excess(value: float, low: float, high: float) -> float:
    """How far a value is above its upper limit; negative if it is below the lower."""
    return value - min(max(value, low), high)


@kernel
def excesses(c: Array, low: Array, high: Array) -> Array:
    out = np.empty(c.size)
    for row in range(c.size):
        out[row] = _excess(c[row], low[row], high[row])
    return out


@kernel
def _terms(jacobian: Jacobian, row: int, x: Array) -> tuple[float, float]:
    """The sum and the largest of |J_ij x_j| over a row."""
    (entries, columns, starts), total, most = jacobian, 0.0, 0.0
    for k in range(starts[row], starts[row + 1]):
        term = abs(entries[k] * x[columns[k]])
        total, most = total + term, max(most, term)
    return total, most


@kernel
def _row_error(value: float, total: float, noise: float, is_kept: float) -> float:
    """The change in a row that its values cannot vouch for, if its terms have this total."""
    roundings = KEPT_ROUNDINGS if is_kept else ROUNDINGS
    return roundings * DOUBLE_EPS * (total + abs(value)) + DEVIATIONS * noise


@kernel
def lagrangian_gradient(g: Array, y: Array, jacobian: Jacobian) -> Array:
    (entries, columns, starts), out = jacobian, g.copy()
    for row in range(y.size):
        for k in range(starts[row], starts[row + 1] if y[row] != 0.0 else starts[row]):
            out[columns[k]] += y[row] * entries[k]
    return out


@kernel
def stationarity(x: Array, g: Array, y: Array, jacobian: Jacobian, limits: Array) -> Array:
    """The Lagrangian's gradient, bounds included; and below it the multipliers of the bounds."""
    slopes, out = lagrangian_gradient(g, y, jacobian), np.empty((2, x.size))
    for j in range(x.size):
        low, high = limits[0, y.size + j], limits[1, y.size + j]
        is_pressed = x[j] >= high if slopes[j] < 0.0 else x[j] <= low
        out[1, j] = -slopes[j] * is_pressed
        out[0, j] = out[1, j] + slopes[j]
    return out


@kernel
def fits(g: Array, jacobian: Jacobian, y: Array, other: Array, sides: Array, widths: Array) -> bool:
    """Whether y cancels g about as well as other multipliers do, given the bounds' sides."""
    own, others = lagrangian_gradient(g, y, jacobian), lagrangian_gradient(g, other, jacobian)
    residual = other_residual = slope = 0.0
    for j in range(g.size):
        if sides[j] != BOTH and sides[j] * own[j] >= 0.0:
            residual = max(residual, abs(own[j]) * widths[j])
        if sides[j] != BOTH and sides[j] * others[j] >= 0.0:
            other_residual = max(other_residual, abs(others[j]) * widths[j])
        slope = max(slope, abs(g[j]) * widths[j])
    return residual <= AS_GOOD * other_residual + FITTED * slope


@kernel
def violation(c: Array, limits: Array, sizes: Array) -> float:
    """The 2-norm of the excesses, each over its row's size."""
    total = 0.0
    for row in range(c.size):
        share = _excess(c[row], limits[0, row], limits[1, row]) / sizes[row]
        total += share * share
    return np.sqrt(total)


@kernel
def level(f: float, x: Array, y: Array, jacobian: Jacobian, accuracy: Array) -> tuple[float, float]:
    """The size of the Lagrangian's terms, which sets its rounding; and the noise of its rows."""
    total = noise = 0.0
    for row in range(y.size):
        if y[row] != 0.0:
            total += abs(y[row]) * _terms(jacobian, row, x)[0]
            noise += abs(y[row]) * accuracy[NOISE, row]
    return max(abs(f), total), noise


@kernel
def allowances(
    x: Array, c: Array, jacobian: Jacobian, widths: Array, sizes: Array, accuracy: Array
) -> Array:
    """In three rows: the violation that counts as none, the same at a stall, and the error."""
    out, near = np.empty((3, c.size)), np.empty(x.size)
    for j in range(x.size):
        near[j] = min(abs(x[j]), widths[j])
    for row in range(c.size):
        total = _terms(jacobian, row, x)[0]
        error = _row_error(c[row], total, accuracy[NOISE, row], accuracy[IS_KEPT, row])
        pursued = PURSUED * _terms(jacobian, row, near)[0] + VANISHING * accuracy[PEAK, row]
        out[0, row], out[1, row] = error + min(pursued, COURTESY), error + ALLOWED * sizes[row]
        out[2, row] = error
    return out


@kernel
def widths_at(x: Array, measured: Array) -> Array:
    """``measured`` holds a point, and the widths that were measured there."""
    widths = np.empty(x.size)
    for j in range(x.size):
        widths[j] = max(measured[1, j], abs(x[j] - measured[0, j]))
    return widths


@kernel
def scales(
    x: Array,
    f: float,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    limits: Array,
    measured: Array,
    curvatures: Array,
    steepest: float,
    accuracy: Array,
) -> tuple[Array, Array, float, float]:
    """The widths, the rows' sizes, f's scale and its steepest slope so far. It updates PEAK.

    A learned curvature follows the multipliers, which follow that scale, so it is capped.
    """
    widths, sizes = widths_at(x, measured), np.empty(c.size)
    slope = curvature = 0.0
    for j in range(x.size):
        slope = max(slope, abs(g[j] * widths[j]))
        curvature = max(curvature, curvatures[j] * widths[j] * widths[j])
    steepest = max(steepest, slope)
    f_scale = max(slope, min(curvature, MOST_CURVATURE * steepest) if steepest > 0.0 else curvature)
    if not 0.0 < f_scale < math.inf:
        f_scale = abs(f) if f != 0.0 else 1.0
    for row in range(c.size):
        size, noise = _terms(jacobian, row, widths)[1], accuracy[NOISE, row]
        if size == 0.0:  # its noise may be the rounding of terms that cancel
            size = noise / DOUBLE_EPS
        size = max(size, FLATTEST * abs(_excess(c[row], limits[0, row], limits[1, row])))
        if size == 0.0:
            size = abs(c[row]) if c[row] != 0.0 else 1.0
        sizes[row], accuracy[PEAK, row] = size, min(max(accuracy[PEAK, row], size), MEMORY * size)
    return widths, sizes, f_scale, steepest


@kernel
def optimality(
    x: Array,
    f: float,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    y: Array,
    sides: Array,
    limits: Array,
    widths: Array,
    sizes: Array,
    accuracy: Array,
) -> tuple[float, float, float, float, float, float, float, float, bool, bool]:
    """The fields of ``Optimality``, in their order."""
    allowed, m = allowances(x, c, jacobian, widths, sizes, accuracy), c.size
    most = worth = 0.0
    distance, is_feasible, is_nearly_feasible = -np.inf, True, True
    for i in range(sides.size):
        value, low, high = c[i] if i < m else x[i - m], limits[0, i], limits[1, i]
        beyond = abs(_excess(value, low, high))
        gap = beyond if sides[i] == 0.0 else abs(value - (low if sides[i] < 0.0 else high))
        distance = max(distance, (gap - allowed[0, i]) / sizes[i] if i < m else gap / widths[i - m])
        if i < m:
            most, worth = max(most, beyond), worth + abs(y[i]) * beyond
            is_feasible = is_feasible and beyond <= allowed[0, i]
            is_nearly_feasible = is_nearly_feasible and beyond <= allowed[1, i]
    size, noise = level(f, x, y, jacobian, accuracy)
    g_max = _largest(stationarity(x, g, y, jacobian, limits)[0])
    sizes_here = g_max, _largest(g), _largest(x), size, noise
    return sizes_here + (most, worth, distance, is_feasible, is_nearly_feasible)


@kernel
def pose(
    x: Array,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    y: Array,
    limits: Array,
    widths: Array,
    sizes: Array,
    f_scale: float,
    accuracy: Array,
    fading: float,
    inverse_penalty: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """The slope, each row's inverse penalty, the limits, and y in the scales times ``fading``.

    The limits are moved so that a row with that multiplier is met exactly.
    A violation within a row's own error is none.
    """
    m, n = c.size, x.size
    slope, each, guess = np.empty(n), np.empty(m), np.empty(m)
    low, high = np.empty(m + n), np.empty(m + n)
    for j in range(n):
        slope[j] = g[j] * widths[j] / f_scale
        low[m + j] = (limits[0, m + j] - x[j]) / widths[j]
        high[m + j] = (limits[1, m + j] - x[j]) / widths[j]
    for i in range(m):
        beyond, is_kept = _excess(c[i], limits[0, i], limits[1, i]), accuracy[IS_KEPT, i]
        total, margin, value = _terms(jacobian, i, x)[0], 0.0, c[i]
        if is_kept:
            margin = MARGIN * (total + _terms(jacobian, i, widths)[0]) / sizes[i]
        elif abs(beyond) <= _row_error(value, total, accuracy[NOISE, i], is_kept):
            value -= beyond
        each[i] = STIFF if is_kept else inverse_penalty
        guess[i] = fading * min(max(y[i] * sizes[i] / f_scale, -WILD), WILD)
        least = (limits[0, i] - value) / sizes[i] + margin
        most = max(least, (limits[1, i] - value) / sizes[i] - margin)
        low[i], high[i] = least - each[i] * guess[i], most - each[i] * guess[i]
    return slope, each, low, high, guess


@kernel
def unscale(
    u: Array,
    multipliers: Array,
    sides: Array,
    x: Array,
    y: Array,
    limits: Array,
    widths: Array,
    sizes: Array,
    f_scale: float,
    out: Array,
) -> tuple[float, float]:
    """``out`` gets the rows' multipliers and the step, and below them the sides.

    The step lands exactly on each working bound. Return its length in the scales, which is NaN
    unless all is finite; and how many times the multipliers have grown from y, or from 1.
    """
    m, before = sizes.size, 1.0
    for i in range(sides.size):
        out[1, i] = sides[i]
    for j in range(x.size):
        bound = limits[0 if sides[m + j] < 0.0 else 1, m + j]
        out[0, m + j] = u[j] * widths[j] if sides[m + j] == 0.0 else OVERSHOOT * (bound - x[j])
    for i in range(m):
        out[0, i] = multipliers[i] * f_scale / sizes[i]
        before = max(before, min(abs(y[i]) * sizes[i] / f_scale, WILD))
    length = _largest(u)
    for i in range(sides.size):
        length += 0.0 * out[0, i] + 0.0 * multipliers[i]
    return length, _largest(multipliers[:m]) / before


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
    length = 0.0
    for j in range(step.size):
        length = max(length, abs(step[j]) / widths[j])
    for row in range(sizes.size if length < SHARPEST else 0):
        most = max(CLEAR_TURN, length / SHARPEST) * sizes[row]
        if sides[row] != 0.0 and _terms(turn, row, widths)[1] > most:
            return True
    return False
