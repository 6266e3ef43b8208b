"""Preconditioners. M sets the norm of a step, and is frozen for as long as its model lives."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._metric.inverse import Inverse, Product
from .._metric.metric import Metric
from .._problem.hessians import as_product
from .._problem.point import Point
from .face import Face


class Preconditioner(Protocol):
    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse: ...


def euclidean(point: Point, hessian: Product, face: Face) -> Inverse:
    return Inverse(face.free)


def learned(metric: Metric) -> Preconditioner:
    return lambda point, hessian, face: metric.inverse(face.free)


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
