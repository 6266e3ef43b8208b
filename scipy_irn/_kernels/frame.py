"""A dense BFGS matrix RᵀR, kept as its upper triangular ``root`` R.

A change of units scales a column of R and nothing else, so no result here depends on units.
"""

import math

import numpy as np

from .jit import Array, kernel, reduction

LEAST_PIVOT = 1e-14  # of its column; a smaller one is rounding, and 0 would make R singular
STIFFEST = 1e300  # a curvature beyond this, or its inverse, is about to overflow
OVERSHOOT = 1.0 + 1e-15  # times a step to a bound, so that clipping makes it exact
# How far from quadratic f may look, and how much of a pair's curvature must be
# left, for the pair to be made conjugate to the one before.
ASYMMETRY, REMAINDER = 2e-3, 1e-4
DAMPING = 0.2  # Powell's: the least share of the metric's curvature that a step leaves
SOFTEST = 0.5  # the most that a secant step softens the directions that it did not measure
# Of Biggs's factor. One nearer to 1 is not applied, as exact pairs end a quadratic in n steps.
QUADRATIC, MOST_SHARPENING = 0.25, 2.5


@kernel
def _rotate(matrix: Array, kept: int, cleared: int, a: float, b: float, first: int) -> float:
    """Turn two rows, from column ``first`` on, as (a, b) turns into (r, 0). Return r."""
    r = math.hypot(a, b)
    cosine, sine = a / r, b / r
    for k in range(first, matrix.shape[1]):
        upper, lower = matrix[kept, k], matrix[cleared, k]
        matrix[kept, k] = cosine * upper + sine * lower
        matrix[cleared, k] = cosine * lower - sine * upper
    return r


@kernel
def triangulate(matrix: Array) -> Array:
    """Make a square matrix M upper triangular, keeping MᵀM. Return 1 over the diagonal of MᵀM."""
    inverses = np.empty(len(matrix))
    for j in range(len(matrix)):
        for i in range(j + 1, len(matrix)):
            if matrix[i, j] != 0.0:
                _rotate(matrix, j, i, matrix[j, j], matrix[i, j], j)
                matrix[i, j] = 0.0
        total = 0.0
        for i in range(j + 1):
            if abs(matrix[j, j]) < LEAST_PIVOT * abs(matrix[i, j]):
                matrix[j, j] = LEAST_PIVOT * abs(matrix[i, j])
            total += matrix[i, j] * matrix[i, j]
        inverses[j] = 1.0 / min(max(total, 1.0 / STIFFEST), STIFFEST)
    return inverses


@kernel
def times(root: Array, v: Array) -> tuple[Array, float]:
    """Rv, and the curvature v·RᵀRv."""
    image, curvature = np.empty(v.size), 0.0
    for i in range(v.size):
        image[i] = 0.0
        for k in range(i, v.size):
            image[i] += root[i, k] * v[k]
        curvature += image[i] * image[i]
    return image, curvature


@kernel
def update(root: Array, pair: Array, curvature: float, softest: float) -> Array:
    """The BFGS update for a pair (s, y), if its s·y is positive. Return as ``triangulate``.

    BFGS is slow to correct a curvature that is too high. So where R has too much along s,
    the other directions are softened with it, down to ``softest`` of their curvature.
    """
    (image, expected), n = times(root, pair[0]), len(root)
    if 1e-300 < expected < math.inf and 1e-300 < curvature < math.inf:
        for i in range(n - 1, 0, -1):  # turn the rows until the first alone sees s
            if image[i] != 0.0:
                image[i - 1] = _rotate(root, i - 1, i, image[i - 1], image[i], i - 1)
        softening = math.sqrt(min(1.0, max(softest, curvature / expected)))
        for i in range(n):
            for k in range(n):
                root[i, k] = softening * root[i, k] if i else pair[1, k] / math.sqrt(curvature)
    return triangulate(root)


@kernel
def newton_step(root: Array, g: Array) -> tuple[Array, float]:
    """The minimiser of g·s + ‖Rs‖²/2, and the decrease there."""
    s, decrease = np.empty(g.size), 0.0
    for j in range(g.size):
        total = -g[j]
        for i in range(j):
            total -= root[i, j] * s[i]
        s[j] = total / root[j, j]
        decrease += 0.5 * s[j] * s[j]
    for i in range(g.size - 1, -1, -1):
        for k in range(i + 1, g.size):
            s[i] -= root[i, k] * s[k]
        s[i] /= root[i, i]
    return s, decrease


@reduction
def conjugate(pair: Array, last: Array, weight: float) -> tuple[float, bool]:
    """Make a pair conjugate to the last, if f looks quadratic. Return its s·y, and whether so.

    That gives unit steps the convergence of exact line searches. A ``weight`` of 0 means no last.
    """
    s, y, last_s, last_y = pair[0], pair[1], last[0], last[1]
    curvature = forward = backward = 0.0
    for i in range(s.size):
        curvature += s[i] * y[i]
        forward += s[i] * last_y[i]
        backward += y[i] * last_s[i]
    left = curvature - forward * weight * backward
    mismatch = (forward - backward) * weight * (forward - backward)
    if not (weight > 0.0 and left > REMAINDER * curvature > 0.0 and mismatch < ASYMMETRY * left):
        return curvature, False
    share, curvature = forward * weight, 0.0
    for i in range(s.size):
        s[i] -= share * last_s[i]
        y[i] -= share * last_y[i]
        curvature += s[i] * y[i]
    return curvature, True


@kernel
def damp(pair: Array, image: Array) -> None:
    """Powell's damping of the pair's change, given the metric's own for that step."""
    expected = found = 0.0
    for j in range(image.size):
        expected, found = expected + pair[0, j] * image[j], found + pair[0, j] * pair[1, j]
    if found < DAMPING * expected:
        share = (1.0 - DAMPING) * expected / (expected - found)
        for j in range(image.size):
            pair[1, j] = share * pair[1, j] + (1.0 - share) * image[j]


@kernel
def learn_damped(
    root: Array, pair: Array, last: Array, weight: float, tolerated: float, stiffest: float
) -> tuple[float, Array]:
    """Update R for a pair of any curvature, with Powell's damping. Return as ``learn_move`` does
    its weight, and the result of ``triangulate``.

    A step that finds more than the ``tolerated`` times its curvature shows that the rest is too
    soft, and BFGS would mend one direction at a time. So all are stiffened, by up to ``stiffest``.
    """
    (image, expected), found = times(root, pair[0]), 0.0
    for j in range(image.size):
        found += pair[0, j] * pair[1, j]
    factor = min(found / expected / tolerated, stiffest)
    growth, own = math.sqrt(factor) if factor > 1.0 else 1.0, np.empty(image.size)
    for k in range(image.size):
        own[k] = 0.0
        for i in range(k + 1):
            root[i, k] *= growth
            own[k] += root[i, k] * growth * image[i]
    damp(pair, own)
    curvature, is_quadratic = conjugate(pair, last, weight)
    diagonal = update(root, pair, curvature, 1.0 if is_quadratic else SOFTEST)
    return 1.0 / curvature if 1e-300 < curvature < math.inf else 0.0, diagonal


@kernel
def learn_move(
    root: Array,
    move: Array,
    sharpening: float,
    last: Array,
    weight: float,
    may_soften: bool,
    g: Array,
    widths: Array,
) -> tuple[Array, float, Array, Array, float, float]:
    """Update R for an accepted step, unless its curvature is not positive, and find the next step.

    A pair holds the mean curvature of a step, and Biggs's factor gives that at its end. Return the
    pair as it was used, and its weight or else 0; the result of ``triangulate``; and Newton's step
    for g, with its decrease and its 2-norm over the ``widths``.
    """
    pair = np.empty(move.shape)
    factor = min(max(sharpening, 1.0 / MOST_SHARPENING), MOST_SHARPENING)
    for i in range(g.size):
        pair[0, i] = move[0, i]
        pair[1, i] = move[1, i] * (factor if abs(sharpening - 1.0) > QUADRATIC else 1.0)
    curvature, is_quadratic = conjugate(pair, last, weight)
    diagonal = update(root, pair, curvature, SOFTEST if may_soften and not is_quadratic else 1.0)
    (step, decrease), square = newton_step(root, g), 0.0
    for i in range(widths.size):
        square += (step[i] / widths[i]) * (step[i] / widths[i])
    weight = 1.0 / curvature if 1e-300 < curvature < math.inf else 0.0
    return pair, weight, diagonal, step, decrease, math.sqrt(square)


@kernel
def on_face(root: Array, free: Array) -> Array:
    """The root of the free variables' block of RᵀR, with a 1 on the diagonal for each other."""
    n = len(root)
    out, first = np.empty((n, n)), n
    for i in range(n):
        first = first if free[i] else min(first, i)
        for k in range(n):
            out[i, k] = root[i, k] * free[k]
    for held in range(first, n):  # its row goes into the rows of the later free variables
        for j in range(n if free[held] else held + 1, n):
            if out[held, j] != 0.0:
                _rotate(out, j, held, out[j, j], out[held, j], j)
                out[held, j] = 0.0
        out[held, held] = out[held, held] if free[held] else 1.0
    return out


@kernel
def newton_step_in_box(
    root: Array, g: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, float]:
    """The same as ``newton_step``, with x + s in the box, by a primal active-set method."""
    n = g.size
    s, free, slopes = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        is_pressed = (g[i] >= 0.0 and x[i] <= lower[i]) or (g[i] <= 0.0 and x[i] >= upper[i])
        s[i], free[i] = 0.0, 0.0 if is_pressed else 1.0
    is_on_minimum = False  # of the face
    for _ in range(6 * n):  # enough for each variable to be held, freed and held again
        image, freed, most = times(root, s)[0], -1, 0.0
        for k in range(n):
            slope, size = g[k], 0.0
            for i in range(k + 1):
                slope, size = slope + root[i, k] * image[i], size + root[i, k] * root[i, k]
            is_on_lower = x[k] + s[k] - lower[k] < upper[k] - x[k] - s[k]
            gain = (-slope if is_on_lower else slope) / math.sqrt(size)
            if is_on_minimum and free[k] == 0.0 and lower[k] < upper[k] and gain > most:
                freed, most = k, gain
            slopes[k] = slope
        if is_on_minimum and freed < 0:
            break
        for k in range(n):
            free[k] = 1.0 if k == freed else free[k]
            slopes[k] *= free[k]
        way, share, blocked, landing = newton_step(on_face(root, free), slopes)[0], 1.0, -1, 0.0
        for i in range(n):
            gap = lower[i] - x[i] if way[i] < 0.0 else upper[i] - x[i]
            if abs(gap - s[i]) < share * abs(way[i]):
                share, blocked, landing = abs((gap - s[i]) / way[i]), i, gap
        for i in range(n):
            s[i] += share * way[i]
        if blocked >= 0:
            s[blocked], free[blocked] = OVERSHOOT * landing, 0.0
        is_on_minimum = blocked < 0
    decrease = -0.5 * times(root, s)[1]
    for i in range(n):
        decrease -= g[i] * s[i]
    return s, decrease
