"""Symmetric sparse matrices in compressed rows: their band, their fill, and solves by LDLᵀ.

``rank[i]`` is the place of variable i in the order of elimination.
"""

from .jit import Array, Indices, Positions, kernel, reduction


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
def count_fill(
    columns: Positions,
    starts: Positions,
    order: Indices,
    rank: Indices,
    most: float,
    work: Indices,
    counts: Array,
) -> bool:
    """``counts`` gets the entries of each column of L. Return False once they pass ``most``.

    Row k of L has an entry at each node on the way up the elimination tree, from an entry in
    row k of the matrix to k itself.
    """
    parent, seen_from, total = work[0], work[1], 0
    for k in range(order.size):
        parent[k], seen_from[k], counts[k] = -1, k, 1.0
        for j in range(starts[order[k]], starts[order[k] + 1]):
            node = rank[columns[j]]
            while node < k and seen_from[node] != k:
                seen_from[node] = k
                counts[node] += 1.0
                total += 1
                if parent[node] < 0:
                    parent[node] = k
                node = parent[node]
        if total > most:
            return False
    return True


@reduction
def substitute(entries: Array, rows: Positions, starts: Positions, pivots: Array, v: Array) -> None:
    """Solve L D Lᵀ x = v in place. L is in compressed columns, with its unit diagonal stored."""
    for k in range(v.size):
        value = v[k]
        for j in range(starts[k], starts[k + 1]):
            v[rows[j]] -= entries[j] * value
        v[k] = value / pivots[k]
    for k in range(v.size - 1, -1, -1):
        value, v[k] = v[k], 0.0
        for j in range(starts[k], starts[k + 1]):
            value -= entries[j] * v[rows[j]]
        v[k] = value
