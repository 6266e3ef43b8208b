"""Makes the model at each point, and carries what was learned from one to the next."""

import math
from functools import cached_property

import numpy as np

from .._kernels import layout as at
from .._kernels.jit import Array
from .._kernels.vectors import norm
from .._metric.frame import Frame
from .._metric.inverse import Product
from .._metric.matrix import Matrix
from .._problem.calibration import calibrate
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
from .preconditioner import Preconditioner, euclidean
from .space import Space

FORETOLD = 0.1  # of the new gradient


class Models:
    """One model is alive at a time, as they share one ``Space``."""

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self.budget = problem, hessians, budget
        self.metric = problem.metric
        self.preconditioner: Preconditioner = euclidean
        self.fallback: Preconditioner = euclidean  # takes over at a stall
        self.automatic: Preconditioner | None = None  # the one that needs the variables' scales
        self._whole = whole_space(problem.n)
        self._live: Model | None = None
        self._live_preconditioner: Preconditioner | None = None
        self._has_samples = False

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
        few, has_gradient = isinstance(self.metric, Frame), self.problem.scheme is None
        if has_gradient and not few and self.metric.widths is None:
            if not are_unlike(point.projected) or rows_are_alike(self.product(point), point.x.size):
                return
        if has_gradient and (matrix := self.hessians.matrix(point)) is not None:
            calibrate(self.problem, point, matrix.stored.diagonal())
        elif few or not has_gradient:
            calibrate(self.problem, point)
        else:
            self.balance(
                point, first_widths(point) if self.metric.widths is None else self.metric.widths
            )

    def balance(self, point: Point, widths: Array) -> None:
        """Start the metric afresh from the Hessian's rows, with these widths as the first guess."""
        self.discard()
        self.metric.forget()
        self.metric.widths = widths
        if found := balance(self.product(point), widths):
            widths, typical = found
            with quietly():
                calibrate(self.problem, point, typical / widths / widths)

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
            if matrix.is_large and _miss(matrix, last.point, point) < FORETOLD * point.g_length:
                return self._make_live(point, matrix, self.preconditioner)
        return self.at(point)

    def _is_live(self, point: Point, chosen: Preconditioner) -> bool:
        live = self._live
        return live is not None and live.point is point and self._live_preconditioner is chosen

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
        self._live = None
        if self._has_samples:
            self._has_samples = False
            self.metric.learn(self.space.take_samples())

    def arrive(self, old: Point, new: Point, length: float) -> None:
        """Take note of an accepted move of this 2-norm."""
        self.metric.note_step(
            length if self.metric.widths is None else self.metric.length(new.x - old.x)
        )
        self.discard()
        self.problem.precision.arrive(new.f)
        self.hessians.arrive(old, new)
        if self.problem.precision.shows_curvature(old, new):
            self.metric.learn_move(old.x, old.g, new.x, new.g)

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


def _miss(matrix: Matrix, old: Point, new: Point) -> float:
    """The part of the gradient's change that the matrix does not account for."""
    with quietly():
        return norm(new.g - old.g - matrix(new.x - old.x))
