"""Conjugate gradients as the LDLᵀ form of Lanczos. A pivot ≤ 0 is negative curvature."""

from typing import TypeAlias

from .jit import Array, kernel

# After a step: the pivot of T = LDLᵀ, the stride along the direction p, p·p, s·p and s·s for the
# iterate s, all in M's inner product; and the decrease of the quadratic model at s.
Progress: TypeAlias = tuple[float, float, float, float, float, float]
AT_START: Progress = 1.0, 1.0, 0.0, 0.0, 0.0, 0.0
INDEFINITE: Progress = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0


@kernel
def advance(
    q: Array, product: Array, curvature: float, coupling: float, last: Progress, vectors: Array
) -> Progress:
    """Take one step, given Lanczos vector q, H q and their entries of T.

    The first vector's coupling is the norm of g. ``vectors`` holds p, H p and s, and is left as it
    was at negative curvature.
    """
    pivot, stride, square, overlap, step_square, decrease = last
    is_first, residual = square == 0.0, -coupling * stride
    factor = 0.0 if is_first else coupling / pivot
    pivot, square = curvature - factor * coupling, 1.0 + factor * factor * square
    if not (pivot > 0.0 and abs(residual) < 1e300 * pivot):
        return INDEFINITE
    stride, overlap = residual / pivot, -factor * overlap
    p, curved, iterate = vectors[0], vectors[1], vectors[2]
    for i in range(q.size if is_first else 0):
        p[i], curved[i], iterate[i] = q[i], product[i], stride * q[i]
    for i in range(0 if is_first else q.size):
        p[i] = q[i] - factor * p[i]
        curved[i] = product[i] - factor * curved[i]
        iterate[i] += stride * p[i]
    step_square += stride * (2.0 * overlap + stride * square)
    decrease += 0.5 * stride * residual
    return pivot, stride, square, overlap + stride * square, step_square, decrease
