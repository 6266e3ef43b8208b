"""A sparse symmetric factor L D Lᵀ, in an order that is fixed beforehand.

It is stored as L D in compressed columns. Each column starts with its pivot, and its rows ascend.
``rank[i]`` is the place of variable i in the order of elimination.
"""

from typing import TypeAlias

import numpy as np

from .jit import Array, Indices, Positions, kernel
from .sparse import Compressed

Layout: TypeAlias = tuple[Positions, Indices]  # each entry's row, and each column's start

WIDEST = 32  # columns that are eliminated together, so that they stay in the processor's cache
LONG = 12  # entries; a shorter update is not worth vectorising
MOST_GROWTH, LEAST_PIVOT = 1e8, 1e-11  # for entries near 1; a pivot is raised to meet both


@kernel
def trace_fill(
    matrix: Compressed, order: Indices, rank: Indices, most: float, layout: Layout, values: Array
) -> bool:
    """Advance each column's start past its entries. Return False once those pass ``most``.

    Unless ``values`` is empty, it gets the matrix's entries, and the layout gets their rows.
    Row k has an entry at each node on the way up the elimination tree, from an entry in row k of
    the matrix to k itself.
    """
    (entries, columns, starts), (rows, ends), total = matrix, layout, 0
    parent, seen_from = np.empty(order.size, np.intp), np.empty(order.size, np.intp)
    for k in range(order.size):
        parent[k] = -1
        seen_from[k] = k
        if values.size:
            rows[ends[k]] = k
        ends[k] += 1
        for j in range(starts[order[k]], starts[order[k] + 1]):
            node = column = rank[columns[j]]
            while node < k and seen_from[node] != k:
                if values.size:
                    rows[ends[node]] = k
                seen_from[node], ends[node], total = k, ends[node] + 1, total + 1
                if parent[node] < 0:
                    parent[node] = k
                node = parent[node]
            if values.size and column < k:
                values[ends[column] - 1] += entries[j]
        if total > most:
            return False
    return True


@kernel
def _raise_pivot(values: Array, top: int, end: int, sign: float) -> None:
    most = 0.0
    for j in range(top + 1, end):
        most = max(most, abs(values[j]))
    least = max(min(most, 1.0) * most / MOST_GROWTH, LEAST_PIVOT)
    if abs(values[top]) < least:
        values[top] = sign * least


@kernel
def _width(layout: Layout, first: int) -> int:
    """Of a supernode: columns that share their rows."""
    rows, starts = layout
    height, width = starts[first + 1] - starts[first], 1
    while width < min(height, WIDEST):
        k = first + width
        if rows[starts[first] + width] != k or starts[k + 1] - starts[k] != height - width:
            break
        width += 1
    return width


@kernel
def _sum_updates(
    values: Array, starts: Indices, first: int, count: int, length: int, total: Array
) -> None:
    """From the last ``length`` entries of so many columns. Unsigned indices let it vectorise."""
    for i in range(length):
        total[i] = 0.0
    for k in range(first, first + count - 3, 4):
        a, b = np.uintp(starts[k + 1] - length), np.uintp(starts[k + 2] - length)
        c, d = np.uintp(starts[k + 3] - length), np.uintp(starts[k + 4] - length)
        p, q = values[a] / values[starts[k]], values[b] / values[starts[k + 1]]
        r, s = values[c] / values[starts[k + 2]], values[d] / values[starts[k + 3]]
        for i in range(np.uintp(length)):
            pair = p * values[a + i] + q * values[b + i]
            total[i] += pair + (r * values[c + i] + s * values[d + i])
    for k in range(first + count - count % 4, first + count):
        a = np.uintp(starts[k + 1] - length)
        p = values[a] / values[starts[k]]
        for i in range(np.uintp(length)):
            total[i] += p * values[a + i]


@kernel
def factorise(
    layout: Layout,
    entries: Array,
    diagonal: Array,
    free: Array,
    signs: Array,
    values: Array,
) -> None:
    """``values`` gets the factor of these entries and this diagonal, less the held couplings.

    With ``signs``, a pivot that is too small is raised, and gets its sign.
    """
    (rows, starts), n = layout, diagonal.size
    for k in range(n):
        for j in range(np.uintp(starts[k]), np.uintp(starts[k + 1])):
            values[j] = entries[j] * free[k] * free[rows[j]]
        values[starts[k]] = diagonal[k]
    total, first, width = np.empty(n), 0, 0
    while first < n:
        top, width = starts[first], _width(layout, first)
        for depth in range(starts[first + 1] - top):  # update each column that the supernode meets
            target, length = np.intp(rows[top + depth]), starts[first + 1] - top - depth
            sources = min(depth, width)
            place, end = starts[target], starts[target + 1]
            if length >= LONG:
                _sum_updates(values, starts, first, sources, length, total)
            for k in range(sources if length < LONG else 0):
                total[k] = values[starts[first + k + 1] - length] / values[starts[first + k]]
            for i in range(length if sources else 0):
                update = total[i] if length >= LONG else 0.0
                for k in range(sources if length < LONG else 0):
                    source = starts[np.uintp(first + k + 1)] - length + i
                    update += total[k] * values[np.uintp(source)]
                row, high = rows[np.uintp(top + depth + i)], end
                while rows[np.uintp(place)] != row:  # by halves; the first try is usually right
                    middle = (place + 1 + high) // 2
                    place, high = (middle, high) if rows[middle] <= row else (place + 1, middle)
                values[np.uintp(place)] -= update
                place += 1
            if depth < width and signs.size:
                _raise_pivot(values, starts[target], end, signs[target])
        first += width


@kernel
def substitute(values: Array, layout: Layout, order: Indices, v: Array) -> Array:
    """The inverse of the factorised matrix, times v."""
    (rows, starts), n = layout, v.size
    u, out = np.empty(n), np.empty(n)
    for k in range(n):
        u[k] = v[order[k]]
    for k in range(n):
        part = u[k] / values[starts[k]]
        for j in range(np.uintp(starts[k] + 1), np.uintp(starts[k + 1])):
            u[rows[j]] -= values[j] * part
    for k in range(n - 1, -1, -1):
        rest = u[k]
        for j in range(np.uintp(starts[k] + 1), np.uintp(starts[k + 1])):
            rest -= values[j] * u[rows[j]]
        u[k] = rest / values[starts[k]]
    for k in range(n):
        out[order[k]] = u[k]
    return out
