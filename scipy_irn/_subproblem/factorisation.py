"""Preconditioning from a Hessian matrix: its Cholesky factors, or its diagonal."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph

from .._kernels.jit import Array
from .._metric.metric import Metric
from .._problem.differences import quietly
from .._problem.matrix import Matrix
from .._problem.point import Point, Product
from .budget import REORTHOGONALISE_UP_TO
from .face import Face
from .preconditioner import Inverse, Preconditioner

CHEAP = 15.0  # products; a factorisation that costs no more is always made
LONGEST = 1e10  # flops; LAPACK cannot be interrupted, and Ctrl-C must be felt
FADING = 0.5  # of the diagonal from point to point; it must not follow an entry down to 0


class Dense:
    def __init__(self, n: int) -> None:
        self.flops, self.bytes = n**3 / 3, 8 * n * n
        self.products = n / 30  # LAPACK runs about five times as fast as a product

    def fits(self, matrix: Matrix) -> bool:
        return matrix.dense

    def factorise(self, matrix: Matrix, diagonal: Array, face: Face) -> Product | None:
        n = diagonal.size
        work = matrix.stored.copy() if face.size == n else matrix.stored * face.free
        if face.size < n:
            work *= face.free[:, None]
        work.flat[:: n + 1] = diagonal
        factor, failed = lapack.dpotrf(work.T, lower=1, clean=0, overwrite_a=1)
        return None if failed else lambda v: lapack.dpotrs(factor, v, lower=1)[0]


class Banded:
    """A sparsity pattern, reordered by reverse Cuthill-McKee to narrow its band."""

    def __init__(self, matrix: Matrix) -> None:
        stored, n = matrix.stored, matrix.stored.shape[0]
        self._pattern = matrix.arrays[1:]
        self._order = csgraph.reverse_cuthill_mckee(stored, symmetric_mode=True).astype(np.intp)
        self._rank = np.argsort(self._order)
        rows = np.repeat(np.arange(n), np.diff(stored.indptr))
        depth = self._rank[rows] - self._rank[stored.indices]
        self._below = np.flatnonzero(depth > 0)
        self._rows, self._columns = rows[self._below], stored.indices[self._below]
        self._width = int(depth.max(initial=0)) + 1
        self._slots = self._rank[self._columns] * self._width + depth[self._below]
        self.flops, self.bytes = float(n) * self._width**2, 8 * n * self._width
        # One Krylov step also makes about twenty passes over a vector.
        self.products = (self.flops / 4 + 8 * n * self._width) / (2 * stored.nnz + 20 * n)

    def fits(self, matrix: Matrix) -> bool:
        return all(map(np.array_equal, self._pattern, matrix.arrays[1:]))

    def factorise(self, matrix: Matrix, diagonal: Array, face: Face) -> Product | None:
        entries = matrix.arrays[0][self._below]
        if face.size < diagonal.size:
            entries *= face.free[self._rows] * face.free[self._columns]
        band = np.zeros((diagonal.size, self._width))
        band.reshape(-1)[self._slots] = entries
        band[:, 0] = diagonal[self._order]
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed:
            return None
        return lambda v: lapack.dpbtrs(factor, v[self._order], lower=1)[0][self._rank]


class FromMatrix:
    """Factorise once that is cheaper than the Krylov solves have been; until then, scale.

    An indefinite matrix has no factor. A small one is then solved in the 2-norm, scaled by the
    variables' widths if those are known. That takes fewer iterations than the norm of a shifted
    factor or of the diagonal.
    """

    def __init__(
        self,
        otherwise: Preconditioner,
        last_solve: Callable[[], int],
        max_memory: float,
        metric: Metric,
    ) -> None:
        self._otherwise, self._last_solve, self._max_memory = otherwise, last_solve, max_memory
        self._metric = metric
        self._form: Dense | Banded | None = None
        self._longest_solve = CHEAP
        self._scale: Array | float = 0.0

    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse:
        if not isinstance(hessian, Matrix):
            return self._otherwise(point, hessian, face)
        n = point.x.size
        if self._form is None or not self._form.fits(hessian):
            self._form = Dense(n) if hessian.dense else Banded(hessian)
        form, diagonal = self._form, hessian.stored.diagonal()
        self._longest_solve = max(self._longest_solve, self._last_solve())
        affordable = form.flops <= LONGEST and form.bytes <= self._max_memory / 2
        with quietly():
            if affordable and form.products <= self._longest_solve:
                padded = diagonal if face.size == n else np.where(face.free > 0, diagonal, 1.0)
                if padded.min() > 0 and (solve := form.factorise(hessian, padded, face)):
                    return Inverse(face.free, solve=solve)
            if n <= REORTHOGONALISE_UP_TO and (widths := self._metric.widths) is not None:
                return Inverse(widths * widths)
            if n <= REORTHOGONALISE_UP_TO:
                return Inverse(face.free)
            scale = self._scale = np.fmax(np.abs(diagonal), FADING * self._scale)
            return Inverse(1.0 / np.where(scale > 1e-30 * scale.max(), scale, scale.max()))
