"""Preconditioned Lanczos tridiagonalisation: H Q = M Q T + (a multiple of M q_next) e_lastᵀ.

``basis`` holds Q by rows; once it is full, its last row holds the latest vector.
``dual`` holds M Q in a ring. A ring longer than three rows keeps every vector, and
each new one is then reorthogonalised against them all.
"""

import numpy as np

from ..._kernels.jit import Array
from .jit import kernel, reduction
from .layout import COUPLING, DIAGONAL, RESIDUAL_SIZE
from .vectors import add_multiple, dot, largest

EXHAUSTED = 1e-8  # of the product; a remainder this small is rounding


@reduction
def orthogonalise(
    product: Array, free: Array, basis: Array, dual: Array, table: Array, k: int
) -> None:
    """From the product H q_k, find T[k, k] and the next dual vector, not yet normalised."""
    q = basis[min(k, len(basis) - 1)]
    residual = dual[(k + 1) % len(dual)]
    previous = dual[max(k - 1, 0) % len(dual)]
    coupling = table[COUPLING, k] if k > 0 else 0.0
    curvature = np.float64(0.0)
    for i in range(q.size):
        residual[i] = product[i] * free[i] - coupling * previous[i]
        curvature += q[i] * residual[i]
    add_multiple(residual, -curvature, dual[k % len(dual)])
    if len(dual) > 3:
        for j in range(k + 1):
            add_multiple(residual, -dot(basis[j], residual), dual[j])
    table[DIAGONAL, k] = curvature


@kernel
def normalise(basis: Array, dual: Array, table: Array, k: int) -> bool:
    """Finish vector k, whose row of ``basis`` holds M⁻¹ times its dual vector.

    A coupling of 0 marks the end of the Krylov space. Return False for a breakdown, where a
    part of the dual vector is left to which M⁻¹ gives no positive length.
    """
    q, residual = basis[min(k, len(basis) - 1)], dual[k % len(dual)]
    square = dot(q, residual)
    table[COUPLING, k] = table[RESIDUAL_SIZE, k] = 0.0
    if 0.0 < square < np.inf:
        table[COUPLING, k] = np.sqrt(square)
        table[RESIDUAL_SIZE, k] = largest(residual)
        scale = 1.0 / table[COUPLING, k]
        for i in range(q.size):
            q[i] *= scale
            residual[i] *= scale
        return True
    return k == 0 or largest(residual) <= EXHAUSTED * largest(dual[(k - 1) % len(dual)]) * abs(
        table[DIAGONAL, k - 1]
    )
