"""All that a run knows of f's curvature: its Hessians, its metric and its preconditioners."""

import math
from functools import cached_property

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, norm, sensitivity, split_face
from .._problem.metric import Product
from .._problem.noise_estimator import NoiseEstimator
from .._problem.point import Point
from .._problem.precision import FADING, LEVEL
from .._problem.problem import Problem
from .._problem.returns import quietly
from .budget import Budget
from .from_matrix import FromMatrix
from .hessians import Hessians
from .lanczos import Lanczos, Workspace, identity
from .model import Model
from .preconditioner import Preconditioner, euclidean

FORETOLD = 0.1  # of the new gradient, which a kept matrix must have predicted to within this
FADING_STEP = 0.7  # of the length of the steps that worked, from each to the next
RESOLVED = 1e3  # times the error in f, for a decrease to shape a curve


class Curvature:
    """Opens the model at the run's point, and learns from it and from each move.

    A model stays open for as long as its point stands, so that no product is repeated. The metric
    may be its preconditioner, so whoever changes the metric must ``close`` the model first.
    """

    preconditioner: Preconditioner = staticmethod(euclidean)  # of the steps
    fallback: Preconditioner = staticmethod(euclidean)  # takes over at a stall
    automatic: Preconditioner | None = None  # the one that needs the variables' scales
    is_unscaled = False  # whether every step must lie in the span of the gradients
    openings = 0  # so far; a rule tells a new model by this
    _model: Model | None = None  # the latest
    is_open = False
    _chosen: Preconditioner | None = None  # what it is open with, if on the steps' own Hessian

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self.budget = problem, hessians, budget

    @cached_property
    def estimator(self) -> NoiseEstimator:
        return NoiseEstimator(self.problem)

    @cached_property
    def work(self) -> Workspace:
        return Workspace(self.budget, self.problem.n)

    @cached_property
    def _everywhere(self) -> Array:
        return np.ones(self.problem.n)

    def model(self, chosen: Preconditioner | None = None, may_keep_matrix: bool = False) -> Model:
        """The model at the run's point, with this preconditioner or else the run's own.

        A large sparse matrix may be kept if it foretold the gradient here. What is then left to do
        comes from bounds or a short solve, and a new Hessian won't help.
        """
        chosen, last, here = chosen or self.preconditioner, self._model, self.problem.here
        matrix = last and last.matrix
        is_stale = matrix and matrix is not self.hessians.known(here)
        if last and self.is_open and last.point is here and self._chosen is chosen:
            if may_keep_matrix or not is_stale:
                return last
        if may_keep_matrix and matrix and matrix.is_large and not matrix.dense:
            if not self.hessians.known(here) and self._miss(matrix) < FORETOLD * here.g_norm:
                return self._open(matrix, chosen)
        del matrix, last
        return self._open(self.hessians.source.borrowed(here), chosen)

    def measured_model(self) -> Model:
        """The same, but never on an approximate Hessian."""
        if not self.hessians.source.is_approximate:
            return self.model()
        model = self._open(self.hessians.measured(self.problem.here), self.preconditioner)
        self._chosen = None
        return model

    @property
    def patience(self) -> float:
        """The products after which the open model's solve may have earned a new factor."""
        return self._chosen.patience if isinstance(self._chosen, FromMatrix) else math.inf

    def improved(self, model: Model) -> Model:
        """The open model; or one with a new factor, if the old one has stopped paying."""
        chosen = self._chosen
        assert isinstance(chosen, FromMatrix)
        assert model.matrix is not None
        is_better = chosen.improve(model.matrix, model.free, model.space)
        return self._open(model.matrix, chosen) if is_better else model

    def space_from(self, start: Array, chosen: Preconditioner) -> Lanczos | None:
        """f's own Hessian from another start than g. None if no variable is free."""
        self.close()
        here, last = self.problem.here, self._model.space if self._model else None
        hessian, free = self.hessians.measured(here), self.problem.free(here)
        solve, self._model = chosen(here, hessian, free, last), None
        space = self._begin(hessian, solve, start, free)
        return space if space.coupling[0] else None

    def close(self) -> None:
        """Let the metric learn the curvature that the solves saw."""
        if self.is_open and self._model:
            self.is_open = False
            self.problem.metric.learn(self.work.samples[: self._model.space.sampled])

    def arrive(self, there: Point) -> None:
        """Move the run to a point that has been accepted, and learn from that move."""
        problem, here = self.problem, self.problem.here
        metric, precision, gain = problem.metric, problem.precision, here.f - there.f
        move, mean = there.move, there.curvature
        problem.path.append(here)
        problem.here, problem.move, problem.steps = there, move, problem.steps + 1
        metric.proven, metric.ahead = max(there.length, FADING_STEP * metric.proven), None
        # What is known of f along the path.
        if here.f <= precision.start_value < there.f:
            problem.below = here
        if there.f < precision.lowest:
            precision.lowest, precision.lowest_error = there.f, there.error
        precision.gain = max(gain, 0.0)
        precision.recent = max(abs(there.f), FADING * precision.recent)
        precision.is_close &= not gain > LEVEL * abs(there.f)  # f may be gentler again
        # What is known of its curvature.
        if self.is_open:
            self.close()
        if self.hessians.source.follows_moves:
            self.hessians.source.arrive(move)
        sharpening = 1.0  # the curvature at the end of the step, over its mean
        if precision.noise.errors is not None:
            if not mean > precision.slope_noise(move[0]):
                return
        elif not problem.has_gradient:
            if not abs(gain) > precision.noise.value:
                return
        elif metric.is_dense and mean > 0.0 and gain > RESOLVED * here.error:
            sharpening = 6.0 * (gain + there.slope) / mean - 2.0  # that of the cubic
        metric.learn_move(there, sharpening, problem.box)

    def refine_differences(self) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.problem.is_forward:
            self.close()
        return self.problem.refine_differences()

    def _open(self, hessian: Product, chosen: Preconditioner) -> Model:
        self.close()
        problem, last = self.problem, self._model.space if self._model else None
        free, landing = self._face() if problem.bounded else (self._everywhere, None)
        solve, self._model = chosen(problem.here, hessian, free, last), None
        space = self._begin(hessian, solve, problem.here.g, free)
        self._model = Model(problem.here, space, free, landing, problem.metric)
        self._chosen, self.is_open, self.openings = chosen, True, self.openings + 1
        return self._model

    def _begin(self, hessian: Product, solve: Product, start: Array, free: Array) -> Lanczos:
        """In the 2-norm, if the preconditioner gives the start no length."""
        space = Lanczos(hessian, solve, start, free, self.work, self.problem.functions)
        if 0.0 < space.coupling[0] < math.inf or solve is identity:
            return space
        return self._begin(hessian, identity, start, free)

    def _face(self) -> tuple[Array, Array]:
        """Also hold each variable that its own Newton step takes to a bound.

        Left free, a variable just short of its bound would clip every step and jam the run. But
        some gradient must be left to solve for.
        """
        (x, _, g), box, metric = self.problem.here[:3], self.problem.box, self.problem.metric
        if metric.learned:
            free, landing = split_face(g, x, *box, metric.diagonal)
            if not (dot(g, landing) < 0.0 and sensitivity(g, free) == 0.0):
                return free, landing
        return split_face(g, x, *box, np.zeros(x.size))

    def _miss(self, matrix: Product) -> float:
        """The part of the gradient's last change that the matrix does not account for."""
        if (move := self.problem.move) is None:
            return math.inf
        with quietly():
            return norm(move[1] - matrix(move[0]))
