"""Sparse matrices in compressed rows: their products, their band and their colours.

``rank[i]`` is the place of variable i in the order of elimination.
"""

from typing import TypeAlias

import numpy as np

from .jit import Array, Indices, Positions, kernel, reduction

Compressed: TypeAlias = tuple[Array, Positions, Positions]  # entries, their columns, rows' starts
Pattern: TypeAlias = tuple[Positions, Positions]  # the last two


@reduction
def multiply(entries: Array, columns: Positions, starts: Positions, v: Array) -> Array:
    """H v, for H in compressed rows; with no ``starts``, for H dense by rows."""
    n, out = v.size, np.empty(v.size)
    for i in range(n):
        total = 0.0
        if starts.size == 0:
            row = entries[i * n : (i + 1) * n]
            for j in range(n):
                total += row[j] * v[j]
        else:
            for j in range(starts[i], starts[i + 1]):
                total += entries[j] * v[columns[j]]
        out[i] = total
    return out


@kernel
def bandwidth(columns: Positions, starts: Positions, rank: Indices) -> int:
    """How many diagonals of the reordered lower triangle hold entries, the main one included."""
    depth = 0
    for i in range(rank.size):
        for j in range(starts[i], starts[i + 1]):
            depth = max(depth, rank[i] - rank[columns[j]])
    return depth + 1


@kernel
def fill_band(
    entries: Array, columns: Positions, starts: Positions, rank: Indices, free: Array, band: Array
) -> None:
    """Row k of a zeroed ``band`` gets what lies below the diagonal in column k, on the face."""
    for i in range(rank.size):
        for j in range(starts[i], starts[i + 1]):
            k = columns[j]
            if rank[k] < rank[i]:
                band[rank[k], rank[i] - rank[k]] = entries[j] * free[i] * free[k]


@kernel
def colour(by_rows: Pattern, by_columns: Pattern, colours: Indices) -> None:
    """Give each column with an entry the first colour that none of its rows has. Others keep -1."""
    (columns, row_starts), (rows, starts) = by_rows, by_columns
    barred_for = np.empty(colours.size + 1, np.intp)  # the latest column, for each colour
    for j in range(barred_for.size):
        barred_for[j] = -1
    for j in range(colours.size):
        for k in range(starts[j], starts[j + 1]):
            for other in range(row_starts[rows[k]], row_starts[rows[k] + 1]):
                barred_for[colours[columns[other]] + 1] = j
        if starts[j] < starts[j + 1]:
            colours[j] = 0
            while barred_for[colours[j] + 1] == j:
                colours[j] += 1
