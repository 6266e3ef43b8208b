"""Preconditioned Lanczos tridiagonalisation: H Q = M Q T + (a multiple of M q_next) e_lastᵀ.

Each vector q has a *dual* M q. ``free`` holds 1 for each variable that may move, else 0.
"""

import math

import numpy as np

from .jit import Array, kernel, reduction


@kernel
def begin(start: Array, free: Array, dual: Array) -> float:
    """``dual`` gets the free part of the start over its largest entry, which is returned."""
    most = np.int64(0)  # sizes are in the order of their bits, and a maximum of integers vectorises
    for i in range(start.size):
        most = max(most, np.float64(abs(start[i] * free[i])).view(np.int64))
    size = np.int64(most).view(np.float64)
    for i in range(start.size):
        dual[i] = start[i] * free[i] / size if size else 0.0
    return size


@reduction
def orthogonalise(
    product: Array, free: Array, q: Array, dual: Array, before: Array, coupling: float, out: Array
) -> float:
    """From H q, return q·Hq. ``out`` gets the next dual vector, not yet normalised."""
    curvature = 0.0
    for i in range(q.size):
        out[i] = product[i] * free[i] - coupling * before[i]
        curvature += q[i] * out[i]
    for i in range(q.size):
        out[i] -= curvature * dual[i]
    return curvature


@reduction
def reorthogonalise(basis: Array, duals: Array, count: int, out: Array) -> None:
    """Take out of a dual vector what rounding has left of the first ``count``."""
    for j in range(count):
        overlap, q, dual = 0.0, basis[j], duals[j]
        for i in range(out.size):
            overlap += q[i] * out[i]
        for i in range(out.size):
            out[i] -= overlap * dual[i]


@reduction
def normalise(solved: Array, free: Array, dual: Array, q: Array) -> float:
    """Given M⁻¹ times a dual vector, scale that vector and fill in its q. Return its length.

    The length is 0, and nothing is changed, if its square is not positive and finite.
    """
    square = 0.0
    for i in range(q.size):
        square += solved[i] * dual[i]
    if not 0.0 < square < math.inf:
        return 0.0
    scale = 1.0 / math.sqrt(square)
    for i in range(q.size):
        q[i] = solved[i] * free[i] * scale
        dual[i] *= scale
    return math.sqrt(square)
