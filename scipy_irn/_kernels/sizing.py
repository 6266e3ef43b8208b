"""A width for each variable, from the slopes of f and of the constraints.

Each function is a row of ``slopes``, and has a ``level``: the least that counts as its size.
A width of 0 is unknown.
"""

import math

import numpy as np

from .constraints import Jacobian
from .jit import Array, kernel

PASSES = 6  # of balancing; each halves the logarithm of a width's error


@kernel
def balance(slopes: Jacobian, diagonals: Array, levels: Array, known: Array) -> tuple[Array, Array]:
    """The distance along each variable that changes some function by its size; and those sizes.

    ``diagonals`` has each function's second derivatives, or is empty.
    """
    (entries, columns, starts), found, sizes = slopes, known.copy(), np.empty(levels.size)
    passes = PASSES if diagonals.size else 1
    for j in range(known.size):
        passes = PASSES if known[j] == 0.0 else passes
    for _ in range(passes):
        for j in range(known.size):
            found[j] = found[j] if found[j] < math.inf else known[j]
        for i in range(levels.size):
            sizes[i] = levels[i]
            for k in range(starts[i], starts[i + 1]):
                sizes[i] = max(sizes[i], abs(entries[k] * found[columns[k]]))
        for j in range(known.size):
            found[j] = math.inf
        for i in range(levels.size):
            for k in range(starts[i], starts[i + 1] if sizes[i] > 0.0 else starts[i]):
                found[columns[k]] = min(found[columns[k]], sizes[i] / abs(entries[k]))
            for j in range(known.size if diagonals.size and sizes[i] > 0.0 else 0):
                found[j] = min(found[j], np.sqrt(2.0 * sizes[i] / diagonals[i, j]))
    return found, sizes


@kernel
def vote(slopes: Array, levels: Array, known: Array, guess: Array) -> Array:
    """Fill in unknown widths by the median of what the functions suggest.

    A slope that should be 0 is often rounding, so no single function is believed.
    """
    found, sizes, votes = known.copy(), levels.copy(), np.empty(levels.size)
    for i in range(levels.size):
        for j in range(known.size):
            sizes[i] = max(sizes[i], abs(slopes[i, j]) * known[j])
    for j in range(known.size):
        count = 0
        for i in range(levels.size if known[j] == 0.0 else 0):
            width, place = sizes[i] / abs(slopes[i, j]), count
            if 0.0 < width < math.inf:
                while place and votes[place - 1] > width:  # they are kept in order
                    votes[place], place = votes[place - 1], place - 1
                votes[place], count = width, count + 1
        if count:
            found[j] = min(max(guess[j], votes[(count - 1) // 2]), votes[count // 2])
    return found
