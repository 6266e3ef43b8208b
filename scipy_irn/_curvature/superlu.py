"""A sparse LDLᵀ factor by SuperLU, whose fill is counted before it is made."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from .._kernels import sparse as kernels
from .._kernels.jit import Array, Indices
from .._problem.metric import Product
from .factors import Cost
from .matrix import Matrix, parts

# SuperLU's work, as in ``factors``: for each flop, each entry of L and each variable.
PER_FLOP, PER_ENTRY, PER_VARIABLE = 0.15, 80.0, 2000.0
SUBSTITUTING = 4.0  # for each entry of L
ORDERING = 200.0  # for each entry of the matrix
# Bytes. SuperLU holds L and U, and copies both to show the pivots. Only that L is then kept.
ENTRY_BYTES, MATRIX_BYTES, VARIABLE_BYTES = 44, 24, 150
DENSE_ROW = 10.0  # times √n entries; minimum degree takes quadratic time over such rows
WORN = 1.5  # an order is replaced once a changed pattern makes it this much dearer
LONG_COLUMN, WIDE_PANEL, NARROW_PANEL = 500, 16, 4  # long columns of L are best done many at once
LEAST_PIVOT = 1e-13  # of its diagonal entry; a smaller one is rounding
SYMMETRIC = {"SymmetricMode": True, "Equil": False}


def guessed_work(matrix: Matrix, bandwidth: int) -> float:
    """About the least that ordering and factorising take, if the pattern is that of a mesh.

    The band is about as wide as the cut that halves the mesh, and that cut fills in completely.
    """
    return ORDERING * matrix.stored.nnz + PER_VARIABLE * matrix.n + PER_FLOP * float(bandwidth) ** 3


class SuperLU:
    """Inverts a sparse Hessian by a sparse factor.

    Keeps one minimum-degree order. A factor of over ``most_bytes`` costs infinitely much.
    """

    def __init__(self, matrix: Matrix, most_bytes: float) -> None:
        self._most_entries = most_bytes / ENTRY_BYTES
        self._reorder(matrix)

    def cost(self, matrix: Matrix) -> Cost:
        return self._cost

    def update(self, matrix: Matrix) -> None:
        """Count the fill of this matrix, whose pattern may be new."""
        self._count(matrix)
        if self._cost.making > WORN * self._first_work:
            self._reorder(matrix)

    def invert(self, matrix: Matrix, diagonal: Array, free: Array) -> Product | None:
        found = self.factorise(matrix, diagonal, free > 0.0)
        return found[0] if found and (found[1] > LEAST_PIVOT).all() else None

    def factorise(
        self, matrix: Matrix, diagonal: Array, free: np.ndarray
    ) -> tuple[Product, Array] | None:
        """The inverse of the free block with this diagonal, and each pivot over |its entry|."""
        order = self._order[free[self._order]]
        try:
            factor = splu(
                _symmetric_block(matrix, order, diagonal), "NATURAL", 0.0, 1, self._panel, SYMMETRIC
            )
        except RuntimeError:  # a pivot is 0
            return None
        if (factor.perm_r != np.arange(order.size)).any():
            return None
        pivots, lower = factor.U.diagonal(), parts(factor.L)

        def solve(v: Array) -> Array:
            out, solved = v / diagonal, v[order]
            kernels.substitute(*lower, pivots, solved)
            out[order] = solved
            return out

        return solve, pivots / np.abs(diagonal[order])

    def _reorder(self, matrix: Matrix) -> None:
        self._order = _minimum_degree(matrix)
        self._count(matrix)
        self._first_work = self._cost.making

    def _count(self, matrix: Matrix) -> None:
        n, order = matrix.n, self._order
        work, counts = np.empty((2, n), dtype=np.intp), np.zeros(n)
        ordered = *matrix.arrays[1:], order, np.argsort(order)
        fits = kernels.count_fill(*ordered, self._most_entries, work, counts)
        entries, flops = (counts.sum(), counts @ counts) if fits else (math.inf, math.inf)
        self._panel = WIDE_PANEL if flops > LONG_COLUMN * entries else NARROW_PANEL
        self._cost = Cost(
            PER_FLOP * flops + PER_ENTRY * entries + PER_VARIABLE * n,
            SUBSTITUTING * entries,
            ENTRY_BYTES * entries + MATRIX_BYTES * matrix.stored.nnz + VARIABLE_BYTES * n,
        )


def _minimum_degree(matrix: Matrix) -> Indices:
    """scipy gives this order only with a factor, so ask for one that drops every entry."""
    crowded = np.diff(matrix.stored.indptr) > DENSE_ROW * math.sqrt(matrix.n)
    rest = np.flatnonzero(~crowded)
    if rest.size:
        pattern = sparse.tril(matrix.block(rest) if crowded.any() else matrix.stored, -1, "csr")
        pattern.data[:] = 1e-9
        pattern = sparse.csc_matrix((pattern + sparse.identity(rest.size, format="csr")).T)
        dropped = spilu(pattern, 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, SYMMETRIC)
        rest = rest[np.argsort(dropped.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


def _symmetric_block(matrix: Matrix, order: Indices, diagonal: Array) -> Any:
    """The reordered lower triangle and its mirror image: the pattern whose fill was counted."""
    lower = sparse.tril(matrix.block(order), -1, "csc")
    return sparse.csc_matrix(lower + lower.T + sparse.diags(diagonal[order], format="csc"))
