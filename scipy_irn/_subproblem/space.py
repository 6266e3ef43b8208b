"""The Krylov space: one set of arrays, reused from point to point and grown on demand."""

import math

import numpy as np

from .._kernels import krylov, lanczos
from .._kernels import layout as at
from .._kernels.jit import Array, Rows, Stack
from .._kernels.pairs import apply_inverse
from .._kernels.records import Record, python, record
from .._kernels.vectors import add_multiple, combine, dot, largest
from .._metric.inverse import Inverse, Product
from .._metric.matrix import Matrix
from .._problem.differences import quietly
from .._problem.endings import BadPreconditioner, BadProduct
from .._problem.functions import Functions
from .._problem.hessians import GivenProduct
from .budget import LEAST_BASIS, Budget, basis_within
from .step import Accuracy, Request

FIRST_ROWS = 32  # of the basis, at most
FIRST_COLUMNS = 64  # of the table, at least
SWEEP_WORK = 5e7  # between returns to Python, where Ctrl-C and maxtime are felt
_NO_ROWS = np.empty((0, 0))


@record
class Space(Record):
    """Lanczos on one Hessian from one start. It takes no memory until it is first begun."""

    _functions: Functions
    basis: Rows
    vectors: Rows
    table: Rows
    samples: Stack
    state: Array
    size: int
    orthogonal: bool
    _room: int  # vectors, until the next enlargement
    _image: Array  # of the latest vector, under H
    _is_fused: bool  # whether a step is one call for the product and one of a kernel
    _diagonal: Array  # these four are the preconditioner's
    _pairs: Stack
    _weights: Rows
    _newest: int

    def __init__(self, budget: Budget, functions: Functions) -> None:
        self._budget, self._functions, self._most_rows = budget, functions, budget.basis
        self.orthogonal, self._has_arrays = budget.reorthogonalise, False
        self._hessian: Product | None = None
        self.state = np.zeros(at.STATE_SLOTS)

    @property
    def matrix(self) -> Matrix | None:
        return self._hessian if isinstance(self._hessian, Matrix) else None

    def begin(self, hessian: Product, inverse: Inverse, start: Array, free: Array) -> float:
        """Start afresh. Return the M⁻¹-norm of the start's free part, 0 if it has none."""
        if not self._has_arrays:
            self._allocate(start.size)
        self._inverse, self._start, self._hessian = inverse, (start, free), hessian
        self._diagonal, self._pairs, self._weights, newest, solve = inverse
        self._is_fused = solve is None and not isinstance(hessian, Matrix)
        pull = self.begin_again(start, free, newest)
        if solve is not None and pull > 0.0:
            self._precondition(solve, 0)
            pull *= self.table.item(at.COUPLING, 0)
            self.table[at.COUPLING, 0] = pull
        return pull

    def begin_again(self, start: Array, free: Array, newest: int) -> float:
        """The same, with the Hessian and the arrays of the last ``begin``."""
        self.size, self._newest = 0, newest
        return krylov.begin(
            start, free, self._diagonal, self.basis, self.vectors, self.table, self.state,
            self._pairs, self._weights, newest,
        )  # fmt: skip

    def hand_over(self) -> "Space":
        """Give up the arrays, and return another space that may take their memory."""
        other = Space(self._budget, self._functions)
        other._most_rows = self._most_rows
        if self._has_arrays:
            self.basis = self.vectors = self.samples = self._image = _NO_ROWS
            self._has_arrays, self.size = False, 0
        return other

    def release(self, size: float, n: int) -> None:
        """Let go of the solve and its preconditioner, and leave this many bytes to a new one."""
        self._inverse, self.size = Inverse(_NO_ROWS), 0
        if not self.orthogonal:
            self._most_rows = basis_within(LEAST_BASIS + (self._budget.spare - size) / (8 * n))
            self._most_rows = min(self._most_rows, self._budget.basis)
            if self._has_arrays:
                if len(self.basis) > self._most_rows:
                    self.basis = np.empty((_first_rows(self._most_rows), n))
                self._enlarge()

    def pose(self, request: Request, accuracy: Accuracy, limit: float) -> None:
        """Say what the steps that follow are to solve, and in how many vectors at most."""
        state = self.state
        state[at.SLOPE], state[at.RADIUS], state[at.LEAST_SHIFT] = request
        state[at.FORCING], state[at.SHIFT_SHARE] = accuracy.forcing, accuracy.shift_share
        state[at.STEP_SHARE], state[at.ENOUGH] = accuracy.step_share, accuracy.enough
        state[at.PROGRESS], state[at.CEILING] = accuracy.progress, accuracy.ceiling
        state[at.LIMIT], state[at.DECREASE] = limit, np.inf

    def grow(self, limit: float) -> int:
        """Add a vector (or, with a matrix, up to ``limit``), and report on the posed request."""
        k, functions = self.size, self._functions
        if k >= self._room:
            self._enlarge()
        if functions.timed:
            functions.check_time()
        if self._is_fused:
            self._multiply(min(k, len(self.basis) - 1))
            self.size = k + 1
            report = krylov.step(
                self._image, self.basis, self.vectors, self.table, self.samples, self.state,
                self._pairs, self._weights, self._newest, k,
            )  # fmt: skip
        else:
            report = self._grow_otherwise(limit)
        functions.products += self.size - k
        if report == at.NOT_FINITE:
            raise BadProduct
        return report

    @python
    def _multiply(self, row: int) -> None:
        hessian = self._hessian
        if type(hessian) is GivenProduct:
            self._image[:] = hessian.borrowed(self.basis[row])
        elif hessian is not None:
            self._image = hessian(self.basis[row])

    @python
    def _grow_otherwise(self, limit: float) -> int:
        """With a stored matrix, or with a preconditioner that runs in Python."""
        k, hessian, solve = self.size, self._hessian, self._inverse.solve
        own = self.basis, self.vectors, self.table, self.samples, self.state
        assert hessian is not None
        if solve is not None:
            krylov.absorb(hessian(self.latest(k)), *own, k)
            report = at.NOT_FINITE
            if abs(self.table.item(at.DIAGONAL, k)) < np.inf:
                self._precondition(solve, k + 1)
                report = krylov.judge(self.table, self.state, k + 1, k + 1)
            self.size = k + 1
            return report
        assert isinstance(hessian, Matrix)
        work = hessian.arrays[0].size + (20 + 4 * len(self._pairs)) * hessian.n
        stop = int(min(limit, self._room, k + SWEEP_WORK / (work + 100 * self._room)))
        ring = self._pairs, self._weights, self._newest
        report, self.size = krylov.sweep(*hessian.arrays, self._image, *own, *ring, k, stop)
        return report

    def multiply(self, v: Array) -> Array:
        """H v, counted, for a vector outside the recurrence."""
        assert self._hessian is not None
        self._functions.check_time()
        self._functions.products += 1
        return self._hessian(v)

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
            apply_inverse(self._pairs, self._weights, self._newest, scaling, v, solved)
        else:
            solved = solve(v)
        return size * math.sqrt(max(0.0, dot(v, solved)))

    def latest(self, k: int) -> Array:
        return self.basis[min(k, len(self.basis) - 1)]

    def fill_solution(self, count: int, out: Array) -> None:
        """``out`` gets Q y, for the y of this many entries that the table holds."""
        if self._holds(count):
            combine(self.basis, self.table[at.SOLUTION, :count], out)
        else:
            self._replay_solution(count, out)

    @python
    def _replay_solution(self, count: int, out: Array) -> None:
        out[:] = self.expand(self.table[at.SOLUTION, :count])

    def expand(self, y: Array) -> Array:
        """Q y. If the basis has outgrown its budget, the recurrence is replayed."""
        out = np.zeros(self.basis.shape[1])
        if self._holds(y.size):
            combine(self.basis, y, out)
            return out
        y, state, size = y.copy(), self.state.copy(), self.size
        assert self._hessian is not None
        self.begin(self._hessian, self._inverse._replace(newest=self._newest), *self._start)
        self.state[:3] = 0.0, np.inf, 0.0  # a Newton request costs nothing to judge
        for k in range(size):
            if k < y.size:
                add_multiple(out, y.item(k), self.latest(k))
            self.grow(k + 1)
        self.state[:] = state
        return out

    def _holds(self, count: int) -> bool:
        return min(self.size, count) < len(self.basis)

    def _precondition(self, solve: Product, k: int) -> None:
        dual = self.vectors[at.DUAL :]
        solved = solve(dual[k % len(dual)])
        with quietly():
            np.multiply(solved, self.vectors[at.FREE], out=self.latest(k))
        if not lanczos.normalise(self.basis, dual, self.table, k):
            raise BadPreconditioner

    def _allocate(self, n: int) -> None:
        rows = self._most_rows if self.orthogonal else _first_rows(self._most_rows)
        self.basis, self._image = np.empty((rows, n)), np.empty(n)
        self.vectors = np.empty((at.DUAL + (rows if self.orthogonal else 3), n))
        self.samples = np.empty((self._budget.samples, 2, n))
        self.table = np.zeros((at.TABLE_ROWS, max(rows, FIRST_COLUMNS)))
        self._has_arrays = True
        self._enlarge()

    @python
    def _enlarge(self) -> None:
        if self.size + 1 >= self.table.shape[1]:
            self.table = np.hstack([self.table, np.zeros_like(self.table)])
        if self.size + 1 >= len(self.basis) and 4 * len(self.basis) <= self._most_rows:
            old, self.basis = self.basis, np.empty((4 * len(self.basis), self.basis.shape[1]))
            self.basis[: len(old)] = old
        self._room = self.table.shape[1] - 1
        if 4 * len(self.basis) <= self._most_rows:
            self._room = min(self._room, len(self.basis) - 1)


def _first_rows(most: int) -> int:
    while most > FIRST_ROWS:
        most //= 4
    return most
