"""How the memory budget is shared between stored pairs and the Krylov basis."""

import functools
import math
from typing import NamedTuple

from .._problem.sizes import SMALL

# (largest n, pairs). Each pair costs four passes over a vector for every call that it steers.
SECANT_PAIRS = ((10, 40), (200, 80), (500, 40), (5000, 12), (math.inf, 8))
NEWTON_PAIRS = ((10, 20), (200, 80), (500, 40), (5000, 8), (math.inf, 3))
SAMPLE_SHARE = 0.5
SEARCHING = 8  # vectors, for the trial points of a line search
DIFFERENCING = 50  # vectors, for the steps of differences and what they find
LEAST_BASIS = 20  # vectors that a factor leaves for the solves that it shortens


class Budget(NamedTuple):
    """How many vectors each part of a run may store."""

    pairs: int
    samples: int  # pairs that one solve may add
    basis: int  # vectors
    reorthogonalise: bool
    spare: float = 0.0  # bytes that a factor of the Hessian may take, at the cost of the basis


@functools.lru_cache(maxsize=16)
def share(max_memory: float, n: int, secant: bool, has_gradient: bool = True) -> Budget:
    """Pairs get up to half. The least possible is one pair, one sample and two vectors."""
    vectors = int(min(max_memory / (8 * n), 1e9)) - SEARCHING - DIFFERENCING * (not has_gradient)
    wanted = next(count for size, count in (SECANT_PAIRS if secant else NEWTON_PAIRS) if n <= size)
    pairs = max(1, min(wanted, vectors // 6))
    samples = max(1, int(pairs * SAMPLE_SHARE))
    left = vectors - 2 * (pairs + samples)
    if n <= SMALL and left >= 2 * (n + 3):
        return Budget(pairs, samples, n + 3, True, 8.0 * n * (left - 2 * (n + 3)))
    spare = 8.0 * n * (left - LEAST_BASIS)
    return Budget(pairs, samples, basis_within(left), False, max(0.0, spare))


def basis_within(vectors: float) -> int:
    """The basis grows fourfold at a time, and for a moment the old one stands beside the new."""
    return max(2, int(vectors) * 4 // 5)
