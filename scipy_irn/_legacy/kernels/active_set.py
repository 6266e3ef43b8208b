"""The nearest point of a polyhedron, by a dual active-set method.

It minimises ‖v + slope‖²/2 with low <= normals·v <= high. Each leading row has a variable of its
own, which enters it with the weight ``give``. So any set of rows is independent, and can be met.

The working rows, transposed, are kept as basisᵀ·triangle, where the basis has orthonormal rows.
"""

import numpy as np

from ..._kernels.jit import Array, Indices
from .frame import rotate
from .jit import helper
from .vectors import add_multiple, dot, fill, norm

LOWER, UPPER, BOTH, BARRED = -1.0, 1.0, 2.0, 3.0  # a row's side; 0 outside the working set
DEPENDENT = 1e-15  # a unit row with no more than this outside the basis cannot join it
UNSEEN = 1e-14  # of the step: a smaller violation is rounding
PASSES = 2  # of Gram and Schmidt's method, which is enough for orthogonality


@helper
def _split(basis: Array, count: int, v: Array, parts: Array) -> None:
    """Take the first ``count`` rows out of v, and put v's coordinates along them in ``parts``."""
    for j in range(count):
        parts[j] = 0.0
    for _ in range(PASSES):
        for j in range(count):
            part = dot(basis[j], v)
            add_multiple(v, -part, basis[j])
            parts[j] += part


@helper
def _extend(v: Array, leading: Array) -> None:
    fill(v, 0.0)
    for i in range(leading.size):
        v[i] = leading[i]


@helper
def _add(
    normals: Array, give: Array, row: int, basis: Array, triangle: Array, count: int, parts: Array
) -> bool:
    if count == len(basis):
        return False
    new = basis[count]
    _extend(new, normals[row])
    if row < give.size:
        new[normals.shape[1] + row] = give[row]
    _split(basis, count, new, parts)
    parts[count] = length = norm(new)
    for j in range(count + 1):
        triangle[j, count] = parts[j]
    for i in range(new.size):
        new[i] /= length
    return length > DEPENDENT


@helper
def _drop(place: int, basis: Array, triangle: Array, order: Indices, count: int) -> None:
    for j in range(place, count - 1):
        order[j] = order[j + 1]
        for i in range(j + 2):
            triangle[i, j] = triangle[i, j + 1]
    for j in range(place, count - 1):
        a, b = triangle[j, j], triangle[j + 1, j]
        rotate(triangle, j, j + 1, a, b, j)
        rotate(basis, j, j + 1, a, b, 0)


@helper
def _solve(
    slope: Array, basis: Array, triangle: Array, count: int, ends: Array, parts: Array, v: Array
) -> None:
    """v gets the minimiser with each working row at its end, and ``parts`` their multipliers."""
    _extend(v, slope)
    _split(basis, count, v, parts)
    for i in range(v.size):
        v[i] = -v[i]
    for j in range(count):
        for i in range(j):
            ends[j] -= triangle[i, j] * ends[i]
        ends[j] /= triangle[j, j]
        add_multiple(v, ends[j], basis[j])
    for j in range(count - 1, -1, -1):
        total = -parts[j] - ends[j]
        for i in range(j + 1, count):
            total -= triangle[j, i] * parts[i]
        parts[j] = total / triangle[j, j]


@helper
def _approach(y: Array, sides: Array, order: Indices, count: int, aims: Array) -> int:
    """Move y towards its aims until one entry would change sign. Return its place, or -1."""
    share, place = 1.0, -1
    for j in range(count):
        row = order[j]
        if sides[row] != BOTH and sides[row] * aims[j] < 0.0:
            reach = abs(y[row]) / (abs(y[row]) + abs(aims[j]))
            if place < 0 or reach < share or (reach == share and abs(aims[j]) > abs(aims[place])):
                share, place = reach, j
    for j in range(count):
        y[order[j]] = aims[j] if place < 0 else y[order[j]] + share * (aims[j] - y[order[j]])
    return place


@helper
def _most_violated(normals: Array, low: Array, high: Array, sides: Array, v: Array) -> int:
    """That row, whose side is then set; or -1."""
    step = v[: normals.shape[1]]
    chosen, side, most = -1, 0.0, UNSEEN * norm(step)
    for row in range(len(normals)):
        if sides[row] == 0.0:
            value = dot(normals[row], step)
            if value - high[row] > most:
                chosen, side, most = row, UPPER, value - high[row]
            elif low[row] - value > most:
                chosen, side, most = row, LOWER, low[row] - value
    if chosen >= 0:
        sides[chosen] = side
    return chosen


@helper
def nearest(
    slope: Array, normals: Array, give: Array, limits: Array, sides: Array, y: Array
) -> Array:
    """Return v, and fill in the multipliers y. ``sides`` holds a guess, then the working set."""
    size, low, high = slope.size + give.size, limits[0], limits[1]
    most = min(size, len(normals))
    basis, triangle, order = np.empty((most, size)), np.empty((most, most)), np.empty(most, np.intp)
    v, ends, parts, count, newest = np.empty(size), np.empty(most), np.empty(most + 1), 0, -1
    for j in range(most):
        fill(triangle[j], 0.0)
    for row in range(len(normals)):
        y[row] = 0.0
        if sides[row] != 0.0 and _add(normals, give, row, basis, triangle, count, parts):
            order[count], count = row, count + 1
        else:
            sides[row] = 0.0
    for _ in range(10 * (len(normals) + v.size)):  # far more than it takes, short of cycling
        for j in range(count):
            ends[j] = low[order[j]] if sides[order[j]] == LOWER else high[order[j]]
        _solve(slope, basis, triangle, count, ends, parts, v)
        place = _approach(y, sides, order, count, parts)
        if place >= 0:
            row = order[place]
            sides[row], y[row] = BARRED if row == newest else 0.0, 0.0  # only rounding undoes that
            _drop(place, basis, triangle, order, count)
            count -= 1
            continue
        newest = _most_violated(normals, low, high, sides, v)
        if newest < 0:
            break
        if _add(normals, give, newest, basis, triangle, count, parts):
            order[count], count = newest, count + 1
        else:
            sides[newest] = BARRED
    for row in range(len(normals)):
        sides[row] = 0.0 if sides[row] == BARRED else sides[row]
    return v
