"""The constraints at one point: the step's quadratic program, and what its solution shows.

A Jacobian is in CSR form, dense or not. ``limits`` holds the lower limits and the upper ones, of
the rows and then of the variables. Multipliers are positive at an upper limit.

The merit function is the augmented Lagrangian, f + y·r + Σ r²/(2δ). r is c less its best value
within the limits, and δ is a row's ``inverse_penalty``.
"""

import math
from typing import TypeAlias

import numpy as np

from .jit import Array, Positions, kernel

Jacobian: TypeAlias = tuple[Array, Positions, Positions]  # entries, their columns, each row's start

# Rows of ``accuracy``, which has a column for each constraint, and a last one for f.
ROUNDING, FLOOR = 0, 1  # a value's error is the first times its terms, plus the second
PEAK = 2  # its largest size so far; a row whose gradient vanishes has no other scale
MARGIN = 3  # of its terms, that steps keep inside a row which no evaluation may violate; else 0
WEIGHT = 4  # of its violation, as a measure of progress
ACCURACIES = 5

BOTH = 2.0  # the side of an equality, as in ``quadratic_program``
OVERSHOOT = 1.0 + 1e-15  # times a step to a bound, so that clipping makes it exact
WILD = 1e6  # a scaled multiplier beyond this is stale, as its row's size has leapt
STIFF = 1e-20  # the inverse penalty of a row that must be met
PENALTY = 0.3  # in the scales, of the merit function that judges a step
PURSUED, COURTESY = 1e-10, 1e-9  # of a row's terms; and absolute, so it only ever asks for more
VANISHING = 1e-15  # of its peak size, for a row whose terms all tend to 0
MEMORY = 1e9  # times its size: the most that this peak may be
ALLOWED = 1e-8  # of its size, once no step gets nearer
FLATTEST = 1e-3  # of a row's violation: its size, if its gradient is smaller than that
SATURATED = 1e-10  # of the distance to its limit, likewise, so that its square cannot underflow
AS_GOOD, FITTED = 10.0, 1e-6  # times another residual, and of f's slope
MOST_CURVATURE = 10.0  # times f's steepest slope, for its scale


@kernel
def _excess(value: float, low: float, high: float) -> float:
    """How far a value is above its upper limit; negative if it is below the lower."""
    return value - min(max(value, low), high)


@kernel
def _terms(jacobian: Jacobian, row: int, x: Array) -> tuple[float, float]:
    """The sum and the largest of |J_ij x_j| over a row."""
    (entries, columns, starts), total, most = jacobian, 0.0, 0.0
    for k in range(starts[row], starts[row + 1]):
        term = abs(entries[k] * x[columns[k]])
        total, most = total + term, max(most, term)
    return total, most


@kernel
def _gradient(g: Array, y: Array, jacobian: Jacobian) -> Array:
    """Of the Lagrangian."""
    (entries, columns, starts), out = jacobian, np.empty(g.size)
    for j in range(g.size):
        out[j] = g[j]
    for row in range(y.size):
        for k in range(starts[row], starts[row + 1] if y[row] != 0.0 else starts[row]):
            out[columns[k]] += y[row] * entries[k]
    return out


@kernel
def fits(g: Array, jacobian: Jacobian, y: Array, other: Array, sides: Array, widths: Array) -> bool:
    """Whether y cancels g about as well as other multipliers do, given the bounds' sides."""
    own, others = _gradient(g, y, jacobian), _gradient(g, other, jacobian)
    residual = other_residual = slope = 0.0
    for j in range(g.size):
        if sides[j] != BOTH and sides[j] * own[j] >= 0.0:
            residual = max(residual, abs(own[j]) * widths[j])
        if sides[j] != BOTH and sides[j] * others[j] >= 0.0:
            other_residual = max(other_residual, abs(others[j]) * widths[j])
        slope = max(slope, abs(g[j]) * widths[j])
    return residual <= AS_GOOD * other_residual + FITTED * slope


@kernel
def pose(
    x: Array,
    f: float,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    y: Array,
    limits: Array,
    accuracy: Array,
    measured: Array,
    curvatures: Array,
    steepest: float,
    last_scale: float,
    inverse_penalty: float,
) -> tuple[tuple[Array, Array, float], float, Array, tuple[Array, Array, Array, Array, Array]]:
    """The ``Scales``; f's steepest slope so far; and the normals and other parts of a ``Program``.

    ``measured`` holds a point, and the widths there. They grow with the distance from it. A learned
    curvature follows the multipliers, which follow f's scale, so its part in that is capped.
    """
    (entries, columns, starts), m, n = jacobian, c.size, x.size
    widths, slope, f_scale, curvature = np.empty(n), np.empty(n), 0.0, 0.0
    for j in range(n):
        widths[j] = max(measured[1, j], abs(x[j] - measured[0, j]))
        f_scale = max(f_scale, abs(g[j] * widths[j]))
        curvature = max(curvature, curvatures[j] * widths[j] * widths[j])
    steepest = max(steepest, f_scale)
    f_scale = max(f_scale, min(curvature, MOST_CURVATURE * steepest) if steepest else curvature)
    if not 0.0 < f_scale < math.inf:
        f_scale = abs(f) if f != 0.0 else 1.0

    low, high = np.empty(m + n), np.empty(m + n)
    for j in range(n):
        slope[j] = g[j] * widths[j] / f_scale
        low[m + j] = (limits[0, m + j] - x[j]) / widths[j]
        high[m + j] = (limits[1, m + j] - x[j]) / widths[j]

    # Redundant rows leave part of y undetermined. It must shrink with f, or it would swamp it.
    fading = f_scale / max(f_scale, last_scale)
    sizes, each, guess, normals = np.empty(m), np.empty(m), np.empty(m), np.empty(entries.size)
    for i in range(m):
        beyond, terms = _excess(c[i], limits[0, i], limits[1, i]), _terms(jacobian, i, x)[0]
        changes, size = _terms(jacobian, i, widths)
        if size == 0.0:  # its noise may be the rounding of terms that cancel
            size = accuracy[FLOOR, i] / accuracy[ROUNDING, i]
        room = min(c[i] - limits[0, i], limits[1, i] - c[i])
        size = max(
            size, FLATTEST * abs(beyond), SATURATED * room if size and room < math.inf else 0.0
        )
        if size == 0.0:
            size = abs(c[i]) if c[i] != 0.0 else 1.0
        sizes[i], accuracy[PEAK, i] = size, min(max(accuracy[PEAK, i], size), MEMORY * size)
        for k in range(starts[i], starts[i + 1]):
            normals[k] = entries[k] * widths[columns[k]] / size
        # A violation within a row's own error is none.
        value, margin = c[i], accuracy[MARGIN, i] * (terms + changes) / size
        if abs(beyond) <= accuracy[ROUNDING, i] * (terms + abs(value)) + accuracy[FLOOR, i]:
            value -= 0.0 if margin else beyond
        # The limits are moved so that a row with the guessed multiplier is met exactly.
        each[i] = STIFF if accuracy[MARGIN, i] else inverse_penalty
        guess[i] = fading * min(max(y[i] * size / f_scale, -WILD), WILD)
        least = (limits[0, i] - value) / size + margin
        most = max(least, (limits[1, i] - value) / size - margin)
        low[i], high[i] = least - each[i] * guess[i], most - each[i] * guess[i]
    return (widths, sizes, f_scale), steepest, normals, (slope, each, low, high, guess)


@kernel
def _optimality(
    x: Array,
    f: float,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    limits: Array,
    accuracy: Array,
    widths: Array,
    sizes: Array,
    f_scale: float,
    multipliers: Array,
    sides: Array,
) -> tuple[Array, Array, float, float, float, tuple]:
    """With these scaled multipliers. Return the rows' in the caller's units, and for a ``Point``
    the Lagrangian's projected gradient, its size, that of x and the error. Last is ``Optimality``.
    """
    m, near, y, errors = c.size, np.empty(x.size), np.empty(c.size), np.empty((3, c.size))
    distance, x_max = -math.inf, 0.0
    for j in range(x.size):
        near[j], x_max = min(abs(x[j]), widths[j]), max(x_max, abs(x[j]))
        gap = abs(x[j] - limits[0 if sides[m + j] < 0.0 else 1, m + j]) if sides[m + j] else 0.0
        distance = max(distance, gap / widths[j])
    level = most = worth = square = 0.0
    error, is_feasible, is_nearly_feasible = accuracy[FLOOR, m], True, True
    for i in range(m):
        y[i], terms = multipliers[i] * f_scale / sizes[i], _terms(jacobian, i, x)[0]
        own = accuracy[ROUNDING, i] * (terms + abs(c[i])) + accuracy[FLOOR, i]
        pursued = PURSUED * _terms(jacobian, i, near)[0] + VANISHING * accuracy[PEAK, i]
        allowed = own + min(pursued, COURTESY)
        errors[0, i], errors[1, i], errors[2, i] = own, allowed, own + ALLOWED * sizes[i]
        beyond = abs(_excess(c[i], limits[0, i], limits[1, i]))
        gap = abs(c[i] - limits[0 if sides[i] < 0.0 else 1, i]) if sides[i] else beyond
        distance, most = max(distance, (gap - allowed) / sizes[i]), max(most, beyond)
        level, error = level + abs(y[i]) * terms, error + abs(y[i]) * accuracy[FLOOR, i]
        worth += abs(y[i]) * gap
        square += (accuracy[WEIGHT, i] * beyond) * (accuracy[WEIGHT, i] * beyond) * (beyond > own)
        is_feasible = is_feasible and beyond <= allowed
        is_nearly_feasible = is_nearly_feasible and beyond <= errors[2, i]
    projected, g_max, level = _gradient(g, y, jacobian), 0.0, max(level, abs(f))
    for j in range(x.size):
        if x[j] >= limits[1, m + j] if projected[j] < 0.0 else x[j] <= limits[0, m + j]:
            projected[j] = 0.0
        g_max = max(g_max, abs(projected[j]))
    found = level, most, math.sqrt(square), worth, distance, is_feasible, is_nearly_feasible, errors
    return y, projected, g_max, x_max, error + accuracy[ROUNDING, m] * level, found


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
def inverse_penalties(y: Array, sizes: Array, f_scale: float, penalty: float) -> Array:
    """For a penalty of this weight in the scales, or of more where multipliers are large.

    Those show how far x must move to mend a small violation.
    """
    out, leverage = np.empty(y.size), 1.0
    for row in range(y.size):
        leverage = max(leverage, min(abs(y[row] * sizes[row]) / f_scale, WILD))
    for row in range(y.size):
        out[row] = sizes[row] * sizes[row] / (penalty * leverage * leverage * f_scale)
    return out


@kernel
def penalty(c: Array, limits: Array, y: Array, inverse_penalty: Array) -> tuple[float, Array]:
    """The merit function's terms after f, and their slope in each row."""
    total, slopes = 0.0, np.empty(c.size)
    for i in range(c.size):
        miss, is_held = _miss(c[i], limits[0, i], limits[1, i], y[i], inverse_penalty[i])
        total += miss * (y[i] + 0.5 * miss / inverse_penalty[i])
        slopes[i] = y[i] + miss / inverse_penalty[i] if is_held else 0.0
    return total, slopes


@kernel
def assess(
    x: Array,
    f: float,
    g: Array,
    c: Array,
    jacobian: Jacobian,
    limits: Array,
    accuracy: Array,
    scales: tuple[Array, Array, float],
    multipliers: Array,
    sides: Array,
    u: Array,
    elasticity: float,
) -> tuple[tuple, tuple[Array, Array, float, float]]:
    """Return the result of ``_optimality``, and the ``Line`` of the scaled step u.

    That step lands exactly on each working bound.
    """
    widths, sizes, f_scale = scales
    found = _optimality(
        x, f, g, c, jacobian, limits, accuracy, widths, sizes, f_scale, multipliers, sides
    )
    m, y, step = c.size, found[0], np.empty(x.size)
    inverse = inverse_penalties(y, sizes, f_scale, PENALTY)
    for i in range(m if elasticity else 0):
        inverse[i] = elasticity * sizes[i] * sizes[i] / f_scale
    (terms, slopes), slope = penalty(c, limits, y, inverse), 0.0
    gradient = _gradient(g, slopes, jacobian)
    for j in range(x.size):
        bound = limits[0 if sides[m + j] < 0.0 else 1, m + j]
        step[j] = OVERSHOOT * (bound - x[j]) if sides[m + j] else u[j] * widths[j]
        slope += gradient[j] * step[j]
    return found, (step, inverse, f + terms, slope)
