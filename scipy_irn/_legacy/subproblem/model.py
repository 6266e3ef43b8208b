"""The quadratic model at the run's point."""

import math
from functools import cached_property

from ..._curvature.budget import Budget
from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..._problem.returns import quietly
from ..curvature.hessians import Hessians
from ..curvature.preconditioner import FromMetric, Preconditioner, Preconditioning, euclidean
from ..curvature.sources import GivenProduct
from ..kernels import face, points
from ..kernels import layout as at
from ..kernels.state import FREE
from ..kernels.tuned import note_opening
from ..kernels.vectors import dot, norm
from ..problem.point import AnyPoint, Point
from ..problem.problem import Problem
from .from_matrix import FromMatrix
from .solves import Solves
from .space import Space

FORETOLD = 0.1  # of the new gradient


class Model(Solves):
    """The quadratic model at the run's point, from which rules get their steps.

    It stays open for as long as x, g and the metric stand, so that no product is repeated.

    Whoever changes one of those must ``close`` it first.
    """

    _chosen: Preconditioner | None = None  # what it is open with, if on the steps' own Hessian

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self.budget = problem, hessians, budget
        self.metric, self.point, self._state = problem.metric, problem.here, problem.state
        self.preconditioning = Preconditioning()

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        return Space(self.budget, self.problem.functions)

    @cached_property
    def free(self) -> Array:
        """1 for each variable that the open model's steps move, else 0."""
        free, self._state.face_size = self.problem.work[2][FREE], self.problem.n
        free[:] = 1.0
        return free

    @property
    def needs_no_python(self) -> bool:
        """Whether a kernel can move to an accepted point, and do all that ``arrive`` would."""
        return not (self.problem.precision.has_noisy_gradient or self.hessians.source.follows_moves)

    def trusted_share(self, step: Array) -> float:
        """How much of a step to try. Curvature from differences may be all noise."""
        return 1.0 if self.hessians.source.argument else self.metric.allowed(step, self.point.x)

    def close(self) -> None:
        """Let the metric learn the curvature that the solves saw."""
        if self._state.is_open:
            self._state.is_open, space = False, self.space
            self.metric.learn(space.samples[: int(space.state.item(at.SAMPLES))])

    def arrive(self, point: AnyPoint) -> None:
        """Move to the trial point, which has been accepted."""
        problem, move = self.problem, self.problem.move
        shows_curvature = points.arrive(problem.work, self.metric.arrays)
        self.close()
        if self.hessians.source.follows_moves:
            self.hessians.source.arrive(move)
        if problem.precision.has_noisy_gradient:
            shows_curvature = dot(*move) > problem.precision.slope_noise(move[0])
        if shows_curvature:
            self.metric.learn_move(move)

    def refine_differences(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        is_new = self.problem.refine_differences(point)
        if is_new:
            self.close()
        return is_new

    def open(self, chosen: Preconditioner | None = None) -> None:
        """Open it on this point's Hessian, with this preconditioner or else the run's own."""
        chosen = chosen or self.preconditioning.current
        is_current = self.space.matrix in (None, self.hessians.known(self.point))
        if not (self._state.is_open and self._chosen is chosen and is_current):
            self._open_on(self.hessians.source.at(self.point), chosen)

    def open_measured(self) -> None:
        """The same, but never on an approximate Hessian."""
        if not self.hessians.source.is_approximate:
            return self.open()
        self._open_on(self.hessians.measured(self.point), self.preconditioning.current)
        self._chosen = None
        return None

    def open_for_steps(self, may_keep_matrix: bool) -> None:
        """As ``open``, but a large sparse matrix is kept if it foretold the gradient here.

        What is then left to do comes from bounds or a short solve, and a new Hessian won't help.
        """
        chosen, matrix, point = self.preconditioning.current, self.space.matrix, self.point
        if self._state.is_open and self._chosen is chosen:
            return None
        is_dear = (
            may_keep_matrix and self._state.has_large_matrix and not self.hessians.known(point)
        )
        if is_dear and matrix and not matrix.dense:
            if _miss(matrix, self.problem.move) < FORETOLD * point.g_length:
                return self._open_on(matrix, chosen)
        return self._open_on(self.hessians.source.at(point), chosen)

    def improve(self) -> None:
        """Start again with a new factor, if the old one has stopped paying."""
        chosen, matrix = self.preconditioning.current, self.space.matrix
        assert isinstance(chosen, FromMatrix)
        assert matrix is not None
        if chosen.improve(matrix, self.free):
            self._open_on(matrix, chosen)
        self._state.solve_patience = chosen.patience

    def hand_over_space(self) -> Space:
        """Close, and leave the memory to a probe."""
        self.close()
        return self.space.hand_over()

    def _open_on(self, hessian: Product, chosen: Preconditioner) -> None:
        self.close()
        point, free, space, state, used = self.point, self.free, self.space, self._state, chosen
        if self.problem.bounded:
            face.find(self.problem.work, self.metric.arrays)
        g_norm = space.begin(hessian, chosen(point, hessian, free), point.g, free)
        if not 0.0 < g_norm < math.inf and chosen is not euclidean:  # M is not positive definite
            used = euclidean
            g_norm = space.begin(hessian, euclidean(point, hessian, free), point.g, free)
        note_opening(state, g_norm)
        self._chosen, state.has_given_curvature = chosen, self.hessians.source.argument is not None
        state.has_matrix = space.matrix is not None
        state.has_large_matrix = space.matrix is not None and space.matrix.is_large
        state.solve_patience = chosen.patience if isinstance(chosen, FromMatrix) else math.inf
        state.may_reopen = isinstance(hessian, GivenProduct) and isinstance(used, FromMetric)


def _miss(matrix: Matrix, move: Array) -> float:
    """The part of the gradient's change that the matrix does not account for."""
    with quietly():
        return norm(move[1] - matrix(move[0]))
