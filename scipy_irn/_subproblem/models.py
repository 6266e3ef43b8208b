"""Makes the model at each point, and carries what was learned from one to the next."""

import math
from functools import cached_property

import numpy as np

from .._kernels import layout as at
from .._kernels.jit import Array
from .._kernels.records import Record, python, record
from .._kernels.vectors import norm
from .._metric.frame import Frame
from .._metric.inverse import Product
from .._metric.matrix import Matrix
from .._problem.calibration import Calibrator, calibrate_from
from .._problem.differences import quietly
from .._problem.hessians import Hessians
from .._problem.noise import seeded_vector
from .._problem.point import Point
from .._problem.problem import Problem
from .balance import are_unlike, balance, first_widths, rows_are_alike
from .budget import Budget
from .face import Face, find_face, whole_space
from .from_matrix import FromMatrix
from .model import Model
from .preconditioner import Preconditioner, Supplied, euclidean
from .space import Space

FORETOLD = 0.1  # of the new gradient


@record
class Models(Record):
    """One model is alive at a time, as they share one ``Space``."""

    problem: Problem
    is_supplied: bool  # whether the preconditioner is the caller's
    _has_hessian: bool
    _has_samples: bool

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self.budget = problem, hessians, budget
        self.metric, self._has_hessian = problem.metric, bool(hessians.name) or hessians.is_learned
        self._preconditioner: Preconditioner = euclidean
        self.fallback: Preconditioner = euclidean  # takes over at a stall
        self.automatic: Preconditioner | None = None  # the one that needs the variables' scales
        self._live: Model | None = None
        self._live_preconditioner: Preconditioner | None = None

    @property
    def preconditioner(self) -> Preconditioner:
        return self._preconditioner

    @preconditioner.setter
    def preconditioner(self, chosen: Preconditioner) -> None:
        self._preconditioner, self.is_supplied = chosen, isinstance(chosen, Supplied)

    @cached_property
    def _whole(self) -> Face:
        return whole_space(self.problem.n)

    @cached_property
    def space(self) -> Space:
        return Space(self.problem.n, self.budget, self.problem.functions)

    @property
    def work(self) -> tuple[int, int]:
        """Hessian products and tridiagonal factorisations, over the run so far."""
        return self.space.products, int(self.space.state[at.FACTORISATIONS])

    def trusted_share(self, point: Point, step: Array) -> float:
        """How much of a model's step to try. Curvature from differences may be all noise."""
        return 1.0 if self.hessians.name else self.metric.allowed(step, point.x)

    def face(self, point: Point, exact: bool = False) -> Face:
        """The free variables. Unless ``exact``, those about to reach a bound are held too."""
        if not self.problem.bounded:
            return self._whole
        known = self.metric.learned and not exact
        return find_face(point, self.problem.box, self.metric.diagonal * known)

    def sharpen(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        sharpened = self.problem.sharpen(point)
        if sharpened:
            self.discard()
        return sharpened

    def calibrate(self, point: Point) -> None:
        """Measure each variable's scale. With many, and a gradient, only if the units differ."""
        few, has_gradient = isinstance(self.metric, Frame), self.problem.has_gradient
        if has_gradient and not few and self.metric.widths is None:
            if not are_unlike(point.projected) or rows_are_alike(self.product(point), point.x.size):
                return
        if has_gradient and (matrix := self.hessians.matrix(point)) is not None:
            calibrate_from(self.problem, point, matrix.stored.diagonal())
        elif few or not has_gradient:
            Calibrator(self.problem).calibrate(point)
        else:
            self.balance(
                point,
                first_widths(point) if self.metric.widths is None else self.metric.widths.copy(),
            )

    def balance(self, point: Point, widths: Array) -> None:
        """Start the metric afresh from the Hessian's rows, with these widths as the first guess."""
        self.discard()
        self.metric.forget()
        self.metric.widths = widths
        if found := balance(self.product(point), widths):
            widths, typical = found
            with quietly():
                calibrate_from(self.problem, point, typical / widths / widths)

    def product(self, point: Point) -> Product:
        """A product that belongs to f, for use outside a Krylov space."""
        product = self.hessians.measured(point)

        def counted(v: Array) -> Array:
            self.space.products += 1
            return product(v)

        return counted

    def at(self, point: Point, preconditioner: Preconditioner | None = None) -> Model:
        chosen = preconditioner or self.preconditioner
        live = self._live
        if self._is_live(point, chosen) and live and live.matrix in (None, point.hessian):
            return live
        return self._make_live(point, self.hessians.at(point), chosen)

    def thrifty_at(self, point: Point, last: Model | None) -> Model:
        """The model, on the last one's large sparse matrix if that foretold the gradient here.

        What is then left to do comes from bounds or a short solve, and a new Hessian won't help.
        """
        if self._live and self._is_live(point, self.preconditioner):
            return self._live
        if last and point.hessian is None and (matrix := last.matrix) and not matrix.dense:
            if matrix.is_large and _miss(matrix, self.problem.move) < FORETOLD * point.g_length:
                return self._make_live(point, matrix, self.preconditioner)
        return self.at(point)

    def _is_live(self, point: Point, chosen: Preconditioner) -> bool:
        live = self._live
        return (
            live is not None and live.stamp == point.stamp and self._live_preconditioner is chosen
        )

    def _make_live(self, point: Point, hessian: Product, chosen: Preconditioner) -> Model:
        live = self._model(point, hessian, chosen)
        self._live, self._live_preconditioner = live, chosen
        return live

    @property
    def patience(self) -> float:
        """How many products a solve may take before it should call ``improve``."""
        chosen = self.preconditioner
        return chosen.patience if isinstance(chosen, FromMatrix) else math.inf

    def improve(self, model: Model) -> None:
        """Replace the live model, if its preconditioner has stopped paying."""
        chosen = self.preconditioner
        assert isinstance(chosen, FromMatrix)
        assert model.matrix is not None
        if chosen.improve(model.matrix, model.face):
            self._live = self._model(model.point, model.matrix, chosen)

    def measured_at(self, point: Point) -> Model:
        """The model, but never one built on an approximate Hessian."""
        if self.hessians.is_approximate:
            return self._model(point, self.hessians.measured(point), self.preconditioner)
        return self.at(point)

    def random_space(
        self, point: Point, preconditioner: Preconditioner, emphasis: Array | float = 1.0
    ) -> tuple[Space, int]:
        """The space of a seeded random start, and the number of variables that it spans."""
        self.discard()
        face, hessian = self.face(point, exact=True), self.hessians.measured(point)
        self._begin(point, hessian, preconditioner, face, emphasis * seeded_vector(point.x.size))
        return self.space, face.size

    def discard(self) -> None:
        """Drop the live model, keeping the curvature that it saw."""
        if self._has_samples:
            self._learn_samples()

    @python
    def _learn_samples(self) -> None:
        self._live, self._has_samples = None, False
        self.metric.learn(self.space.take_samples())

    def arrive(self, point: Point, length: float) -> None:
        """Move the run to an accepted point, which is this far off in the 2-norm."""
        problem = self.problem
        metric, fall = problem.metric, problem.here.f - point.f
        problem.go_to(point)
        metric.note_step(metric.length(problem.move[0]) if metric.has_widths else length)
        self.discard()
        problem.precision.arrive(point.f)
        if self._has_hessian:
            self._tell_hessians()
        if problem.precision.shows_curvature(fall, problem.move):
            metric.learn_move(problem.move)

    @python
    def _tell_hessians(self) -> None:
        self.hessians.arrive()

    def _model(self, point: Point, hessian: Product, preconditioner: Preconditioner) -> Model:
        self.discard()
        face = self.face(point)
        if face.landing_descent > 0.0 and not point.g[face.free > 0].any():
            face = self.face(point, exact=True)
        pull = self._begin(point, hessian, preconditioner, face, point.g)
        return Model(point, face, self.space, pull, self.metric)

    def _begin(
        self, point: Point, hessian: Product, chosen: Preconditioner, face: Face, start: Array
    ) -> float:
        self._has_samples = True
        pull = self.space.begin(hessian, chosen(point, hessian, face), start, face.free)
        if not 0.0 < pull < np.inf and chosen is not euclidean:  # M is not positive definite
            return self._begin(point, hessian, euclidean, face, start)
        return pull


def _miss(matrix: Matrix, move: Array) -> float:
    """The part of the gradient's change that the matrix does not account for."""
    with quietly():
        return norm(move[1] - matrix(move[0]))
