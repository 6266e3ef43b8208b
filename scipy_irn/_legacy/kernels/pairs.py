"""The limited-memory BFGS inverse, over a learned diagonal.

``pairs[j]`` is a step s and its gradient change y, in a ring whose latest slot is
``newest``. ``weights[0, j]`` is 1/(s·y), or 0 for an empty slot; ``weights[1]`` is scratch.
"""

import numpy as np

from ..._kernels.jit import Array
from .jit import kernel, reduction
from .metric import DIAGONAL, OWN, Metric
from .vectors import add_multiple, copy, dot, norm, split_face

FREE, SCRATCH = OWN, OWN + 1  # rows: the face that the pairs are restricted to, and two spare

# How far from quadratic f may look, and how much of a pair's curvature must be
# left, for the pair to be made conjugate to the one before.
ASYMMETRY = 2e-3
REMAINDER = 1e-4


@reduction
def _add_and_dot(v: Array, factor: float, added: Array, other: Array) -> float:
    """Add a multiple to v, and return other·v, in one pass over memory."""
    total = np.float64(0.0)
    for i in range(v.size):
        v[i] += factor * added[i]
        total += other[i] * v[i]
    return total


@reduction
def _multiply_and_dot(v: Array, factors: Array, other: Array) -> float:
    """Multiply v by the factors, and return other·v."""
    total = np.float64(0.0)
    for i in range(v.size):
        v[i] *= factors[i]
        total += other[i] * v[i]
    return total


@kernel
def unwind(pairs: Array, weights: Array, newest: int, v: Array) -> int:
    """The first of the two loops, in place. Return the oldest slot in use, or -1."""
    last = -1
    for age in range(len(pairs)):
        j = (newest - age) % len(pairs)
        if weights[0, j] > 0.0:
            if last < 0:
                along = dot(pairs[j, 0], v)
            else:
                along = _add_and_dot(v, -weights[1, last], pairs[last, 1], pairs[j, 0])
            weights[1, j], last = weights[0, j] * along, j
    if last >= 0:
        add_multiple(v, -weights[1, last], pairs[last, 1])
    return last


@kernel
def rewind(pairs: Array, weights: Array, newest: int, oldest: int, along: float, v: Array) -> None:
    """The second, after the first inverse has been applied. ``along`` is the oldest y·v."""
    last = oldest
    for age in range((newest - oldest) % len(pairs) - 1, -1, -1):
        j = (newest - age) % len(pairs)
        if weights[0, j] > 0.0:
            share = weights[1, last] - weights[0, last] * along
            along, last = _add_and_dot(v, share, pairs[last, 0], pairs[j, 1]), j
    add_multiple(v, weights[1, last] - weights[0, last] * along, pairs[last, 0])


@kernel
def apply_inverse(
    pairs: Array, weights: Array, newest: int, diagonal: Array, v: Array, out: Array
) -> None:
    """out = the inverse times v, by the two-loop recursion."""
    if len(pairs) == 0:
        for i in range(v.size):
            out[i] = diagonal[i] * v[i]
        return
    copy(out, v)
    oldest = unwind(pairs, weights, newest, out)
    along = _multiply_and_dot(out, diagonal, pairs[max(oldest, 0), 1])
    if oldest >= 0:
        rewind(pairs, weights, newest, oldest, along, out)


@kernel
def newton_step(
    metric: Metric,
    pairs: Array,
    weights: Array,
    g: Array,
    x: Array,
    lower: Array,
    upper: Array,
    s: Array,
) -> float:
    """s gets the quasi-Newton step. Return the decrease that it predicts.

    A variable that its diagonal alone would carry to a bound is moved there.
    """
    state, vectors, _ = metric
    newest, diagonal = state[0].newest, vectors[DIAGONAL]
    if lower.size == 0:
        apply_inverse(pairs, weights, newest, diagonal, g, s)
    else:
        scaling, landing = vectors[SCRATCH], vectors[SCRATCH + 1]
        split_face(g, x, lower, upper, diagonal, scaling, landing)
        restrict(pairs, weights, vectors[FREE], scaling)
        for i in range(g.size):
            scaling[i] *= diagonal[i]
        apply_inverse(pairs, weights, newest, scaling, g, s)
        add_multiple(s, -1.0, landing)
    for i in range(g.size):
        s[i] = -s[i]
    return -0.5 * dot(g, s)


@reduction
def _learn_diagonal(s: Array, y: Array, curvature: float, free: Array, diagonal: Array) -> None:
    """Gilbert and Lemaréchal's update: rescale, then take the diagonal of the BFGS update."""
    along_y = along_s = np.float64(0.0)
    for i in range(s.size):
        along_y += y[i] * diagonal[i] * y[i] * free[i]
        along_s += s[i] / diagonal[i] * s[i]
    scale = along_y / curvature
    if not (0.0 < scale < np.inf and 0.0 < along_s < np.inf):  # the squares are out of range
        uniform = norm(s) / norm(y)
        for i in range(s.size):
            diagonal[i] = uniform if 1e-290 < uniform < 1e290 else diagonal[i]
        return
    over_s, over_curvature = 1.0 / along_s, 1.0 / curvature
    for i in range(s.size):
        entry = 1.0 / diagonal[i]
        kept = 1.0 - entry * s[i] * s[i] * over_s
        kept = kept if kept > 1e-8 else 1e-8
        entry = 1.0 / (scale * entry * kept + y[i] * over_curvature * y[i] * free[i])
        diagonal[i] = entry if (entry > 1e-290) & (entry < 1e290) else diagonal[i]


@kernel
def remember(metric: Metric, pairs: Array, weights: Array, pair: Array) -> None:
    """Store the pair, if it has positive curvature."""
    state, vectors, _ = metric
    known, s, y = state[0], pair[0], pair[1]
    curvature = dot(s, y)
    if 1e-300 < curvature < np.inf:
        _learn_diagonal(s, y, curvature, vectors[FREE], vectors[DIAGONAL])
        known.newest, known.learned = (known.newest + 1) % len(pairs), True
        copy(pairs[known.newest, 0], s)
        copy(pairs[known.newest, 1], y)
        weights[0, known.newest] = 1.0 / curvature


@kernel
def remember_each(metric: Metric, pairs: Array, weights: Array, fresh: Array) -> None:
    for j in range(len(fresh)):
        remember(metric, pairs, weights, fresh[j])


@kernel
def conjugate(pair: Array, last: Array, weight: float) -> bool:
    """Make a pair conjugate to the last, if f looks quadratic; return whether it does.

    That gives unit steps the convergence of exact line searches.
    """
    curvature = dot(pair[0], pair[1])
    forward, backward = dot(pair[0], last[1]), dot(pair[1], last[0])
    left = curvature - forward * weight * backward
    mismatch = (forward - backward) * weight * (forward - backward)
    if not (left > REMAINDER * curvature > 0.0 and mismatch < ASYMMETRY * left):
        return False
    add_multiple(pair[0], -forward * weight, last[0])
    add_multiple(pair[1], -forward * weight, last[1])
    return True


@kernel
def remember_move(metric: Metric, pairs: Array, weights: Array, move: Array) -> None:
    """Store the changes of x and g in one move."""
    state, vectors, _ = metric
    newest, pair, free = state[0].newest, vectors[SCRATCH : SCRATCH + 2], vectors[FREE]
    s, y = pair[0], pair[1]
    for i in range(s.size):
        s[i], y[i] = move[0, i] * free[i], move[1, i]
    if weights[0, newest] > 0.0:
        conjugate(pair, pairs[newest], weights[0, newest])
    remember(metric, pairs, weights, pair)


@kernel
def restrict(pairs: Array, weights: Array, was_free: Array, free: Array) -> None:
    """Take newly held variables out of every step, and record the face in ``was_free``."""
    for j in range(len(pairs)):
        weights[1, j] = 0.0
    for i in range(free.size):
        if free[i] < was_free[i]:
            for j in range(len(pairs)):
                if weights[0, j] > 0.0:
                    weights[1, j] += pairs[j, 0, i] * pairs[j, 1, i]
                    pairs[j, 0, i] = 0.0
        was_free[i] = free[i]
    for j in range(len(pairs)):
        kept = 1.0 - weights[1, j] * weights[0, j]
        weights[0, j] = weights[0, j] / kept if kept > 0.1 else 0.0
