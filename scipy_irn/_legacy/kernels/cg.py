"""Conjugate gradients as the LDLᵀ form of Lanczos. A pivot ≤ 0 is negative curvature."""

from ..._kernels.jit import Array
from .jit import helper
from .layout import (
    CG_DECREASE,
    COUPLING,
    DIAGONAL,
    DIRECTION,
    DIRECTION_PRODUCT,
    DIRECTION_SQUARE,
    ITERATE,
    OVERLAP,
    PIVOT,
    STEP_SQUARE,
    STRIDE,
)
from .vectors import copy


@helper
def advance(product: Array, q: Array, vectors: Array, table: Array, k: int) -> bool:
    """Take CG step k, given Lanczos vector q and H q. Return whether T is still definite."""
    p, curved, iterate = vectors[DIRECTION], vectors[DIRECTION_PRODUCT], vectors[ITERATE]
    table[PIVOT, k] = 0.0
    if k == 0:
        pivot, residual = table[DIAGONAL, 0], -table[COUPLING, 0]
        factor, square, overlap, step_square, decrease = 0.0, 1.0, 0.0, 0.0, 0.0
    elif table[PIVOT, k - 1] > 0.0:
        factor = table[COUPLING, k] / table[PIVOT, k - 1]
        pivot = table[DIAGONAL, k] - factor * table[COUPLING, k]
        residual = -table[COUPLING, k] * table[STRIDE, k - 1]
        square = 1.0 + factor * factor * table[DIRECTION_SQUARE, k - 1]
        overlap = -factor * table[OVERLAP, k - 1]
        step_square, decrease = table[STEP_SQUARE, k - 1], table[CG_DECREASE, k - 1]
    else:
        return False
    if not (pivot > 0.0 and abs(residual) < 1e300 * pivot):
        return False
    stride = residual / pivot
    for i in range(0 if k else q.size):
        p[i], curved[i], iterate[i] = q[i], product[i], stride * q[i]
    for i in range(q.size if k else 0):
        p[i] = q[i] - factor * p[i]
        curved[i] = product[i] - factor * curved[i]
        iterate[i] += stride * p[i]
    table[PIVOT, k], table[STRIDE, k] = pivot, stride
    table[DIRECTION_SQUARE, k], table[OVERLAP, k] = square, overlap + stride * square
    table[STEP_SQUARE, k] = step_square + stride * (2.0 * overlap + stride * square)
    table[CG_DECREASE, k] = decrease + 0.5 * stride * residual
    return True


@helper
def sample(vectors: Array, samples: Array, k: int, taken: int) -> int:
    """Keep the pair (p, H p) of step k in a ring; return how many have been taken.

    The spacing widens as the solve goes on, so the ring spans most of it.
    """
    if k % (1 + k // len(samples)) != 0:
        return taken
    copy(samples[taken % len(samples), 0], vectors[DIRECTION])
    copy(samples[taken % len(samples), 1], vectors[DIRECTION_PRODUCT])
    return taken + 1
