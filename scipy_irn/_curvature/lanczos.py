"""A Krylov space, grown by Lanczos's recurrence, with conjugate gradients running beside it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._kernels import cg, cubic
from .._kernels import lanczos as kernels
from .._kernels.jit import Array
from .._kernels.vectors import add_multiple, dot, largest, norm
from .._problem.endings import BadPreconditioner, BadProduct
from .._problem.functions import Functions
from .._problem.metric import Product
from .._problem.returns import quietly
from .budget import LEAST_BASIS, Budget
from .step import Request

EXHAUSTED = 1e-8  # of the product; a remainder this small is rounding


def identity(v: Array) -> Array:
    return v


class Workspace:
    """The long vectors of a Krylov space. One space at a time uses them, and then the next does.

    A small space keeps every dual vector, to reorthogonalise against. A large one keeps three.
    """

    factorisations = 0  # of T, over all the spaces

    def __init__(self, budget: Budget, n: int) -> None:
        self.budget, self.most_rows = budget, budget.basis
        self.whole = np.empty((2, budget.basis, n)) if budget.reorthogonalise else None
        self.basis: list[Array] = [] if self.whole is None else list(self.whole[0])
        self.duals: list[Array] = list(np.empty((3, n)) if self.whole is None else self.whole[1])
        self.cg, self.samples = np.empty((3, n)), np.empty((budget.samples, 2, n))

    def row(self, k: int) -> Array:
        """For vector k. Once the basis is full, its last row holds the latest vector."""
        if len(self.basis) <= k < self.most_rows:
            self.basis.append(np.empty(self.cg.shape[1]))
        return self.basis[min(k, len(self.basis) - 1)]

    def leave_room(self, size: float) -> None:
        """Shrink the basis, so that a factor of this many bytes fits beside it."""
        if self.whole is None:
            rows = LEAST_BASIS + (self.budget.spare - size) / self.cg[0].nbytes
            self.most_rows = max(2, min(int(rows), self.budget.basis))
            del self.basis[self.most_rows :]


class Solution(NamedTuple):
    """Of a request, over the leading vectors of a space."""

    shift: float
    length: float
    descent: float  # -g·s
    decrease: float  # of the quadratic model
    last: float  # the step's part along the last of those vectors
    y: Array | None  # all its parts, unless it is the iterate of CG


class Lanczos:
    """H Q = M Q T + β M q eᵀ, from one start. ``solve`` multiplies by M⁻¹.

    ``coupling[k]`` is T[k - 1, k]; the first is the M⁻¹-norm of the start's free part, and a 0
    marks the end of the space. ``progress`` is CG's after each vector before negative curvature.
    """

    size = sampled = 0
    asymmetry = 0.0  # of H between the first two vectors, relative to T

    def __init__(
        self,
        hessian: Product,
        solve: Product,
        start: Array,
        free: Array,
        work: Workspace,
        functions: Functions,
    ) -> None:
        self.hessian, self.solve, self._start, self._free = hessian, solve, start, free
        self.work, self._functions = work, functions
        self.diagonal: list[float] = []
        self.progress: list[cg.Progress] = []
        scale, self.latest = kernels.begin(start, free, work.duals[0]), work.row(0)
        length = kernels.normalise(solve(work.duals[0]), free, work.duals[0], self.latest)
        self.coupling = [scale * length]

    @property
    def is_definite(self) -> bool:
        return len(self.progress) == self.size

    def grow(self) -> None:
        """Add a vector, for one product."""
        work, functions, k, q = self.work, self._functions, self.size, self.latest
        if functions.is_timed:
            functions.check_time()
        product, duals, coupling = self.hessian(q), work.duals, self.coupling[k]
        functions.products += 1
        dual, following = duals[k % len(duals)], duals[(k + 1) % len(duals)]
        before, free = duals[(k - 1) % len(duals)] if k else dual, self._free
        curvature = kernels.orthogonalise(
            product, free, q, dual, before, coupling * (k > 0), following
        )
        if not math.isfinite(curvature):
            raise BadProduct
        if work.whole is not None:
            kernels.reorthogonalise(work.whole[0], work.whole[1], k + 1, following)
        if k == 1:
            size = abs(self.diagonal[0]) + abs(curvature) + coupling
            self.asymmetry = abs(dot(work.basis[0], product) - coupling) / size
        if len(self.progress) == k:
            self._advance_cg(product, curvature)
        self.latest = work.basis[k + 1] if k + 1 < len(work.basis) else work.row(k + 1)
        length = kernels.normalise(self.solve(following), self._free, following, self.latest)
        self.diagonal.append(curvature)
        self.coupling.append(length)
        self.size = k + 1
        if length == 0.0 and self.solve is not identity:
            if largest(following) > EXHAUSTED * largest(dual) * abs(curvature):
                raise BadPreconditioner

    def multiply(self, v: Array) -> Array:
        """H v, counted, for a vector outside the recurrence."""
        self._functions.check_time()
        self._functions.products += 1
        return self.hessian(v).copy()

    def _advance_cg(self, product: Array, curvature: float) -> None:
        """Also keep pairs (p, H p) in a ring, ever further apart, so that they span the solve."""
        work, k = self.work, self.size
        last = self.progress[-1] if k else cg.AT_START
        found = cg.advance(self.latest, product, curvature, self.coupling[k], last, work.cg)
        if found[0] > 0.0:
            self.progress.append(found)
            if k % (1 + k // len(work.samples)) == 0:
                work.samples[self.sampled % len(work.samples)] = work.cg[:2]
                self.sampled += 1

    def solution(self, request: Request, size: int, guess: float) -> Solution | None:
        """Over the first ``size`` vectors, from this guess of λ. None if T + λI is indefinite."""
        slope, radius, least_shift = request
        if slope == 0.0 == least_shift:
            if size == self.size == len(self.progress):
                _, stride, _, _, square, decrease = self.progress[-1]
                if (length := math.sqrt(square) if square >= 0.0 else math.nan) <= radius:
                    return Solution(0.0, length, 2.0 * decrease, decrease, stride, None)
            elif size > len(self.progress) and radius == math.inf:
                return None
        diagonal, coupling = np.array(self.diagonal[:size]), np.array(self.coupling[:size])
        y, pivots, scratch = np.empty((3, size))
        shift, count = cubic.solve(diagonal, coupling, *request, guess, y, pivots, scratch)
        self.work.factorisations += count
        if math.isnan(shift):
            return None
        length, descent = norm(y), -self.coupling[0] * y.item(0)
        return Solution(
            shift, length, descent, 0.5 * (descent + shift * length * length), y.item(-1), y
        )

    def largest_residual(self, solution: Solution) -> float:
        """The infinity norm of the residual, for a solution over all the vectors."""
        dual = self.work.duals[self.size % len(self.work.duals)]
        return largest(dual) * self.coupling[-1] * abs(solution.last)

    def expand(self, y: Array | None) -> Array:
        """Q y, or else CG's iterate. If the basis has outgrown its budget, it is made again."""
        basis = self.work.basis
        if y is None:
            return self.work.cg[2].copy()
        out = np.zeros(self._free.size)
        if y.size < len(basis) or self.size < len(basis):
            for weight, q in zip(y.tolist(), basis, strict=False):
                add_multiple(out, weight, q)
            return out
        again = Lanczos(
            self.hessian, self.solve, self._start, self._free, self.work, self._functions
        )
        for k in range(self.size):
            if k < y.size:
                add_multiple(out, y.item(k), again.latest)
            again.grow()
        return out

    @property
    def scale(self) -> float:
        """About ‖T‖."""
        return max(map(abs, self.diagonal)) + 2.0 * max(self.coupling[1:])

    def least_ritz_pair(self) -> tuple[float, Array]:
        """T's least eigenvalue and its eigenvector."""
        if self.size == 1 or (scale := self.scale) == 0.0:
            return self.diagonal[0], np.eye(1, self.size)[0]
        with quietly():
            entries = np.array(self.diagonal) / scale, np.array(self.coupling[1:-1]) / scale
        values, vectors = eigh_tridiagonal(*entries, select="i", select_range=(0, 0))
        return scale * values.item(0), np.asarray(vectors[:, 0], float)

    def least_direction(self) -> tuple[Array, float]:
        """The direction of least curvature in the space, and that curvature."""
        curvature, y = self.least_ritz_pair()
        return self.expand(y), curvature

    def dual_norm(self, v: Array) -> float:
        """The M⁻¹-norm of v's free part."""
        scale = kernels.begin(v, self._free, dual := np.empty(v.size))
        return scale * math.sqrt(max(0.0, dot(dual, self.solve(dual))))

    def release(self) -> None:
        """Let go of the preconditioner, whose memory a new one needs. That ends the space."""
        self.solve, self.size = identity, 0
