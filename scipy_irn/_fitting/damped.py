"""Levenberg and Marquardt's steps on a sparse Jacobian or an operator, by damped Krylov solves."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._curvature import kinds
from .._curvature.budget import share
from .._curvature.forms import Forms
from .._curvature.from_matrix import HORIZON
from .._curvature.gauss_newton import row_roots
from .._curvature.lanczos import Lanczos, Workspace
from .._curvature.ldl import DENSE_ROW
from .._curvature.matrix import Matrix
from .._curvature.model import Model
from .._curvature.pairs import Pairs
from .._curvature.preconditioner import by_diagonal
from .._curvature.step import NEWTON, Accuracy
from .._kernels.jit import Array
from .._kernels.vectors import dot, norm
from .._problem.columns import kept_rows
from .._problem.endings import Stall
from .._problem.matrices import diagonal_matrix, scaled
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.squares import Squares
from .._steps.rule import Iteration, Rule
from .._steps.search import SUFFICIENT
from .marquardt import GOOD, POOR, caution_after

# Dampings, as shares of JᵀJ's diagonal: at the start, and the least after a poor step.
FIRST, RAISED = 1e-6, 1e-8
LEAST, MOST = 1e-11, 1e20  # with less, errors would lead along directions that the data leave free
FAINTEST, FACTORED = 1e-17, 1e-13  # for the test for success; and the least for a factor
FACTOR, LEAP = 10.0, 1e3  # by which it changes; the second for a linear model, or after failures
LINEAR = 0.99  # a ratio of the actual decrease to the predicted one
FOR_STEPS, FOR_TESTS = 1e-2, 1e-6  # of the gradient: what a solve may leave
FIRST_PATIENCE = 20  # products on the diagonal alone, before a factor is thought of


class Damped(Rule):
    """Adds a multiple of its diagonal to JᵀJ, and adapts that to how well f is predicted.

    A radius in the preconditioner's norm would not do. It shortens the whole step, where only
    the directions that the data hardly determine are at fault.
    """

    damping, _least, caution, _patience = FIRST, LEAST, 1.0, FIRST_PATIENCE
    _inverse: Product | None = None  # of the latest factor, while it serves

    def __init__(self, problem: Squares, max_memory: float) -> None:
        budget, n = share(max_memory, problem.x0.size, False), problem.x0.size
        self.problem, self._work = problem, Workspace(budget, n)
        self._forms, self._metric = Forms(budget.spare, None, False), Pairs(problem.x0, 1)
        self.arrive(problem.here)

    def arrive(self, there: Point) -> None:
        problem, self._weights = self.problem, None
        problem.here, problem.sample = there, problem.linearised or problem.sample
        if problem.functions.loss:
            self._weights = row_roots(problem.sample, self.caution) ** 2
        self.scales, matrix = problem.norms, problem.slopes.matrix
        self._free = 1.0 * (self.scales > 0.0) * (~problem.held if problem.bounded else 1.0)
        if self._weights is not None and not isinstance(matrix, LinearOperator):
            self.scales = np.sqrt(self._weights @ (matrix * matrix))
        self._square: Matrix | None = None
        self._step, self.predicted = self._solve(FOR_STEPS)

    def newton_step(self) -> Array:
        return self._step

    def restart(self) -> None:
        self.damping = FIRST

    def advance(self, point: Point) -> Iteration:
        if (found := self._search(point.error, FOR_STEPS)) is None:
            raise Stall
        return found

    def explore(self, tolerance: float) -> Iteration | None:
        """A step with next to no damping, if any gains over the tolerance. f itself decides."""
        self.damping = FAINTEST
        self._step, self.predicted = self._solve(FOR_TESTS)
        found = self._search(tolerance, FOR_TESTS, tolerance)
        self._least = min(self._least, self.damping) if found else self._least
        return found

    def _search(self, least: float, forcing: float, needed: float = 0.0) -> Iteration | None:
        """Raise the damping until a step gains what is needed, or predicts less than the least."""
        problem, here, factor = self.problem, self.problem.here, FACTOR
        while self.predicted > least and self.damping < MOST:
            trial = problem.functions.sample(problem.box.clip(here.x + self._step))
            ratio = (gain := here.f - trial.f) / self.predicted
            is_short = factor > FACTOR or self.damping > FIRST or ratio < POOR
            there = problem.differentiate(trial) if ratio > SUFFICIENT and gain > needed else None
            self.caution = caution_after(self.caution, ratio)
            if not there or ratio < POOR:
                self.damping = max(0.0 if needed else RAISED, factor * self.damping)
            elif ratio > GOOD:
                lower = self.damping / (LEAP if ratio > LINEAR else FACTOR)
                self.damping = max(min(self._least, self.damping), lower)
            if there:
                return Iteration(there, True, kinds.SHIFTED, norm(there.x - here.x), gain, is_short)
            problem.linearise()
            factor, (self._step, self.predicted) = min(LEAP, FACTOR * factor), self._solve(forcing)
        return None

    def _solve(self, forcing: float) -> tuple[Array, float]:
        """The step and its decrease. A factor is made once the solves cost more than it would."""
        problem, here, jacobian = self.problem, self.problem.here, self.problem.slopes.matrix
        squares = np.where(self._free > 0.0, self.scales**2, 1.0)
        shifts, transposed = self.damping * squares, jacobian.T

        def product(v: Array) -> Array:
            image = jacobian @ v if self._weights is None else self._weights * (jacobian @ v)
            return transposed @ image + shifts * v

        is_new = False
        while True:
            inverse = self._inverse or by_diagonal(1.0 / (squares + shifts))
            space = Lanczos(product, inverse, here.g, self._free, self._work, problem.functions)
            if not 0.0 < space.coupling[0] < math.inf:
                return 0.0 * here.x, 0.0
            limit = math.inf if is_new or not sparse.issparse(jacobian) else self._patience
            model = Model(here, space, self._free, None, self._metric)
            step = model.attempt(NEWTON, Accuracy(forcing, limit=limit))
            step = step or model.before_negative_curvature()
            if limit == math.inf and space.size > here.x.size and self._reorthogonalise():
                continue
            if space.size < limit:
                break
            is_new = self._factorise(squares)
        if step is None:
            return 0.0 * here.x, 0.0
        s = step.s * self._free
        return s, step.decrease + 0.5 * dot(s, shifts * s)

    def _reorthogonalise(self) -> bool:
        """From now on, if there is room, since rounding has kept a solve from ending in n steps."""
        budget, n = self._work.budget, self.problem.x0.size
        if is_new := not budget.reorthogonalise and budget.basis >= 2 * (n + 3):
            self._work = Workspace(budget._replace(basis=n + 3, reorthogonalise=True), n)
        return is_new

    def _factorise(self, squares: Array) -> bool:
        """Return whether a factor was worth it. If not, the solves get more patience.

        A dense row would fill JᵀJ, and it costs the solve only one more product. So it is left out.
        """
        if self._square is None:
            rows = sparse.csr_array(self.problem.slopes.matrix)
            rows = kept_rows(rows, np.diff(rows.indptr) <= DENSE_ROW * math.sqrt(squares.size))
            if self._weights is not None:
                rows = scaled(rows, np.sqrt(self._weights), np.ones(squares.size))
            square = rows.T.tocsr() @ rows + diagonal_matrix(FACTORED * squares)
            self._square = Matrix(sparse.csr_array(square))
        worth = HORIZON * self._patience * self._square.step_work
        form, cost = self._forms.best(self._square, worth)
        if form is None or cost.making > worth:
            self._patience *= 2
            return False
        diagonal = self._square.stored.diagonal() + max(self.damping, 10.0 * FACTORED) * squares
        self._inverse = form.invert(self._square, diagonal, self._free)
        return True
