"""Makes the model at each point, and carries what was learned from one to the next."""

from functools import cached_property

import numpy as np

from .._kernels import layout as at
from .._kernels.jit import Array
from .._problem.audit import seeded_vector
from .._problem.hessians import Hessians
from .._problem.matrix import Matrix
from .._problem.point import Point, Product
from .._problem.problem import Problem
from .budget import Budget
from .face import Face, find_face, whole_space
from .memory import Memory
from .metric import Preconditioner, euclidean
from .model import Model
from .space import Space


class Models:
    """One model is alive at a time, as they share one ``Space``."""

    def __init__(self, problem: Problem, hessians: Hessians, budget: Budget) -> None:
        self.problem, self.hessians, self._budget = problem, hessians, budget
        self.memory = Memory(problem.n, budget.pairs)
        self.preconditioner: Preconditioner = euclidean
        self.fallback: Preconditioner = euclidean  # takes over at a stall
        self._whole = whole_space(problem.n)
        self._live: Model | None = None
        self._live_preconditioner: Preconditioner | None = None
        self._has_samples = False

    @cached_property
    def space(self) -> Space:
        return Space(self.problem.n, self._budget, self.problem.functions)

    @property
    def work(self) -> tuple[int, int]:
        """Hessian products and tridiagonal factorisations, over the run so far."""
        return self.space.products, int(self.space.state[at.FACTORISATIONS])

    def products_are_free(self, point: Point) -> bool:
        """Whether a product at this point needs no call to the user's functions."""
        return isinstance(point.hessian, Matrix)

    def face(self, point: Point, exact: bool = False) -> Face:
        """The free variables. Unless ``exact``, those about to reach a bound are held too."""
        if not self.problem.bounded:
            return self._whole
        reach = (
            self.memory.diagonal if self.memory.learned and not exact else np.zeros(point.x.size)
        )
        face = find_face(point, self.problem.box, reach)
        self.memory.restrict(face)
        return face

    def at(self, point: Point, preconditioner: Preconditioner | None = None) -> Model:
        chosen = preconditioner or self.preconditioner
        live = self._live
        if live is None or live.point is not point or self._live_preconditioner is not chosen:
            live = self._model(point, self.hessians.at(point), chosen)
            self._live, self._live_preconditioner = live, chosen
        return live

    def measured_at(self, point: Point) -> Model:
        """The model, but never one built on an update strategy's guess."""
        if self.hessians.approximate:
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
            self.memory.learn(self.space.take_samples())

    def arrive(self, old: Point, new: Point) -> None:
        """Take note of an accepted move."""
        self.discard()
        self.problem.arrive(old, new)
        self.hessians.arrive(old, new)
        self.memory.learn_move(old, new)

    def _model(self, point: Point, hessian: Product, preconditioner: Preconditioner) -> Model:
        self.discard()
        face = self.face(point)
        if face.landing_descent > 0.0 and not point.g[face.free > 0].any():
            face = self.face(point, exact=True)
        pull = self._begin(point, hessian, preconditioner, face, point.g)
        return Model(point, face, self.space, pull)

    def _begin(
        self, point: Point, hessian: Product, chosen: Preconditioner, face: Face, start: Array
    ) -> float:
        self._has_samples = True
        pull = self.space.begin(hessian, chosen(point, hessian, face), start, face.free)
        if not 0.0 < pull < np.inf and chosen is not euclidean:  # M is not positive definite
            return self._begin(point, hessian, euclidean, face, start)
        return pull
