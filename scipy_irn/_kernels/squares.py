"""Least squares: the steps of differences, orthogonal factors, and Levenberg and Marquardt's step.

A dense Jacobian is stored transposed, with a row for each variable. A ``model`` of the cost is
diagonal along its axes. Each of its rows holds a curvature, minus a slope, and then that axis.
"""

import math

import numpy as np

from .jit import Array, Flags, Indices, kernel, reduction
from .sparse import Compressed

# Rows of ``table``, which has a column for each variable.
NORM = 0  # of its column of the Jacobian
ROUNDING = 1  # the norm of the errors in the residuals that it changes
STEP, NEXT_STEP = 2, 3  # of its differences
ERROR = 4  # of its column, as a share of that
REACH = 5  # |x|, or its recent moves: r is smooth over those, however near to 0 they have led
TABLE_ROWS = 6

CLEAR, VISIBLE = 3.0, 1e4  # roundings: a change that is real, and one that has enough digits
WINDOW = 300.0  # a difference is taken again if its step is this far from the best
USUAL = 1e-5  # of the reach: the longest step, unless that is not visible
BLIND = 1e-3  # of the reach or of 1, for a variable that seems to do nothing
SHORTEST = 2.0**-48  # of |x|
FADING = 0.1  # of a variable's reach, from one Jacobian to the next
MOST_FADED = 1e6  # times its column's norm; a larger scale would hide a variable in the rounding
BLOCK_ENTRIES = 2**14  # that are factorised together, in the processor's cache
LEAST_VALUE = 2e-15  # of the largest singular value; a smaller one is rounding
NEAR_ENOUGH, MOST_SHIFTS = 1.05, 50  # of the radius; and of Newton's iterations to reach it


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


@reduction
def weigh(
    columns: Compressed, r: Array, slopes: Array, x: Array, eps: float, noise: Array, table: Array
) -> tuple[Array, Array, float, float]:
    """Fill in NORM and ROUNDING. The Jacobian is in compressed columns, or has no indices.

    ``slopes`` are the cost's in each residual. Return its gradient; each residual's error, from
    the rounding of its terms or from any ``noise``; their norm; and the deviation of the cost.
    """
    (entries, rows, starts), m = columns, r.size
    levels, g, square, in_cost, coarse = np.empty(m), np.empty(x.size), 0.0, 0.0, 0.0
    for i in range(m):
        levels[i] = abs(r[i])
    for j in range(x.size):
        column = entries[starts[j] : starts[j + 1]] if starts.size else entries[j * m : j * m + m]
        table[NORM, j] = math.sqrt(_dot(column, column))
        for k in range(column.size if table[NORM, j] < math.inf else 0):
            levels[rows[starts[j] + k] if starts.size else k] += abs(column[k] * x[j])
    for i in range(m):
        levels[i] *= eps
        if noise.size:  # a coarse residual errs as much when it does not change
            coarse += noise[i] * noise[i] if noise[i] > VISIBLE * levels[i] else 0.0
            levels[i] = max(levels[i], noise[i])
        square += levels[i] * levels[i]
        in_cost += (slopes[i] * levels[i]) * (slopes[i] * levels[i])
    for j in range(x.size):
        column = entries[starts[j] : starts[j + 1]] if starts.size else entries[j * m : j * m + m]
        own = slope = 0.0
        for k in range(column.size):
            i = rows[starts[j] + k] if starts.size else k
            own += levels[i] * levels[i] if column[k] != 0.0 else 0.0
            slope += column[k] * slopes[i]
        g[j], table[ROUNDING, j] = (
            slope,
            math.sqrt(max(own, 0.0 if starts.size else coarse) if own else square),
        )
    return g, levels, math.sqrt(square), math.sqrt(in_cost)


@kernel
def least_effect(table: Array, r_norm: float) -> float:
    """The change over which r is taken to bend: the harmonic mean of whole variables' effects.

    The largest effect would not do, since a date has a huge one.
    """
    inverse = 0.0
    for j in range(table.shape[1]):
        effect = table[NORM, j] * table[REACH, j]
        inverse += 1.0 / (effect + r_norm) if 0.0 < effect < math.inf else 0.0
    return table.shape[1] / inverse if inverse > 0.0 else r_norm


@kernel
def size_steps(x: Array, last_x: Array, r_norm: float, table: Array) -> bool:
    """Fill in REACH, ERROR and NEXT_STEP, for forward differences. Return whether any is due again.

    Those have their STEP set to 0. A step balances rounding against the bend of r.
    """
    for j in range(x.size):
        table[REACH, j] = max(abs(x[j]), abs(x[j] - last_x[j]), FADING * table[REACH, j])
    bend, is_due = least_effect(table, r_norm), False
    for j in range(x.size):
        norm, rounding, reach = table[NORM, j], table[ROUNDING, j], table[REACH, j]
        step, longest = abs(table[STEP, j]), BLIND * max(reach, 1.0)
        change, table[ERROR, j] = norm * step, math.inf
        if not norm < math.inf:  # turn round, and then shorten
            best, is_off = -step if table[STEP, j] > 0.0 else BLIND * step, True
        elif change <= CLEAR * rounding:
            best = min(VISIBLE * step, longest) if step else table[NEXT_STEP, j]
            is_off = step > 0.0 and best > 2.0 * step
        elif rounding * bend == 0.0:  # x and r are both 0, so nothing has a scale
            best, is_off, table[ERROR, j] = step, False, 0.0
        else:
            best = min(math.sqrt(rounding * bend) / norm, USUAL * reach if reach else math.inf)
            best = max(best, min(VISIBLE * rounding / norm, longest), SHORTEST * abs(x[j]))
            is_off = not step / WINDOW < best < step * WINDOW
            table[ERROR, j] = rounding / change + change / bend
        table[NEXT_STEP, j], table[STEP, j] = best, 0.0 if is_off else table[STEP, j]
        is_due |= is_off
    return is_due


@kernel
def triangle(jacobian: Array, r: Array, roots: Array, weights: Array) -> Array:
    """R from the QR factors of [J r], with J's rows times any ``roots``, and its columns weighted.

    Each block of rows is reflected into R, so neither array is copied whole.
    """
    n, m = jacobian.shape
    width = min(m, max(BLOCK_ENTRIES // (n + 1), 64))
    factor, block = np.zeros((n + 1, n + 1)), np.empty((n + 1, width))
    for first in range(0, m, width):
        count = min(width, m - first)
        for j in range(n + 1):
            source, row = jacobian[j, first:] if j < n else r[first:], block[j]
            weight = weights[j] if j < n else 1.0
            for i in range(count):
                row[i] = source[i] * weight if weight else 0.0
            for i in range(count if roots.size and j < n else 0):
                row[i] *= roots[first + i]
        for k in range(n + 1):
            own = block[k, :count]
            new = math.sqrt(factor[k, k] * factor[k, k] + _dot(own, own))
            head = factor[k, k] + new
            for j in range(k + 1, n + 1 if new > 0.0 else 0):
                share = (head * factor[k, j] + _dot(own, block[j, :count])) / new / head
                factor[k, j] = share * head - factor[k, j]
                _add_multiple(block[j, :count], -share, own)
            factor[k, k] = new
    return factor


@kernel
def factorise(
    jacobian: Array, r: Array, roots: Array, table: Array, scales: Array, held: Flags
) -> tuple[Array, Array]:
    """Bring Moré's ``scales`` up to date. Return the ``triangle``, and the weights behind it.

    A variable has no weight if it is among any that are ``held``, or its column is only rounding.
    """
    weights = np.zeros(scales.size)
    for j in range(scales.size):
        if norm := table[NORM, j] if table[ERROR, j] < 1.0 else 0.0:
            scales[j] = max(min(scales[j], MOST_FADED * norm), norm)
            weights[j] = 0.0 if held.size and held[j] else 1.0 / scales[j]
    return triangle(jacobian, r, roots, weights), weights


@kernel
def diagonalise(
    factor: Array, left: Array, values: Array, turn: Array, weights: Array, errors: Array
) -> tuple[Array, int, float, float]:
    """The model, from the singular values and vectors of the ``triangle``'s first columns.

    Those columns have these relative errors. Axes that they do not hide come first. Also return
    the count of those, the decrease to their minimum, and the sum of their squared relative errors.
    """
    n = weights.size
    model, spreads = np.empty((n, n + 2)), np.empty(n)
    for j in range(n):
        square = 0.0
        for i in range(j + 1):
            square += factor[i, j] * factor[i, j]
        spreads[j] = errors[j] * math.sqrt(square) if weights[j] else 0.0
    clear, last, decrement, total = 0, n, 0.0, 0.0
    for i in range(n):
        variance = part = 0.0
        for j in range(n):
            share = turn[j, i] * spreads[j] / values[i]
            variance, part = variance + share * share, part + left[i, j] * factor[j, n]
        if variance < 1.0 and values[i] > LEAST_VALUE * values[0]:
            row, clear = clear, clear + 1
            decrement, total = decrement + 0.5 * part * part, total + variance
        else:
            row = last = last - 1
        model[row, 0], model[row, 1] = values[i] * values[i], -values[i] * part
        for j in range(n):
            model[row, 2 + j] = turn[j, i] * weights[j]
    return model, clear, decrement, total


@kernel
def axis_variance(model: Array, steps: Array, move: Array, rest: Array) -> float:
    """As ``diagonalise`` sums it, but from the miss of one more difference by about these steps.

    ``undo`` has split that miss into a move and a rest.
    """
    amplification, square = 0.0, _dot(rest, rest)
    for j in range(steps.size):
        variance = 0.0
        for row in model:
            variance += row[2 + j] * row[2 + j] / row[0]
        if variance > 0.0:
            amplification += variance / steps[j] / steps[j]
            square = square if move[j] * move[j] <= square * variance else move[j] ** 2 / variance
    return amplification * square


@kernel
def step_within(model: Array, radius: float) -> tuple[Array, float, float, float]:
    """Moré's step on a model with no negative curvature, with its shift, length and decrease."""
    shift = length = decrease = 0.0
    for _ in range(MOST_SHIFTS):
        squares = slope = 0.0
        for row in model:
            part = row[1] / (row[0] + shift) / radius
            squares, slope = squares + part * part, slope + part * part / (row[0] + shift)
        length = np.sqrt(squares)
        if not length > NEAR_ENOUGH:
            break
        shift += (length - 1.0) * squares / slope
    step = np.zeros(model.shape[1] - 2)
    for row in model:
        part = row[1] / (row[0] + shift)
        _add_multiple(step, part, row[2:])
        decrease += part * (row[1] - 0.5 * row[0] * part)
    return step, shift, length * radius, decrease


@kernel
def undo(
    jacobian: Array, roots: Array, model: Array, shift: float, change: Array, step: Array
) -> tuple[Array, float, Array]:
    """The move that best takes back what J misses of r's ``change`` over a step.

    Also return its length in the scales, and what is left of that miss. A second pass gives the
    normal equations the accuracy of orthogonal factors.
    """
    n, miss, parts = step.size, change.copy(), np.zeros(len(model))
    move, weighted, slopes = np.zeros(n), np.empty(roots.size), np.empty(n)
    for j in range(n):
        _add_multiple(miss, -step[j], jacobian[j])
    for _ in range(2):
        for i in range(roots.size):
            weighted[i] = roots[i] * roots[i] * miss[i]
        for j in range(n):
            slopes[j] = _dot(jacobian[j], weighted if roots.size else miss)
        more = np.zeros(n)
        for a in range(len(model)):
            part = -(_dot(model[a, 2:], slopes) + shift * parts[a]) / (model[a, 0] + shift)
            parts[a] += part
            _add_multiple(more, part, model[a, 2:])
        for j in range(n):
            move[j] += more[j]
            _add_multiple(miss, more[j], jacobian[j])
    return move, math.sqrt(_dot(parts, parts)), miss


@kernel
def linearise_rows(
    values: Array,
    rows: Indices,
    x: Array,
    last_x: Array,
    seen: Array,
    sigma: Array,
    shares: Array,
    eps: float,
    tables: Array,
    roundings: Array,
    expected: Array,
    grams: Array,
    is_due: Flags,
) -> None:
    """``weigh`` and ``size_steps`` for these rows of many fits, and the square of each [J r].

    A fit's ``values`` are its model's at the end of each step, and then at x. Those ``expected``
    are J's forecast for these shares of all the steps at once.
    """
    n, m, dense = x.shape[1], seen.shape[1], np.empty(0, dtype=np.uint32)
    entries, weights, no_noise = np.empty((n + 1) * m), np.empty(m), np.empty(0)
    r = entries[n * m :]
    for k, row in enumerate(rows):
        centre, table, forecast = values[k * (n + 1) + n], tables[row], expected[row]
        for i in range(m):
            weights[i], forecast[i] = 1.0 / sigma[row, i], centre[i]
            r[i] = (centre[i] - seen[row, i]) * weights[i]
        for j in range(n):
            step, end, column = table[STEP, j], values[k * (n + 1) + j], entries[j * m :]
            inverse = 1.0 / step if step else 0.0
            share = ((x[row, j] + shares[j] * step) - x[row, j]) * inverse
            for i in range(m):
                column[i] = (end[i] - centre[i]) * weights[i] * inverse
                forecast[i] += share * (end[i] - centre[i])
        for a in range(n + 1):
            for b in range(a + 1):
                product = _dot(entries[a * m : a * m + m], entries[b * m : b * m + m])
                grams[k, a, b] = grams[k, b, a] = product
        roundings[row] = weigh((entries, dense, dense), r, r, x[row], eps, no_noise, table)[2]
        is_due[k] = size_steps(x[row], last_x[row], math.sqrt(grams[k, n, n]), table)
