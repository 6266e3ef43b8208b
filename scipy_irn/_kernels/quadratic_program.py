"""A dense quadratic program, by a dual active-set method.

It minimises slope·u + u·Bu/2, with the rows of (normals; I)·u between ``low`` and ``high``. A row
of ``normals`` may miss by d, at a cost of penalty·d²/2.

In the frame where B is the identity, that is the nearest point of a polyhedron. Each row that may
miss has a variable of its own there, which enters it with the weight ``give``. So any set of rows
is independent, and can be met. The working rows, transposed, are kept as basisᵀ·triangle, where the
basis has orthonormal rows.
"""

import math
from typing import Any

import numpy as np

from .jit import Array, Indices, kernel, reduction

LOWER, UPPER, BOTH, BARRED = -1.0, 1.0, 2.0, 3.0  # a row's side; 0 outside the working set
DEPENDENT = 1e-15  # a unit row with no more than this outside the basis cannot join it
UNSEEN = 1e-14  # of the step: a smaller violation is rounding
PASSES = 2  # of Gram and Schmidt's method, which is enough for orthogonality
LEAST_GIVE = 1e-13  # of a row's length, so that rounding cannot make rows dependent
LEAST_ROOT = 1e-7  # of the root's diagonal; a softer direction would magnify rounding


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
def _rotate(matrix: Array, kept: int, cleared: int, a: float, b: float, first: int) -> None:
    """Turn two rows, from column ``first`` on, as (a, b) turns into (r, 0)."""
    r = math.hypot(a, b)
    for k in range(first, matrix.shape[1]):
        upper, lower = matrix[kept, k], matrix[cleared, k]
        matrix[kept, k] = a / r * upper + b / r * lower
        matrix[cleared, k] = a / r * lower - b / r * upper


@kernel
def _split(basis: Array, count: int, v: Array, parts: Array) -> None:
    """Take the first ``count`` rows out of v, and put v's coordinates along them in ``parts``."""
    for j in range(count):
        parts[j] = 0.0
    for _ in range(PASSES):
        for j in range(count):
            part = _dot(basis[j], v)
            _add_multiple(v, -part, basis[j])
            parts[j] += part


@kernel
def _extend(v: Array, leading: Array) -> None:
    for i in range(v.size):
        v[i] = leading[i] if i < leading.size else 0.0


@kernel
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
    parts[count] = length = math.sqrt(_dot(new, new))
    for j in range(count + 1):
        triangle[j, count] = parts[j]
    for i in range(new.size):
        new[i] /= length
    return length > DEPENDENT


@kernel
def _drop(place: int, basis: Array, triangle: Array, order: Indices, count: int) -> None:
    for j in range(place, count - 1):
        order[j] = order[j + 1]
        for i in range(j + 2):
            triangle[i, j] = triangle[i, j + 1]
    for j in range(place, count - 1):
        a, b = triangle[j, j], triangle[j + 1, j]
        _rotate(triangle, j, j + 1, a, b, j)
        _rotate(basis, j, j + 1, a, b, 0)


@kernel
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
        _add_multiple(v, ends[j], basis[j])
    for j in range(count - 1, -1, -1):
        total = -parts[j] - ends[j]
        for i in range(j + 1, count):
            total -= triangle[j, i] * parts[i]
        parts[j] = total / triangle[j, j]


@kernel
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


@kernel
def _most_violated(normals: Array, low: Array, high: Array, sides: Array, v: Array) -> int:
    """That row, whose side is then set; or -1."""
    step = v[: normals.shape[1]]
    chosen, side, most = -1, 0.0, UNSEEN * math.sqrt(_dot(step, step))
    for row in range(len(normals)):
        if sides[row] == 0.0:
            value = _dot(normals[row], step)
            if value - high[row] > most:
                chosen, side, most = row, UPPER, value - high[row]
            elif low[row] - value > most:
                chosen, side, most = row, LOWER, low[row] - value
    if chosen >= 0:
        sides[chosen] = side
    return chosen


@kernel
def _nearest(
    slope: Array, normals: Array, give: Array, limits: Array, sides: Array, y: Array
) -> Array:
    """Return v, and fill in the multipliers y. ``sides`` holds a guess, then the working set."""
    size, low, high = slope.size + give.size, limits[0], limits[1]
    most = min(size, len(normals))
    basis, triangle, order = np.empty((most, size)), np.zeros((most, most)), np.empty(most, np.intp)
    v, ends, parts, newest = np.empty(size), np.empty(most), np.empty(most + 1), -1
    count: Any = np.intp(0)  # for a literal 0, numba would compile each helper twice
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


@kernel
def working_set(guess: Array, low: Array, high: Array) -> Array:
    """A copy of a guess at the sides, with every equality and no infinite limit."""
    sides = np.empty(guess.size)
    for i in range(guess.size):
        is_finite = low[i] > -np.inf if guess[i] == LOWER else high[i] < np.inf
        kept = guess[i] if is_finite and guess[i] != BOTH else 0.0
        sides[i] = BOTH if low[i] == high[i] else kept
    return sides


@kernel
def _with_ridge(root: Array, factors: Array, ridge: float) -> Array:
    """The root of B plus this multiple of the identity, in the scales; and a spare row."""
    n = factors.size
    out = np.empty((n + 1, n))
    for i in range(n):
        for k in range(n):
            out[i, k] = root[i, k] * factors[k]
        ridge = max(ridge, LEAST_ROOT**2) if abs(out[i, i]) < LEAST_ROOT else ridge
    for first in range(n if ridge > 0.0 else 0):
        for k in range(n):
            out[n, k] = math.sqrt(ridge) if k == first else 0.0
        for k in range(first, n):
            if out[n, k] != 0.0:
                _rotate(out, k, n, out[k, k], out[n, k], k)
    return out


@kernel
def _into_frame(root: Array, row: Array) -> float:
    """Turn a gradient into the frame, where B is the identity. Return its length there."""
    for k in range(row.size):
        if row[k] != 0.0:
            part = row[k] / root[k, k]
            _add_multiple(row, -part, root[k])
            row[k] = part
    return math.sqrt(_dot(row, row))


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
) -> tuple[Array, Array, Array, float, float, float]:
    """The fields of a ``Solution``, from a guess at the sides.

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
            yielding = max(math.sqrt(inverse_penalty[i]), LEAST_GIVE * length)
            length = math.hypot(length, yielding)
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
    v = _nearest(gradient, rows, give, ends, working, y)
    step, multipliers, length, heaviest = np.zeros(n), np.zeros(m + n), 0.0, 0.0
    for a in range(count):
        multipliers[places[a]], sides[places[a]] = y[a] / lengths[a], working[a]
        heaviest = max(heaviest, abs(multipliers[a])) if a < m else heaviest
    for k in range(n - 1, -1, -1):
        step[k] = (v[k] - _dot(root[k], step)) / root[k, k]
        length = max(length, abs(step[k]))
    return step, multipliers, sides, _dot(v[:n], v[:n]), length, heaviest
