"""The search for negative curvature: Lanczos from a seeded random start."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..._curvature.step import NEWTON, Accuracy
from ..._kernels.jit import Array
from ..kernels import layout as at
from ..kernels.vectors import largest
from .space import Space

MISS_PROBABILITY = 0.01


class Probe(NamedTuple):
    """What a search for negative curvature found.

    Curvatures are per unit M-norm, and the directions have that norm.
    """

    least: float
    direction: Array | None  # of the least curvature, if that is below the tolerance
    first: Array  # the random start
    first_curvature: float


def least_ritz_pair(space: Space) -> tuple[float, Array]:
    """T's least eigenvalue and its eigenvector."""
    diagonal = space.table[at.DIAGONAL, : space.size]
    scale = _scale(space)
    if space.size == 1 or scale == 0.0:
        return diagonal.item(0), np.eye(1, space.size)[0]
    coupling = space.table[at.COUPLING, 1 : space.size]
    values, vectors = eigh_tridiagonal(
        diagonal / scale, coupling / scale, select="i", select_range=(0, 0)
    )
    return scale * values.item(0), np.ascontiguousarray(vectors[:, 0])


def least_direction(space: Space) -> tuple[Array, float]:
    """The direction of least curvature in the space, and that curvature."""
    curvature, y = least_ritz_pair(space)
    return space.expand(y), curvature


def _scale(space: Space) -> float:
    """About ‖T‖."""
    table, size = space.table, space.size
    return largest(table[at.DIAGONAL, :size]) + 2.0 * largest(table[at.COUPLING, 1 : size + 1])


def _extend(space: Space, size: int) -> bool:
    """Grow to ``size`` vectors; return False if the space ran out first."""
    space.pose(NEWTON, Accuracy(forcing=0.0), size)
    while space.size < size:
        space.grow(size if space.matrix and not space.has_python_preconditioner else space.size + 1)
        if space.table[at.COUPLING, space.size] <= 1e-14 * _scale(space):
            return False
    return True


def _report(space: Space, tolerance: float) -> Probe:
    least, y = least_ritz_pair(space)
    first, first_curvature = space.basis[0].copy(), space.table.item(at.DIAGONAL, 0)
    direction = space.expand(y) if least < -tolerance else None
    return Probe(least, direction, first, first_curvature)


def short_search(space: Space, size: int, accuracy: float) -> Probe:
    """A few steps. Curvature within ``accuracy``·‖T‖ of zero is taken as rounding."""
    _extend(space, size)
    return _report(space, accuracy * _scale(space))


def search(space: Space, n: int, tolerance: float) -> Probe:
    """As many steps as Kuczyński and Woźniakowski's bound asks, to find curvature < -tolerance."""
    most = n if space.orthogonal else 4 * n  # without reorthogonalising, n may not be enough
    while _extend(space, min(most, max(8, space.size * 3 // 2))):
        spread = _scale(space) / tolerance if tolerance > 0.0 else math.inf
        needed = 1 + 0.5 * math.log(25 * n / MISS_PROBABILITY**2) * math.sqrt(spread)
        if space.size >= min(most, needed) or least_ritz_pair(space)[0] < -tolerance:
            break
    return _report(space, tolerance)
