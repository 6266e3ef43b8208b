"""The limited-memory BFGS inverse, over a learned diagonal.

``pairs[j]`` is a step s and its gradient change y, in a ring whose latest slot is
``newest``. ``weights[0, j]`` is 1/(s·y), or 0 for an empty slot; ``weights[1]`` is scratch.
"""

import math

import numpy as np

from .jit import Array, kernel, reduction

LEAST_KEPT = 0.1  # of a pair's curvature, for it to outlive a change of face


@reduction
def _add_and_dot(v: Array, factor: float, added: Array, other: Array) -> float:
    """Add a multiple to v, and return other·v, in one pass over memory."""
    total = 0.0
    for i in range(v.size):
        v[i] += factor * added[i]
        total += other[i] * v[i]
    return total


@reduction
def apply_inverse(pairs: Array, weights: Array, newest: int, diagonal: Array, v: Array) -> Array:
    """The inverse times v, by the two-loop recursion."""
    out, slots, count = np.empty(v.size), np.empty(len(pairs) + 1, np.intp), 0
    for age in range(len(pairs)):  # list the slots in use, the newest first
        slots[count] = (newest - age) % len(pairs)
        count += weights[0, slots[count]] > 0.0
    if count == 0:
        for i in range(v.size):
            out[i] = diagonal[i] * v[i]
        return out
    along, s, slots[count] = 0.0, pairs[slots[0], 0], slots[count - 1]
    for i in range(v.size):
        out[i] = v[i]
        along += s[i] * v[i]
    for k in range(count):
        j = slots[k]
        weights[1, j] = weights[0, j] * along
        if k + 1 < count:
            along = _add_and_dot(out, -weights[1, j], pairs[j, 1], pairs[slots[k + 1], 0])
    along, share, y = 0.0, weights[1, slots[count]], pairs[slots[count], 1]
    for i in range(v.size):
        out[i] = diagonal[i] * (out[i] - share * y[i])
        along += y[i] * out[i]
    for k in range(count - 1, -1, -1):
        j, following = slots[k], pairs[slots[k - 1], 1] if k else out
        along = _add_and_dot(out, weights[1, j] - weights[0, j] * along, pairs[j, 0], following)
    return out


@reduction
def learn_diagonal(pair: Array, curvature: float, free: Array, diagonal: Array) -> bool:
    """Gilbert and Lemaréchal's update: rescale, then take the diagonal of the BFGS update.

    Return False, and change nothing, if the squares are out of range.
    """
    s, y, along_y, along_s = pair[0], pair[1], 0.0, 0.0
    for i in range(s.size):
        along_y += y[i] * diagonal[i] * y[i] * free[i]
        along_s += s[i] / diagonal[i] * s[i]
    scale = along_y / curvature
    if not (0.0 < scale < math.inf and 0.0 < along_s < math.inf):
        return False
    over_s, over_curvature = 1.0 / along_s, 1.0 / curvature
    for i in range(s.size):
        entry = 1.0 / diagonal[i]
        kept = 1.0 - entry * s[i] * s[i] * over_s
        kept = kept if kept > 1e-8 else 1e-8
        entry = 1.0 / (scale * entry * kept + y[i] * over_curvature * y[i] * free[i])
        diagonal[i] = entry if (entry > 1e-290) & (entry < 1e290) else diagonal[i]
    return True


@kernel
def restrict(pairs: Array, weights: Array, was_free: Array, free: Array) -> None:
    """Take newly held variables out of every step."""
    for j in range(len(pairs)):
        weights[1, j] = 0.0
    for i in range(free.size):
        for j in range(len(pairs) if free[i] < was_free[i] else 0):
            if weights[0, j] > 0.0:
                weights[1, j] += pairs[j, 0, i] * pairs[j, 1, i]
                pairs[j, 0, i] = 0.0
    for j in range(len(pairs)):
        kept = 1.0 - weights[1, j] * weights[0, j]
        weights[0, j] = weights[0, j] / kept if kept > LEAST_KEPT else 0.0
