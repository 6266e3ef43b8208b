"""Preconditioners. M sets the norm of a step, and is frozen for as long as its model lives."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.sparse.linalg import LinearOperator

from ..._curvature.sources import as_product
from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..problem.metric import Inverse, Metric
from ..problem.point import Point


class Preconditioner(Protocol):
    """Gives the approximate inverse Hessian for the solves at a point."""

    def __call__(self, point: Point, hessian: Product, free: Array) -> Inverse: ...


def euclidean(point: Point, hessian: Product, free: Array) -> Inverse:
    return Inverse(free)


class FromMetric:
    """What the run has learned of the inverse Hessian."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def __call__(self, point: Point, hessian: Product, free: Array) -> Inverse:
        return self._metric.inverse(free)


class Supplied:
    """The user's approximate inverse Hessian, or a function of x that returns one."""

    def __init__(self, inverse: Any, n: int) -> None:
        self.at: Callable[[Array], Product]
        if callable(inverse) and not isinstance(inverse, LinearOperator):
            self.at = lambda x: as_product("preconditioner", inverse(x.copy()), n)
        else:
            constant = as_product("preconditioner", inverse, n)
            self.at = lambda _: constant

    def __call__(self, point: Point, hessian: Product, free: Array) -> Inverse:
        return Inverse(free, solve=self.at(point.x))


class Preconditioning:
    """Which preconditioner the run's steps use."""

    current: Preconditioner = staticmethod(euclidean)
    fallback: Preconditioner = staticmethod(euclidean)  # takes over at a stall
    automatic: Preconditioner | None = None  # the one that needs the variables' scales
    is_refused = False  # every step must then lie in the span of the gradients

    @property
    def is_supplied(self) -> bool:
        return isinstance(self.current, Supplied)
