"""Directions along which the active constraints hold, and the Lagrangian's Hessian over them.

Directions are stored by rows. As in the reduced-gradient method, each moves one variable of its
own, and a *basic* variable follows for each independent constraint.
"""

import math

import numpy as np

from .jit import Array, Indices, kernel, reduction

BOTH = 2.0  # the side of an equality, as in ``quadratic_program``
LEAST_WEIGHT, WEIGHT_RANGE, GOLDEN = 0.6, 0.3, 0.6180339887  # of the directions in a mixture
STRONGLY_ACTIVE = 1e-6  # a scaled multiplier above this holds its inequality
CLOSE = 1e-3  # of its width: a variable this near a bound is probed from one side
CRAMPED = 1e-6  # times its entry, for choosing such a variable as basic
LONGEST, SHORTEST = 1e-2, 1e-7  # of the widths, for a probe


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
def _inward(x: Array, limits: Array, widths: Array) -> Array:
    """For each variable that is close to a bound, the sign that leads away from it; else 0."""
    m, out = limits.shape[1] - x.size, np.empty(x.size)
    for j in range(x.size):
        below, above = x[j] - limits[0, m + j], limits[1, m + j] - x[j]
        out[j] = (1.0 if below <= above else -1.0) * (min(below, above) < CLOSE * widths[j])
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
) -> tuple[Array, Indices, int, Array]:
    """Tangents in x, from the scaled normals, where a pivot below ``least`` is 0.

    Also return each one's own variable; how many of those lead, that are clear of the bounds;
    and a direction that leaves every held constraint by about its size, inwards.
    """
    (m, n), count, inward = normals.shape, 0, _inward(x, limits, widths)
    weights, basic, off = np.empty(n), np.empty(n), np.empty(n)
    for j in range(n):
        weights[j] = 0.0 if sides[m + j] else CRAMPED if inward[j] else 1.0
        basic[j], off[j] = 0.0, -sides[m + j] * _weight(j) * (sides[m + j] != BOTH)
    table = np.empty((m, n + 1))
    for i in range(m):
        if sides[i] != 0.0:
            for j in range(n):
                table[count, j] = normals[i, j]
            table[count, n] = -np.sign(sides[i]) * _weight(n + i) - _dot(normals[i], off)
            count += 1
    _eliminate(table[:count], weights, least, basic)
    tangents, owns, found, clear = np.empty((n, n)), np.empty(n, np.intp), 0, 0
    for is_close in range(2):
        clear = found
        for own in range(n):
            if weights[own] and not basic[own] and abs(inward[own]) == is_close:
                sign = inward[own] if is_close else 1.0
                for j in range(n):
                    part = -table[int(basic[j]) - 1, own] if basic[j] else 1.0 * (j == own)
                    tangents[found, j] = sign * part * widths[j]
                owns[found], found = own, found + 1
    for j in range(n):
        off[j] = (table[int(basic[j]) - 1, n] if basic[j] else off[j]) * widths[j]
    return tangents[:found], owns[:found], clear, off


@kernel
def across(step: Array, tangents: Array, owns: Indices) -> Array:
    """The step, less its part along the tangents."""
    out = step.copy()
    for a in range(owns.size):
        _add_multiple(out, -step[owns[a]] / tangents[a, owns[a]], tangents[a])
    return out


@kernel
def conjugate(tangents: Array, clear: int, root: Array) -> Array:
    """The tangents at unit curvature in RᵀR, each conjugate to those of the first ``clear``."""
    out, images = tangents.copy(), np.empty(tangents.shape)
    for a in range(len(out)):
        image = images[a]
        for j in range(image.size):
            image[j] = _dot(root[j], out[a])
        for b in range(min(a, clear)):
            part = _dot(images[b], image)
            _add_multiple(image, -part, images[b])
            _add_multiple(out[a], -part, out[b])
        length = np.sqrt(_dot(image, image))
        for j in range(image.size):
            image[j], out[a, j] = image[j] / length, out[a, j] / length
    return out


@kernel
def room(x: Array, step: Array, limits: Array, max_step: Array) -> float:
    """The greatest multiple of a step that the bounds and ``max_step`` allow."""
    m, most = limits.shape[1] - x.size, math.inf
    for j in range(x.size):
        if step[j] != 0.0:
            gap = x[j] - limits[0, m + j] if step[j] < 0.0 else limits[1, m + j] - x[j]
            most = min(most, min(gap, max_step[j]) / abs(step[j]))
    return most


@kernel
def probes(
    directions: Array, length: float, x: Array, limits: Array, widths: Array, max_step: Array
) -> Array:
    """Offsets of about this length along the directions. The sum of any two is allowed."""
    out = np.empty(directions.shape)
    for a in range(len(out)):
        size = 0.0
        for j in range(x.size):
            size = max(size, abs(directions[a, j]) / widths[j])
        multiple = min(max(length, SHORTEST / size), LONGEST / size)
        multiple = min(multiple, 0.5 * room(x, directions[a], limits, max_step))
        for j in range(x.size):
            out[a, j] = multiple * directions[a, j]
    return out


@kernel
def factorise(matrix: Array, error: float, resolution: float) -> bool:
    """Leave Cholesky's lower factor of the symmetric part in the matrix, if that is definite.

    Each pivot must exceed this error, and this share of its entry on the diagonal.
    """
    for a in range(len(matrix)):
        for b in range(a + 1):
            entry = rest = 0.5 * (matrix[a, b] + matrix[b, a])
            for k in range(b):
                rest -= matrix[a, k] * matrix[b, k]
            if a == b and not max(error, resolution * entry) < rest < math.inf:
                return False
            matrix[b, a] = 0.0
            matrix[a, b] = np.sqrt(rest) if a == b else rest / matrix[b, b]
    return True


@kernel
def forward(factor: Array, rows: Array) -> Array:
    """The inverse of a lower triangular factor, times these rows."""
    out = rows.copy()
    for a in range(len(out)):
        for b in range(a):
            _add_multiple(out[a], -factor[a, b], out[b])
        for j in range(out.shape[1]):
            out[a, j] /= factor[a, a]
    return out


@kernel
def mixture(factor: Array, offsets: Array, clear: int) -> tuple[Array, Array, float]:
    """A step along every conjugate direction, its weight on each offset, and its curvature.

    It goes forwards along each offset after the first ``clear``.
    """
    count, step, curvature = len(offsets), np.zeros(offsets.shape[1]), 0.0
    weights = np.empty(count)
    for a in range(count - 1, -1, -1):
        later = 0.0
        for b in range(a + 1, count):
            later += factor[b, a] * weights[b]
        wanted = -_weight(a) if a % 3 == 1 else _weight(a)
        wanted = wanted if a < clear else max(abs(wanted), later)
        weights[a], curvature = (wanted - later) / factor[a, a], curvature + wanted * wanted
        _add_multiple(step, weights[a], offsets[a])
    return step, weights, curvature
