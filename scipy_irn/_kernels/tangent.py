"""Directions along which the active constraints hold.

Directions are stored by rows. As in the reduced-gradient method, each moves one variable of its
own, and a *basic* variable follows for each independent constraint.
"""

import numpy as np

from .jit import Array, Indices, kernel, reduction

BOTH = 2.0  # the side of an equality, as in ``quadratic_program``
LEAST_WEIGHT, WEIGHT_RANGE, GOLDEN = 0.6, 0.3, 0.6180339887  # of the directions in a mixture
STRONGLY_ACTIVE = 1e-6  # a scaled multiplier above this holds its inequality
CLOSE = 1e-3  # of its width: a variable this near a bound has no room to follow the others
CRAMPED = 1e-6  # times its entry, for choosing such a variable as basic


@reduction
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def _add_multiple(target: Array, factor: float, v: Array) -> None:
    for i in range(target.size):
        target[i] += factor * v[i]


@kernel
def _weight(index: int) -> float:
    """The weights differ, so no two errors cancel. None is 0 or 1, as at the points measured."""
    return LEAST_WEIGHT + WEIGHT_RANGE * (GOLDEN * (index + 1) % 1.0)


@kernel
def held(
    sides: Array, y: Array, slopes: Array, widths: Array, sizes: Array, f_scale: float
) -> Array:
    """The working set, less each inequality with no clear multiplier.

    ``slopes`` is the gradient of the Lagrangian without its bounds.
    """
    m, out = y.size, np.empty(sides.size)
    for i in range(sides.size):
        multiplier = y[i] * sizes[i] if i < m else -slopes[i - m] * widths[i - m]
        out[i] = (
            sides[i]
            if sides[i] == BOTH or sides[i] * multiplier > STRONGLY_ACTIVE * f_scale
            else 0.0
        )
    return out


@kernel
def _eliminate(table: Array, weights: Array, least: float, basic: Array) -> None:
    """Gauss and Jordan's method with complete pivoting, over the columns that have a weight.

    The independent rows end first, and ``basic`` gets 1 more than the row of each pivot.
    """
    for rank in range(len(table)):
        row, column, best = 0, 0, 0.0
        for i in range(rank, len(table)):
            for j in range(weights.size):
                if abs(table[i, j]) > least and abs(table[i, j]) * weights[j] > best:
                    row, column, best = i, j, abs(table[i, j]) * weights[j]
        if best == 0.0:
            return
        pivot, basic[column] = table[row, column], rank + 1
        for j in range(table.shape[1]):
            table[row, j], table[rank, j] = table[rank, j], table[row, j] / pivot
        for i in range(len(table)):
            if i != rank and table[i, column] != 0.0:
                _add_multiple(table[i], -table[i, column], table[rank])


@kernel
def null_space(
    normals: Array,
    sides: Array,
    x: Array,
    limits: Array,
    widths: Array,
    least: float,
) -> tuple[Array, Indices, Array]:
    """Tangents in x, from the scaled normals, where a pivot below ``least`` is 0.

    Also return each one's own variable, which it moves by 1; and a direction that leaves every held
    constraint by about its size, inwards.
    """
    (m, n), count = normals.shape, 0
    weights, basic, off = np.empty(n), np.empty(n), np.empty(n)
    for j in range(n):
        room = min(x[j] - limits[0, m + j], limits[1, m + j] - x[j])
        weights[j] = 0.0 if sides[m + j] else CRAMPED if room < CLOSE * widths[j] else 1.0
        basic[j], off[j] = 0.0, -sides[m + j] * _weight(j) * (sides[m + j] != BOTH)
    table = np.empty((m, n + 1))
    for i in range(m):
        if sides[i] != 0.0:
            for j in range(n):
                table[count, j] = normals[i, j]
            table[count, n] = -np.sign(sides[i]) * _weight(n + i) - _dot(normals[i], off)
            count += 1
    _eliminate(table[:count], weights, least, basic)
    tangents, owns, found = np.empty((n, n)), np.empty(n, np.intp), 0
    for own in range(n):
        if weights[own] and not basic[own]:
            for j in range(n):
                part = -table[int(basic[j]) - 1, own] if basic[j] else 1.0 * (j == own)
                tangents[found, j] = part * widths[j] / widths[own]
            owns[found], found = own, found + 1
    for j in range(n):
        off[j] = (table[int(basic[j]) - 1, n] if basic[j] else off[j]) * widths[j]
    return tangents[:found], owns[:found], off
