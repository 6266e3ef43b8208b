"""Preconditioners. M sets the norm of a step, and is frozen for as long as its model lives."""

from collections.abc import Callable
from typing import Any, TypeAlias

from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._problem.metric import Metric, Product
from .._problem.point import Point
from .._problem.returns import quietly
from .lanczos import Lanczos, identity
from .sources import as_product

# Gives M⁻¹ from a point, its Hessian, its free variables, and the last solve of the run.
Preconditioner: TypeAlias = Callable[[Point, Product, Array, Lanczos | None], Product]


def by_diagonal(diagonal: Array) -> Product:
    def solve(v: Array) -> Array:
        with quietly():
            return diagonal * v

    return solve


def euclidean(point: Point, hessian: Product, free: Array, last: Lanczos | None) -> Product:
    return identity


def from_metric(
    metric: Metric, point: Point, hessian: Product, free: Array, last: Lanczos | None
) -> Product:
    """What the run has learned of the inverse Hessian."""
    return metric.inverse(free)


class Supplied:
    """The user's approximate inverse Hessian, or a function of x that returns one."""

    def __init__(self, inverse: Any, n: int) -> None:
        self.at: Callable[[Array], Product]
        if callable(inverse) and not isinstance(inverse, LinearOperator):
            self.at = lambda x: as_product("preconditioner", inverse(x.copy()), n)
        else:
            constant = as_product("preconditioner", inverse, n)
            self.at = lambda _: constant

    def __call__(
        self, point: Point, hessian: Product, free: Array, last: Lanczos | None
    ) -> Product:
        return self.at(point.x)
