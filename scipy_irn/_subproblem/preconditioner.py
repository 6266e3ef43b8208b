"""Preconditioners. M sets the norm of a step, and is frozen for as long as its model lives."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._kernels.records import Record, record
from .._metric.inverse import Inverse, Product
from .._metric.metric import Metric
from .._problem.hessians import as_product
from .._problem.point import Point
from .face import Face


class Preconditioner(Protocol):
    """Gives the approximate inverse Hessian for the solves at a point."""

    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse: ...


def euclidean(point: Point, hessian: Product, face: Face) -> Inverse:
    return Inverse(face.free)


class FromMetric:
    """What the run has learned of the inverse Hessian."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse:
        return self._metric.inverse(face.free)


class Supplied:
    """The user's approximate inverse Hessian, or a function of x that returns one."""

    def __init__(self, inverse: Any, n: int) -> None:
        self.at: Callable[[Array], Product]
        if callable(inverse) and not isinstance(inverse, LinearOperator):
            self.at = lambda x: as_product("preconditioner", inverse(x.copy()), n)
        else:
            constant = as_product("preconditioner", inverse, n)
            self.at = lambda _: constant

    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse:
        return Inverse(face.free, solve=self.at(point.x))


@record
class Preconditioning(Record):
    """Which preconditioner the run's steps use."""

    is_supplied: bool
    is_from_metric: bool
    is_refused: bool  # every step must then lie in the span of the gradients

    def __init__(self) -> None:
        self._current: Preconditioner = euclidean
        self.fallback: Preconditioner = euclidean  # takes over at a stall
        self.automatic: Preconditioner | None = None  # the one that needs the variables' scales

    @property
    def current(self) -> Preconditioner:
        return self._current

    @current.setter
    def current(self, chosen: Preconditioner) -> None:
        self._current, self.is_supplied = chosen, isinstance(chosen, Supplied)
        self.is_from_metric = isinstance(chosen, FromMetric)
