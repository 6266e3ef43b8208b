"""The quadratic program of an SQP step: posing it in the scales, solving it, and reading it back.

It is to minimise slope·u + u·Bu/2, with the rows of (normals; I)·u between ``low`` and ``high``.
A row of ``normals`` may miss by d, at a cost of penalty·d²/2.
"""

import numpy as np

from ..._kernels.jit import Array
from .active_set import BOTH, LOWER, nearest
from .constraints import IS_KEPT, NOISE, Jacobian, excess, row_error, terms
from .frame import rotate
from .jit import helper, kernel
from .state import DOUBLE_EPS
from .vectors import OVERSHOOT, add_multiple, all_finite, copy, dot, fill, largest

WILD = 1e6  # a scaled multiplier beyond this is stale, as its row's size has leapt
MARGIN = 16 * DOUBLE_EPS  # of a kept row's terms: steps aim this far inside, so rounding stays so
STIFF = 1e-20  # the inverse penalty of a row that must be met
LEAST_GIVE = 1e-13  # of a row's length, so that rounding cannot make rows dependent
LEAST_ROOT = 1e-7  # of the root's diagonal; a softer direction would magnify rounding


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
        beyond, is_kept = excess(c[i], limits[0, i], limits[1, i]), accuracy[IS_KEPT, i]
        total, margin, value = terms(jacobian, i, x)[0], 0.0, c[i]
        if is_kept:
            margin = MARGIN * (total + terms(jacobian, i, widths)[0]) / sizes[i]
        elif abs(beyond) <= row_error(value, total, accuracy[NOISE, i], is_kept):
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
    copy(out[1], sides)
    for j in range(x.size):
        bound = limits[0 if sides[m + j] < 0.0 else 1, m + j]
        out[0, m + j] = u[j] * widths[j] if sides[m + j] == 0.0 else OVERSHOOT * (bound - x[j])
    for i in range(m):
        out[0, i] = multipliers[i] * f_scale / sizes[i]
        before = max(before, min(abs(y[i]) * sizes[i] / f_scale, WILD))
    is_finite = all_finite(out[0]) and all_finite(multipliers)
    return largest(u) if is_finite else np.nan, largest(multipliers[:m]) / before


@kernel
def working_set(guess: Array, low: Array, high: Array) -> Array:
    """A copy of a guess at the sides, with every equality and no infinite limit."""
    sides = np.empty(guess.size)
    for i in range(guess.size):
        is_finite = low[i] > -np.inf if guess[i] == LOWER else high[i] < np.inf
        kept = guess[i] if is_finite and guess[i] != BOTH else 0.0
        sides[i] = BOTH if low[i] == high[i] else kept
    return sides


@helper
def _with_ridge(root: Array, factors: Array, ridge: float) -> Array:
    """The root of B plus this multiple of the identity, in the scales; and a spare row."""
    n = factors.size
    out = np.empty((n + 1, n))
    for i in range(n):
        for k in range(n):
            out[i, k] = root[i, k] * factors[k]
        ridge = max(ridge, LEAST_ROOT**2) if abs(out[i, i]) < LEAST_ROOT else ridge
    for first in range(n if ridge > 0.0 else 0):
        fill(out[n], 0.0)
        out[n, first] = np.sqrt(ridge)
        for k in range(first, n):
            if out[n, k] != 0.0:
                rotate(out, k, n, out[k, k], out[n, k], k)
    return out


@helper
def _into_frame(root: Array, row: Array) -> float:
    """Turn a gradient into the frame, where B is the identity. Return its length there."""
    for k in range(row.size):
        if row[k] != 0.0:
            part = row[k] / root[k, k]
            add_multiple(row, -part, root[k])
            row[k] = part
    return np.sqrt(dot(row, row))


@kernel
def solve(
    root: Array,
    factors: Array,
    ridge: float,
    slope: Array,
    normals: Array,
    inverse_penalty: Array,
    low: Array,
    high: Array,
    guess: Array,
) -> tuple[Array, Array, Array, float]:
    """The step, the multipliers, the sides and step·B·step, from a guess at the sides.

    B is RᵀR + ridge·I, where R is the upper triangular ``root`` with its columns times ``factors``.
    """
    (m, n), root, sides = (
        normals.shape,
        _with_ridge(root, factors, ridge),
        working_set(guess, low, high),
    )
    places, count = np.empty(m + n, np.intp), 0
    for i in range(m + n):
        if i < m or low[i] > -np.inf or high[i] < np.inf:
            places[count], count = i, count + 1
    rows, lengths, give = np.empty((count, n)), np.empty(count), np.empty(m)
    ends, working, y = np.empty((2, count)), np.empty(count), np.empty(count)
    for a in range(count):
        i = places[a]
        for k in range(n):
            rows[a, k] = normals[i, k] if i < m else 1.0 * (k == i - m)
        length = _into_frame(root, rows[a])
        if i < m:
            yielding = max(np.sqrt(inverse_penalty[i]), LEAST_GIVE * length)
            length = np.hypot(length, yielding)
            give[i] = yielding / length
        for k in range(n):
            rows[a, k] /= length
        ends[0, a], ends[1, a], working[a], lengths[a] = (
            low[i] / length,
            high[i] / length,
            sides[i],
            length,
        )
    gradient = slope.copy()
    _into_frame(root, gradient)
    v = nearest(gradient, rows, give, ends, working, y)
    step, multipliers = np.empty(n), np.empty(m + n)
    fill(step, 0.0)
    fill(multipliers, 0.0)
    for a in range(count):
        multipliers[places[a]], sides[places[a]] = y[a] / lengths[a], working[a]
    for k in range(n - 1, -1, -1):
        step[k] = (v[k] - dot(root[k], step)) / root[k, k]
    return step, multipliers, sides, dot(v[:n], v[:n])


@kernel
def dense_step(
    root: Array,
    stiffening: float,
    ridge: float,
    x: Array,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    y: Array,
    sides: Array,
    limits: Array,
    widths: Array,
    sizes: Array,
    f_scale: float,
    accuracy: Array,
    fading: float,
    inverse_penalty: float,
    out: Array,
) -> tuple[float, float, float]:
    """``pose``, ``solve`` and ``unscale``, for a dense Jacobian. Return step·B·step too.

    The root is in the units of x. B may include ``stiffening`` times the squares of the working
    rows in the scales, which are then made to pull towards their limits.
    """
    m, n = c.size, x.size
    slope, each, low, high, _ = pose(
        x, g, c, jacobian, y, limits, widths, sizes, f_scale, accuracy, fading, inverse_penalty
    )
    normals, factors = np.empty((m, n)), np.empty(n)
    for j in range(n):
        factors[j] = widths[j] / np.sqrt(f_scale)
        for i in range(m):
            normals[i, j] = jacobian[0][i * n + j] * widths[j] / sizes[i]
    for i in range(m + n if stiffening else 0):
        shift = stiffening * (low[i] if sides[i] == LOWER else high[i])
        if sides[i] != 0.0 and i < m:
            add_multiple(slope, -shift, normals[i])
        elif sides[i] != 0.0:
            slope[i - m] -= shift
    u, multipliers, found, curvature = solve(
        root, factors, ridge, slope, normals, each, low, high, sides
    )
    length, growth = unscale(u, multipliers, found, x, y, limits, widths, sizes, f_scale, out)
    return length, growth, curvature


def within_box(root: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The step and the sides, from Python, where bounds are the only limits."""
    n = slope.size
    program = slope, np.empty((0, n)), np.empty(0), low, high, np.zeros(n)
    step, _, sides, _ = solve(np.array(root, order="C"), np.ones(n), 0.0, *program)
    return np.where(sides == 0.0, step, np.where(sides < 0.0, low, high)), sides
