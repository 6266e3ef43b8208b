"""The Krylov space: one set of arrays, reused from point to point and grown on demand."""

import math

import numpy as np

from ..._curvature.budget import LEAST_BASIS, Budget, basis_within
from ..._curvature.matrix import Matrix
from ..._curvature.step import Accuracy, Request
from ..._kernels.jit import Array
from ..._problem.endings import BadPreconditioner, BadProduct
from ..._problem.metric import Product
from ..._problem.returns import quietly
from ..curvature.sources import GivenProduct
from ..kernels import krylov, lanczos
from ..kernels import layout as at
from ..kernels.pairs import apply_inverse
from ..kernels.vectors import add_multiple, combine, dot, largest
from ..problem.functions import Functions
from ..problem.metric import Inverse

FIRST_ROWS = 32  # of the basis, at most
FIRST_COLUMNS = 64  # of the table, at least
SWEEP_WORK = 5e7  # between returns to Python, where Ctrl-C and maxtime are felt
_NO_ROWS = np.empty((0, 0))


class Space:
    """Lanczos on one Hessian from one start. It takes no memory until it is first begun."""

    basis: Array
    vectors: Array
    table: Array
    samples: Array
    arrays: krylov.Space  # those four and ``state``, as kernels take them
    preconditioner: krylov.Preconditioner
    _room: int  # vectors, until the next enlargement

    def __init__(self, budget: Budget, functions: Functions) -> None:
        self._budget, self._functions, self._most_rows = budget, functions, budget.basis
        self.orthogonal, self._has_arrays = budget.reorthogonalise, False
        self.hessian: Product | None = None
        self.matrix: Matrix | None = None  # the same, if it is one
        self.state = np.zeros(at.STATE_SLOTS)

    @property
    def size(self) -> int:
        return int(self.state.item(at.SIZE))

    @property
    def has_python_preconditioner(self) -> bool:
        return self._inverse.solve is not None

    def begin(self, hessian: Product, inverse: Inverse, start: Array, free: Array) -> float:
        """Start afresh. Return the M⁻¹-norm of the start's free part, 0 if it has none."""
        if not self._has_arrays:
            self._allocate(start.size)
        self._inverse, self._start, self.hessian = inverse, (start, free), hessian
        self.matrix = hessian if isinstance(hessian, Matrix) else None
        self._multiply = hessian.borrowed if isinstance(hessian, GivenProduct) else hessian
        self.preconditioner, solve = inverse[:3], inverse.solve
        g_norm = krylov.begin(start, free, self.arrays, self.preconditioner, inverse.newest)
        if solve is not None and g_norm > 0.0:
            self._precondition(solve, 0)
            g_norm *= self.table.item(at.COUPLING, 0)
            self.table[at.COUPLING, 0] = g_norm
        return g_norm

    def hand_over(self) -> "Space":
        """Give up the arrays, and return another space that may take their memory."""
        other = Space(self._budget, self._functions)
        other._most_rows = self._most_rows
        if self._has_arrays:
            self.basis = self.vectors = self.samples = _NO_ROWS
            del self.arrays
            self._has_arrays, self.state[at.SIZE] = False, 0
        return other

    def release(self, size: float, n: int) -> None:
        """Let go of the solve and its preconditioner, and leave this many bytes to a new one."""
        self._inverse, self.state[at.SIZE] = Inverse(_NO_ROWS), 0
        if not self.orthogonal:
            self._most_rows = basis_within(LEAST_BASIS + (self._budget.spare - size) / (8 * n))
            self._most_rows = min(self._most_rows, self._budget.basis)
            if self._has_arrays:
                if len(self.basis) > self._most_rows:
                    self.basis = np.empty((_first_rows(self._most_rows), n))
                self._enlarge()

    def pose(self, request: Request, accuracy: Accuracy, limit: float) -> None:
        """Say what the steps that follow are to solve, and in how many vectors at most."""
        krylov.pose(self.state, (*request, *accuracy[:-1], limit))

    def solve(self) -> int:
        """Add vectors until the posed request has an answer, and return the report."""
        while (report := self.grow(math.inf)) == at.GO_ON:
            pass
        return report

    def grow(self, most: float) -> int:
        """Add vectors, up to ``most``, for as long as there is no report and there is room."""
        first = k = self.size
        if k >= self._room:
            self._enlarge()
        functions = self._functions
        arrays = self.arrays
        inverse = self.preconditioner
        basis = self.basis
        stop, report, solve = min(most, self._room), at.GO_ON, self._inverse.solve
        try:
            while report == at.GO_ON and k < stop:
                if functions.timed:
                    functions.check_time()
                if solve is not None:
                    report, k = self._step_in_halves(solve, k), k + 1
                elif self.matrix is not None:
                    report, k = self._sweep(self.matrix, k, stop), self.size
                else:
                    product = self._multiply(basis[min(k, len(basis) - 1)])
                    report, k = krylov.step(product, arrays, inverse), k + 1
        finally:
            functions.products += k - first
        if report == at.NOT_FINITE:
            raise BadProduct
        return report

    def _step_in_halves(self, solve: Product, k: int) -> int:
        """With a preconditioner that runs in Python."""
        if not krylov.absorb(self._multiply(self.latest(k)), self.arrays):
            return at.NOT_FINITE
        self._precondition(solve, k + 1)
        return krylov.judge(self.arrays, k + 1)

    def _sweep(self, matrix: Matrix, k: int, stop: float) -> int:
        work = matrix.arrays[0].size + (20 + 4 * len(self._inverse.pairs)) * matrix.n
        stop = min(stop, k + SWEEP_WORK / (work + 100 * self._room))
        return krylov.sweep(matrix.arrays, self.arrays, self.preconditioner, int(stop))

    def solution(self) -> Array:
        """The step of the latest report."""
        if self.state.item(at.REPORT) == at.BY_CG:
            return self.vectors[at.ITERATE].copy()
        return self.expand(self.table[at.SOLUTION, : int(self.state.item(at.DIMENSION))])

    def multiply(self, v: Array) -> Array:
        """H v, counted, for a vector outside the recurrence."""
        assert self.hessian is not None
        self._functions.check_time()
        self._functions.products += 1
        return self.hessian(v)

    def dual_norm(self, v: Array) -> float:
        """The M⁻¹-norm of v's free part, as ``begin`` gives that of its start."""
        free, solve = self.vectors[at.FREE], self._inverse.solve
        size = largest(v := v * free)
        if size == 0.0:
            return 0.0
        with quietly():
            v /= size
        if solve is None:
            solved, scaling = np.empty(v.size), self.vectors[at.SCALING]
            apply_inverse(
                *self.preconditioner[1:], int(self.state.item(at.NEWEST)), scaling, v, solved
            )
        else:
            solved = solve(v)
        return size * math.sqrt(max(0.0, dot(v, solved)))

    def latest(self, k: int) -> Array:
        return self.basis[min(k, len(self.basis) - 1)]

    def expand(self, y: Array) -> Array:
        """Q y. If the basis has outgrown its budget, the recurrence is replayed."""
        if min(self.size, y.size) < len(self.basis):
            return combine(self.basis, y)
        y, state, size, out = y.copy(), self.state.copy(), self.size, np.zeros(self.basis.shape[1])
        assert self.hessian is not None
        self.begin(self.hessian, self._inverse._replace(newest=int(state[at.NEWEST])), *self._start)
        self.state[:3] = 0.0, np.inf, 0.0  # a Newton request costs nothing to judge
        for k in range(size):
            if k < y.size:
                add_multiple(out, y.item(k), self.latest(k))
            self.grow(k + 1)
        self.state[:] = state
        return out

    def _precondition(self, solve: Product, k: int) -> None:
        dual = self.vectors[at.DUAL :]
        solved = solve(dual[k % len(dual)])
        with quietly():
            np.multiply(solved, self.vectors[at.FREE], out=self.latest(k))
        if not lanczos.normalise(self.basis, dual, self.table, k):
            raise BadPreconditioner

    def _allocate(self, n: int) -> None:
        rows = self._most_rows if self.orthogonal else _first_rows(self._most_rows)
        self.basis = np.empty((rows, n))
        self.vectors = np.empty((at.DUAL + (rows if self.orthogonal else 3), n))
        self.samples = np.empty((self._budget.samples, 2, n))
        self.table = np.zeros((at.TABLE_ROWS, max(rows, FIRST_COLUMNS)))
        self._has_arrays = True
        self._enlarge()

    def _enlarge(self) -> None:
        if self.size + 1 >= self.table.shape[1]:
            self.table = np.hstack([self.table, np.zeros_like(self.table)])
        if self.size + 1 >= len(self.basis) and 4 * len(self.basis) <= self._most_rows:
            old, self.basis = self.basis, np.empty((4 * len(self.basis), self.basis.shape[1]))
            self.basis[: len(old)] = old
        self.arrays = self.basis, self.vectors, self.table, self.samples, self.state
        self._room = self.table.shape[1] - 1
        if 4 * len(self.basis) <= self._most_rows:
            self._room = min(self._room, len(self.basis) - 1)


def _first_rows(most: int) -> int:
    while most > FIRST_ROWS:
        most //= 4
    return most
