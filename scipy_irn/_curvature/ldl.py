"""A sparse LDLᵀ factor, whose fill is counted before it is made."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .._kernels import ldl as kernels
from .._kernels.jit import NOTHING, Array, Indices
from .._problem.matrices import NO_INDICES, diagonal_matrix
from .._problem.metric import Product
from .._problem.returns import quietly
from .factors import Cost
from .matrix import Matrix

# The work, as in ``factors``: for each flop, each entry of L and each variable.
PER_FLOP, PER_ENTRY, PER_VARIABLE = 0.1, 40.0, 300.0
SUBSTITUTING = 2.5  # for each entry of L
ORDERING = 200.0  # for each entry of the matrix
ENTRY_BYTES, MATRIX_BYTES, VARIABLE_BYTES = 20, 24, 150  # the last two are for ordering
DENSE_ROW = 10.0  # times √n entries; minimum degree takes quadratic time over such rows
WORN = 1.5  # an order is replaced once a changed pattern makes it this much dearer
LEAST_PIVOT = 1e-13  # of its diagonal entry; a smaller one is rounding
SYMMETRIC = {"SymmetricMode": True, "Equil": False}


def guessed_work(matrix: Matrix, bandwidth: int) -> float:
    """About the least that ordering and factorising take, if the pattern is that of a mesh.

    The band is about as wide as the cut that halves the mesh, and that cut fills in completely.
    """
    return ORDERING * matrix.stored.nnz + PER_VARIABLE * matrix.n + PER_FLOP * float(bandwidth) ** 3


def ordering_bytes(matrix: Matrix) -> float:
    return MATRIX_BYTES * matrix.stored.nnz + VARIABLE_BYTES * matrix.n


class Elimination:
    """One matrix, laid out in the pattern of its factor. Any diagonal may then be tried."""

    def __init__(self, matrix: Matrix, order: Indices, rank: Indices, counts: Indices) -> None:
        starts = np.append(0, np.cumsum(counts))
        rows, self._entries = np.empty(starts[-1], np.uint32), np.zeros(starts[-1])
        filling = rows, starts[:-1].copy()
        kernels.trace_fill(matrix.arrays, order, rank, math.inf, filling, self._entries)
        self._order, self._layout = order, (rows, starts)

    def factorise(self, diagonal: Array, free: Array, signs: Array) -> tuple[Product, Array]:
        """The inverse with the held variables uncoupled; and the pivots, each over its |diagonal|.

        With the ``signs`` that pivots should have, any that is too small is raised.
        """
        layout, order = self._layout, self._order
        values, diagonal = np.empty(self._entries.size), diagonal[order]
        signs = signs[order] if signs.size else signs
        kernels.factorise(layout, self._entries, diagonal, free[order], signs, values)
        with quietly():
            pivots = values[layout[1][:-1]] / (np.abs(diagonal) if not signs.size else 1.0)
        return lambda v: kernels.substitute(values, layout, order, v), pivots


class Ldl:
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
        if (elimination := self.elimination(matrix)) is None:
            return None
        solve, pivots = elimination.factorise(diagonal, free, NOTHING)
        return solve if ((pivots > LEAST_PIVOT) & (pivots < math.inf)).all() else None

    def elimination(self, matrix: Matrix) -> Elimination | None:
        """None if the factor would not fit in memory."""
        self.update(matrix)
        if self._cost.making == math.inf:
            return None
        return Elimination(matrix, self._order, self._rank, self._counts)

    def _reorder(self, matrix: Matrix) -> None:
        is_crowded = np.diff(matrix.stored.indptr) > DENSE_ROW * math.sqrt(matrix.n)
        rest = np.flatnonzero(~is_crowded)
        block = matrix.block(rest) if is_crowded.any() else matrix.stored
        order = np.argsort(_minimum_degree(block)) if rest.size else rest
        self._order = np.append(rest[order], np.flatnonzero(is_crowded))
        self._rank = np.argsort(self._order)
        self._count(matrix)
        self._first_work = self._cost.making

    def _count(self, matrix: Matrix) -> None:
        n, ordered = matrix.n, (matrix.arrays, self._order, self._rank)
        counts = self._counts = np.zeros(n, dtype=np.intp)
        fits = kernels.trace_fill(*ordered, self._most_entries, (NO_INDICES, counts), NOTHING)
        entries, flops = (counts.sum(), counts @ counts) if fits else (math.inf, math.inf)
        self._cost = Cost(
            PER_FLOP * flops + PER_ENTRY * entries + PER_VARIABLE * n,
            SUBSTITUTING * entries,
            ENTRY_BYTES * entries + ordering_bytes(matrix),
        )


def _minimum_degree(matrix: Any) -> Indices:
    """Each variable's place. scipy gives it only with a factor, so ask for one with no entries."""
    edges = sparse.triu(matrix, 1, "coo")
    pattern = sparse.csc_array((np.full(edges.nnz, 1e-9), (edges.row, edges.col)), matrix.shape)
    pattern = pattern + diagonal_matrix(np.ones(matrix.shape[0])).T
    return spilu(pattern, 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, SYMMETRIC).perm_c
