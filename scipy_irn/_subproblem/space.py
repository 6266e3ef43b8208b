"""The Krylov space: one set of arrays, reused from point to point and grown on demand."""

import numpy as np

from .._kernels import krylov, lanczos
from .._kernels import layout as at
from .._kernels.jit import Array
from .._kernels.vectors import add_multiple, combine
from .._metric.inverse import Inverse, Product
from .._metric.matrix import Matrix
from .._problem.differences import quietly
from .._problem.endings import BadPreconditioner, BadProduct
from .._problem.functions import Functions
from .budget import LEAST_BASIS, Budget, basis_within

FIRST_ROWS = 32  # of the basis, at most
SWEEP_WORK = 5e7  # between returns to Python, where Ctrl-C and maxtime are felt


class Space:
    """Lanczos on one Hessian from one start, until ``begin`` is called again."""

    def __init__(self, n: int, budget: Budget, functions: Functions) -> None:
        self._budget, self._functions = budget, functions
        self._most_rows = budget.basis
        rows = budget.basis if budget.reorthogonalise else _first_rows(budget.basis)
        self.basis = np.empty((rows, n))
        self.vectors = np.empty((at.DUAL + (rows if budget.reorthogonalise else 3), n))
        self.table = np.zeros((at.TABLE_ROWS, max(rows, 64)))
        self.samples = np.empty((budget.samples, 2, n))
        self.state = np.zeros(at.STATE_SLOTS)
        self.size = 0
        self.products = 0  # over the whole run
        self.orthogonal = budget.reorthogonalise
        self._pairs = Inverse(self.state)[1:4]
        self._enlarge()

    def begin(self, hessian: Product, inverse: Inverse, start: Array, free: Array) -> float:
        """Start afresh. Return the M⁻¹-norm of the start's free part, 0 if it has none."""
        self._inverse, self._start = inverse, (start, free)
        self._hessian, self._solve, self._pairs = hessian, inverse.solve, inverse[1:4]
        self._arrays = (*self._own, *self._pairs)
        self.size = 0
        pull = krylov.begin(start, free, inverse.diagonal, *self._arrays, 0)
        if self._solve is not None and pull > 0.0:
            self._precondition(self._solve, 0)
            pull *= self.table.item(at.COUPLING, 0)
            self.table[at.COUPLING, 0] = pull
        return pull

    @property
    def matrix(self) -> Matrix | None:
        return self._hessian if isinstance(self._hessian, Matrix) else None

    def release(self, size: float) -> None:
        """Let go of the solve and its preconditioner, and leave this many bytes to a new one."""
        self._inverse, self._solve, self.size = Inverse(self.vectors[at.FREE]), None, 0
        if not self.orthogonal:
            n = self.basis.shape[1]
            self._most_rows = basis_within(LEAST_BASIS + (self._budget.spare - size) / (8 * n))
            self._most_rows = min(self._most_rows, self._budget.basis)
            if len(self.basis) > self._most_rows:
                self.basis = np.empty((_first_rows(self._most_rows), n))
            self._enlarge()

    def grow(self, limit: float) -> int:
        """Add a vector (or, compiled, up to ``limit``), and report on the request in ``state``."""
        k = self.size
        if k >= self._room:
            self._enlarge()
        if self._functions.timed:
            self._functions.check_time()
        hessian, size = self._hessian, k + 1
        if self._solve is not None:
            krylov.absorb(hessian(self.latest(k)), *self._own, k)
            report = at.NOT_FINITE
            if abs(self.table.item(at.DIAGONAL, k)) < np.inf:
                self._precondition(self._solve, size)
                report = krylov.judge(self.table, self.state, size, size)
        elif type(hessian) is Matrix:
            work = hessian.arrays[0].size + (20 + 4 * len(self._pairs[0])) * self.basis.shape[1]
            stop = int(min(limit, self._room, k + SWEEP_WORK / (work + 100 * self._room)))
            product = np.empty(self.basis.shape[1])
            entries, columns, starts = hessian.arrays
            report, size = krylov.sweep(entries, columns, starts, product, *self._arrays, k, stop)
        else:
            report = krylov.step(hessian(self.latest(k)), *self._arrays, k)
        self.products += size - k
        self.size = size
        if report == at.NOT_FINITE:
            raise BadProduct
        return report

    def multiply(self, v: Array) -> Array:
        """H v, counted, for a vector outside the recurrence."""
        self._functions.check_time()
        self.products += 1
        return self._hessian(v)

    def latest(self, k: int) -> Array:
        return self.basis[k] if k < len(self.basis) else self.basis[-1]

    def expand(self, y: Array) -> Array:
        """Q y. If the basis has outgrown its budget, the recurrence is replayed."""
        out = np.zeros(self.basis.shape[1])
        if self.size < len(self.basis) or y.size < len(self.basis):
            combine(self.basis, y, out)
            return out
        y, state, size = y.copy(), self.state.copy(), self.size
        self.begin(self._hessian, self._inverse, *self._start)
        self.state[:3] = 0.0, np.inf, 0.0  # a Newton request costs nothing to judge
        for k in range(size):
            if k < y.size:
                add_multiple(out, y.item(k), self.latest(k))
            self.grow(k + 1)
        self.state[:] = state
        return out

    def take_samples(self) -> Array:
        """The pairs (p, H p) that this solve has gathered."""
        taken = int(self.state[at.SAMPLES])
        self.state[at.SAMPLES] = 0.0
        return self.samples[:taken]

    def _precondition(self, solve: Product, k: int) -> None:
        dual = self.vectors[at.DUAL :]
        solved = solve(dual[k % len(dual)])
        with quietly():
            np.multiply(solved, self.vectors[at.FREE], out=self.latest(k))
        if not lanczos.normalise(self.basis, dual, self.table, k):
            raise BadPreconditioner

    def _enlarge(self) -> None:
        if self.size + 1 >= self.table.shape[1]:
            self.table = np.hstack([self.table, np.zeros_like(self.table)])
        if self.size + 1 >= len(self.basis) and 4 * len(self.basis) <= self._most_rows:
            old, self.basis = self.basis, np.empty((4 * len(self.basis), self.basis.shape[1]))
            self.basis[: len(old)] = old
        self._own = self.basis, self.vectors, self.table, self.samples, self.state
        self._arrays = (*self._own, *self._pairs)
        self._room = self.table.shape[1] - 1  # vectors, until the next enlargement
        if 4 * len(self.basis) <= self._most_rows:
            self._room = min(self._room, len(self.basis) - 1)


def _first_rows(most: int) -> int:
    while most > FIRST_ROWS:
        most //= 4
    return most
