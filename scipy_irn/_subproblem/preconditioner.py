"""Preconditioners. M sets the norm of a step, and is frozen for as long as x is."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._metric.metric import Metric
from .._problem.hessians import as_product
from .._problem.point import Point, Product
from .face import Face

_NO_PAIRS = np.empty((0, 2, 1))
_NO_WEIGHTS = np.empty((2, 0))


class Inverse(NamedTuple):
    """M⁻¹: a diagonal with BFGS pairs over it, which the kernels apply, or else ``solve``."""

    diagonal: Array
    pairs: Array = _NO_PAIRS
    weights: Array = _NO_WEIGHTS
    newest: int = 0
    solve: Product | None = None


class Preconditioner(Protocol):
    def __call__(self, point: Point, hessian: Product, face: Face) -> Inverse: ...


def euclidean(point: Point, hessian: Product, face: Face) -> Inverse:
    return Inverse(face.free)


def learned(metric: Metric) -> Preconditioner:
    def inverse(point: Point, hessian: Product, face: Face) -> Inverse:
        return Inverse(*metric.as_pairs(face.free))

    return inverse


def supplied(inverse: Any, n: int) -> Preconditioner:
    """The user's approximate inverse Hessian, or a function of x that returns one."""
    at: Callable[[Array], Product]
    if callable(inverse) and not isinstance(inverse, LinearOperator):
        at = lambda x: as_product("preconditioner", inverse(x.copy()), n)  # noqa: E731
    else:
        constant = as_product("preconditioner", inverse, n)
        at = lambda _: constant  # noqa: E731

    def solving(point: Point, hessian: Product, face: Face) -> Inverse:
        return Inverse(face.free, solve=at(point.x))

    return solving
