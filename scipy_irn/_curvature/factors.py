"""Cholesky factors by LAPACK, and what every way of inverting a Hessian matrix must offer."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph

from .._kernels import sparse as kernels
from .._kernels.jit import Array
from .._problem.metric import Product
from .matrix import Matrix

# Work is counted so that multiplying by one entry of the Hessian is 1.
DENSE_FLOP, BANDED_FLOP = 0.1, 0.125
BAND_PASSES = 4  # over the band, to zero, fill and factorise it


class Cost(NamedTuple):
    """The work to make a factor and to apply it once, and the memory that it takes."""

    making: float  # work
    applying: float  # work
    bytes: float  # at the peak


class Form(Protocol):
    """A way to invert the Hessians of one run."""

    def cost(self, matrix: Matrix) -> Cost:
        """What the inverse of this matrix would take, as far as is known."""

    def invert(self, matrix: Matrix, diagonal: Array, free: Array) -> Product | None:
        """Invert the matrix with this positive diagonal, and with the held variables uncoupled.

        Return None if that is not positive definite.
        """


class Dense:
    """Inverts a Hessian by a dense Cholesky factor."""

    def cost(self, matrix: Matrix) -> Cost:
        n = matrix.n
        return Cost(DENSE_FLOP * n**3 / 3, n * n, 8 * n * n)

    def invert(self, matrix: Matrix, diagonal: Array, free: Array) -> Product | None:
        work = matrix.stored.copy()
        if not free.all():
            work *= free
            work *= free[:, None]
        work.flat[:: matrix.n + 1] = diagonal
        factor, failed = lapack.dpotrf(work.T, lower=1, clean=0, overwrite_a=1)
        return None if failed else lambda v: lapack.dpotrs(factor, v, lower=1)[0]


class Banded:
    """Inverts a sparse Hessian by a banded Cholesky factor.

    Reverse Cuthill-McKee narrows the band. Its order is kept while the band gets no wider.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._reorder(matrix)

    def cost(self, matrix: Matrix) -> Cost:
        if kernels.bandwidth(*matrix.arrays[1:], self._rank) > self.width:
            self._reorder(matrix)
        entries = float(matrix.n * self.width)
        return Cost((BANDED_FLOP * self.width + BAND_PASSES) * entries, 2 * entries, 8 * entries)

    def invert(self, matrix: Matrix, diagonal: Array, free: Array) -> Product | None:
        order, rank, band = self._order, self._rank, np.zeros((matrix.n, self.width))
        kernels.fill_band(*matrix.arrays, rank, free, band)
        band[:, 0] = diagonal[order]
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed else lambda v: lapack.dpbtrs(factor, v[order], lower=1)[0][rank]

    def _reorder(self, matrix: Matrix) -> None:
        self._order = csgraph.reverse_cuthill_mckee(matrix.stored, True).astype(np.intp)
        self._rank = np.argsort(self._order)
        self.width = kernels.bandwidth(*matrix.arrays[1:], self._rank)
