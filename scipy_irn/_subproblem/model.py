"""The quadratic model at the run's point."""

import math

from .._kernels import layout as at
from .._kernels.jit import Array
from .._kernels.records import python, record
from .._kernels.vectors import norm, sensitivity
from .._metric.inverse import Product
from .._metric.matrix import Matrix
from .._problem.differences import quietly
from .._problem.hessians import GivenProduct, Hessians
from .._problem.point import Point
from .._problem.problem import Problem
from .budget import Budget
from .face import Face
from .from_matrix import FromMatrix
from .preconditioner import FromMetric, Preconditioner, Preconditioning, euclidean
from .solves import Solves
from .space import Space

FORETOLD = 0.1  # of the new gradient


@record
class Model(Solves):
    """The quadratic model at the run's point, from which rules get their steps.

    It stays open for as long as x, g and the metric stand, so that no product is repeated.

    Whoever changes one of those must ``close`` it first.
    """

    problem: Problem
    hessians: Hessians
    preconditioning: Preconditioning
    openings: int  # so far; a rule tells a new model by this
    has_matrix: bool  # so that its products need no call
    has_large_matrix: bool
    patience: float  # products, after which a solve should call ``improve``
    _is_open: bool
    _is_usual: bool  # whether it has the steps' own Hessian and preconditioner
    _is_wired: bool  # whether the space already points to `hessp` and to the metric's arrays

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self.budget = problem, hessians, budget
        self.metric, self.point, self.preconditioning = (
            problem.metric,
            problem.here,
            Preconditioning(),
        )
        self.space, self.face = Space(budget, problem.functions), Face()
        self._chosen: Preconditioner | None = None

    def trusted_share(self, step: Array) -> float:
        """How much of a step to try. Curvature from differences may be all noise."""
        return 1.0 if self.hessians.gives_steps else self.metric.allowed(step, self.point.x)

    def close(self) -> None:
        """Let the metric learn the curvature that the solves saw."""
        if self._is_open:
            self._is_open, space = False, self.space
            self.metric.learn(space.samples[: int(space.state[at.SAMPLES])])

    def arrive(self, point: Point, length: float) -> None:
        """Move to an accepted point, which is this far off in the 2-norm."""
        problem = self.problem
        metric, fall = problem.metric, problem.here.f - point.f
        problem.go_to(point)
        metric.note_step(metric.length(problem.move[0]) if metric.has_widths else length)
        self.close()
        problem.precision.arrive(point.f)
        if self.hessians.follows_moves:
            self.hessians.arrive()
        if problem.precision.shows_curvature(fall, problem.move):
            metric.learn_move(problem.move)

    def sharpen(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        sharpened = self.problem.sharpen(point)
        if sharpened:
            self.close()
        return sharpened

    def open(self, chosen: Preconditioner | None = None) -> None:
        """Open it on this point's Hessian, with this preconditioner or else the run's own."""
        chosen = chosen or self.preconditioning.current
        is_current = self.space.matrix in (None, self.point.hessian)
        if not (self._is_open and self._chosen is chosen and is_current):
            self._open_on(self.hessians.at(self.point), chosen)

    def open_measured(self) -> None:
        """The same, but never on an approximate Hessian."""
        if not self.hessians.is_approximate:
            return self.open()
        self._open_on(self.hessians.measured(self.point), self.preconditioning.current)
        self._chosen, self._is_usual = None, False
        return None

    def open_thriftily(self, may_keep_matrix: bool) -> None:
        """The same, with no Python if that can be helped, and on the last matrix if it will do."""
        if self._is_open and self._is_usual:
            return
        if self._is_wired and self.hessians.gives_steps and self.preconditioning.is_from_metric:
            self.close()
            self._find_face()
            newest = self.metric.prepare_inverse(self.face.free)
            self._note_opening(self.space.begin_again(self.point.g, self.face.free, newest))
            self._is_usual = 0.0 < self.pull < math.inf
            if self._is_usual:
                return
        self._open_in_python(may_keep_matrix)

    @python
    def _open_in_python(self, may_keep_matrix: bool) -> None:
        """A large sparse matrix is kept if it foretold the gradient here.

        What is then left to do comes from bounds or a short solve, and a new Hessian won't help.
        """
        matrix, point = self.space.matrix, self.point
        is_dear = may_keep_matrix and self.has_large_matrix and point.hessian is None
        if is_dear and matrix and not matrix.dense:
            if _miss(matrix, self.problem.move) < FORETOLD * point.g_length:
                return self._open_on(matrix, self.preconditioning.current)
        return self._open_on(self.hessians.at(point), self.preconditioning.current)

    @python
    def improve(self) -> None:
        """Start again with a new factor, if the old one has stopped paying."""
        chosen, matrix = self.preconditioning.current, self.space.matrix
        assert isinstance(chosen, FromMatrix)
        assert matrix is not None
        if chosen.improve(matrix, self.face):
            self._open_on(matrix, chosen)
        self.patience = chosen.patience

    def hand_over_space(self) -> Space:
        """Close, and leave the memory to a probe."""
        self.close()
        self._is_wired = False
        return self.space.hand_over()

    def _open_on(self, hessian: Product, chosen: Preconditioner) -> None:
        self.close()
        if self.openings == 0:
            self.face.make_room(self.problem)
        self._find_face()
        point, face, used = self.point, self.face, chosen
        pull = self.space.begin(hessian, chosen(point, hessian, face), point.g, face.free)
        if not 0.0 < pull < math.inf and chosen is not euclidean:  # M is not positive definite
            used = euclidean
            pull = self.space.begin(hessian, euclidean(point, hessian, face), point.g, face.free)
        self._note_opening(pull)
        self._chosen, self._is_usual = chosen, chosen is self.preconditioning.current
        self._is_wired = isinstance(hessian, GivenProduct) and isinstance(used, FromMetric)
        self.has_matrix = isinstance(hessian, Matrix)
        self.has_large_matrix = isinstance(hessian, Matrix) and hessian.is_large
        self.patience = chosen.patience if isinstance(chosen, FromMatrix) else math.inf

    def _find_face(self) -> None:
        face = self.face
        face.find(self.problem, self.point, False)
        if face.landing_descent > 0.0 and sensitivity(self.point.g, face.free) == 0.0:
            face.find(self.problem, self.point, True)

    def _note_opening(self, pull: float) -> None:
        self.pull, self._longest, self._is_open = pull, 0.0, True
        self.openings += 1


def _miss(matrix: Matrix, move: Array) -> float:
    """The part of the gradient's change that the matrix does not account for."""
    with quietly():
        return norm(move[1] - matrix(move[0]))
