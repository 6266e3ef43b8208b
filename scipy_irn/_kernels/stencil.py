"""Steps for differences, along a set of directions. No step leaves the box.

Direction j moves the variable ``pivots[j]``, and otherwise only the pivots of earlier directions.
Directions of width 1 move their pivots alone. Column j of ``table`` says how long its step is.
"""

import math

import numpy as np

from .jit import Array, Indices, kernel

LENGTH = 0  # the rows of ``table``: the multiple of the direction that is the step
FAR = 1  # the multiple of the step at which a second value is taken
CRAMPED = 2  # 1 if the box cut the step short

BOTH_SIDES, ONE_SIDE = -1.0, 2.0  # values of FAR
LEAST_STEP = 2.0**-50  # of the pivot variable: four units in its last place


@kernel
def fit(
    directions: Array,
    pivots: Indices,
    chosen: Indices,
    x: Array,
    lower: Array,
    upper: Array,
    reach: Array,
    table: Array,
    steps: Array,
) -> None:
    """Give each chosen direction a step of about its length, which is exact in floating point.

    It is within reach, and at most half the way to a bound, so two may be added. It turns round,
    or to one side, where that gives more room.
    """
    width = directions.shape[1]
    for j in chosen:
        sign, length = math.copysign(1.0, table[LENGTH, j]), abs(table[LENGTH, j])
        ahead = behind = math.inf
        for k in range(width):
            i, z = pivots[j] if width == 1 else k, sign * directions[j, k]
            length = min(length, reach[i] / abs(z)) if z else length
            if lower.size and z:
                above, below = (upper[i] - x[i]) / z / 2, (lower[i] - x[i]) / z / 2
                ahead, behind = min(ahead, max(above, below)), min(behind, -min(above, below))
        own = directions[j, 0 if width == 1 else pivots[j]]
        length = max(length, LEAST_STEP * abs(x[pivots[j]] / own))
        if length > min(ahead, behind):
            table[FAR, j] = ONE_SIDE
        if length > ahead and behind > ahead:
            sign, ahead = -sign, behind
        table[LENGTH, j], table[CRAMPED, j] = sign * min(length, ahead), length > ahead
        for k in range(width):
            size = abs(x[pivots[j] if width == 1 else k])
            wanted = table[LENGTH, j] * directions[j, k]
            steps[j, k] = math.copysign((size + abs(wanted)) - size, wanted)


@kernel
def places(
    steps: Array, pivots: Indices, labels: Indices, far: Array, x: Array, lower: Array, upper: Array
) -> Array:
    """A point for each label: j stands for the end of step j, and n + j for its far point."""
    out, (n, width) = np.empty((labels.size, x.size)), steps.shape
    for row in range(labels.size):
        j = labels[row] % n
        for i in range(x.size):
            out[row, i] = x[i]
        for k in range(width):
            i = pivots[j] if width == 1 else k
            place = x[i] + (1.0 if labels[row] < n else far[j]) * steps[j, k]
            out[row, i] = min(max(place, lower[i]), upper[i]) if lower.size else place
    return out


@kernel
def forward(
    directions: Array,
    pivots: Indices,
    x: Array,
    lower: Array,
    upper: Array,
    reach: Array,
    length: float,
) -> tuple[Array, Array, Array]:
    """Steps of this length along every direction, their table, and their ends."""
    steps = np.empty(directions.shape)
    table = np.empty((3, x.size))
    every = np.empty(x.size, np.intp)
    for j in range(x.size):
        every[j], table[LENGTH, j], table[FAR, j] = j, length, BOTH_SIDES
    fit(directions, pivots, every, x, lower, upper, reach, table, steps)
    return steps, table, places(steps, pivots, every, table[FAR], x, lower, upper)


@kernel
def gradient(
    steps: Array, pivots: Indices, changes: Array, table: Array, bend: float
) -> tuple[Array, float, float]:
    """The g that gives these changes, once ``bend`` times each squared length is taken from them.

    A variable that could not move gets 0. Also return the least move of a pivot that had room, and
    the sum of the changes' sizes.
    """
    g, width, shortest, total = np.empty(changes.size), steps.shape[1], math.inf, 0.0
    for j in range(changes.size):
        total += abs(changes[j])
        rest = changes[j] - (bend * table[LENGTH, j] * table[LENGTH, j] if bend else 0.0)
        own = steps[j, 0 if width == 1 else pivots[j]]
        for earlier in range(0 if width == 1 else j):
            rest -= steps[j, pivots[earlier]] * g[pivots[earlier]]
        g[pivots[j]] = rest / own if own else 0.0
        shortest = min(shortest, abs(own)) if own and not table[CRAMPED, j] else shortest
    return g, shortest, total
