"""The one interface for a Hessian, and the forms in which a caller may give one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._problem.functions import Functions
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.returns import FLOAT, as_array, is_real, own_vector
from .matrix import Matrix


class Source(ABC):
    """Gives the Hessian at a point. The solver asks nothing else of where it comes from."""

    argument: str | None = None  # the caller's function, if it is one, as messages name it
    is_exact = False  # whether it is taken as f's own Hessian, to rounding
    is_approximate = False  # whether it is known not to be, so that no verdict may rest on it
    gives_matrices = False  # whether it may give a ``Matrix``, which can be factorised
    follows_moves = False  # whether ``arrive`` must be called

    @abstractmethod
    def at(self, point: Point) -> Product:
        """Multiplication by the Hessian."""

    def borrowed(self, point: Point) -> Product:
        """The same, for a caller who is done with each product before any further call."""
        return self.at(point)

    def known(self, point: Point) -> Product | None:
        """The same, if it has been evaluated there and kept."""
        return None

    def arrive(self, move: Array) -> None:  # noqa: B027
        """Take note of the run's latest changes of x and g."""

    def doubt(self) -> None:
        """Take note that it disagrees with the gradient."""
        self.is_exact, self.is_approximate = False, True


class Matrices(Source):
    """A source that is evaluated once at each x."""

    gives_matrices = True
    _latest: tuple[Array, Product] | None = None

    @abstractmethod
    def evaluate(self, point: Point) -> Product: ...

    def at(self, point: Point) -> Product:
        if (product := self.known(point)) is None:
            self._latest = None  # so that one matrix is held at a time
            self._latest = point.x, (product := self.evaluate(point))
        return product

    def known(self, point: Point) -> Product | None:
        return self._latest[1] if self._latest and self._latest[0] is point.x else None


class GivenMatrices(Matrices):
    """``hess``. It may return an operator instead."""

    argument, is_exact = "hess", True

    def __init__(self, hess: Callable[..., Any], functions: Functions) -> None:
        self._hess, self._functions = hess, functions

    def evaluate(self, point: Point) -> Product:
        functions = self._functions
        functions.check_time()
        functions.nhev += 1
        return as_product("hess", self._hess(point.x.copy(), *functions.args), point.x.size)


class GivenProducts(Source):
    """``hessp``."""

    argument, is_exact = "hessp", True

    def __init__(self, hessp: Callable[..., Any], functions: Functions) -> None:
        self._hessp, self._functions = hessp, functions

    def at(self, point: Point) -> Product:
        return partial(self._multiply, point.x, True)

    def borrowed(self, point: Point) -> Product:
        return partial(self._multiply, point.x, False)

    def _multiply(self, x: Array, is_kept: bool, v: Array) -> Array:
        self._functions.nhev += 1
        image = self._hessp(x.copy(), v.copy(), *self._functions.args)
        is_usual = type(image) is np.ndarray and image.dtype == FLOAT and image.shape == v.shape
        if is_usual and not is_kept and image.flags.carray:
            return image
        return own_vector("hessp", image, v.size)


class Strategy(Source):
    """One of scipy's update strategies, such as BFGS or SR1."""

    is_approximate = follows_moves = True

    def __init__(self, strategy: Any, n: int) -> None:
        self._strategy = strategy
        strategy.initialize(n, "hess")

    def at(self, point: Point) -> Product:
        strategy = self._strategy
        return lambda v: own_vector("hess", strategy.dot(v.copy()), v.size)

    def arrive(self, move: Array) -> None:
        if move[1].any():
            self._strategy.update(*move.copy())


def is_strategy(hess: Any) -> bool:
    return isinstance(hess, HessianUpdateStrategy)  # type: ignore[misc]


def as_product(name: str, returned: Any, n: int) -> Product:
    """Multiplication by a dense matrix, a sparse one or a ``LinearOperator``."""
    if sparse.issparse(returned):
        return Matrix(_own_sparse(name, returned, n))
    if not isinstance(returned, LinearOperator):
        return Matrix(np.array(as_array(name, returned, (n, n)), dtype=float, order="C"))
    if returned.shape != (n, n):
        raise ValueError(f"`{name}` returned shape {returned.shape}; expected shape {(n, n)}.")
    return lambda v: own_vector(name, returned.matvec(v.copy()), n)


def _own_sparse(name: str, returned: Any, n: int) -> Any:
    if returned.shape != (n, n) or (
        returned.dtype.kind == "c" and not is_real(returned.tocoo().data)
    ):
        raise ValueError(
            f"`{name}` returned a {returned.dtype} matrix of shape {returned.shape}; "
            f"expected a real one of shape {(n, n)}."
        )
    real = returned.tocsr().real if returned.dtype.kind == "c" else returned
    stored = sparse.csr_array(real, dtype=float, copy=True)
    stored.sum_duplicates()
    return stored
