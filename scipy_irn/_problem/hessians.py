"""Every form of Hessian, as one product function per point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._kernels.records import Record, python, record
from .._metric.inverse import Product
from .._metric.matrix import Matrix
from .functions import Functions
from .point import Point
from .problem import Problem
from .products import DifferencedProduct
from .returns import as_array, as_vector, is_real, own_vector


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


class GivenProduct:
    """``hessp`` at whatever the array x holds, so one of these can follow the run."""

    def __init__(self, hessp: Callable[..., Any], functions: Functions, x: Array) -> None:
        self._hessp, self._functions, self._x, self._args = hessp, functions, x, functions.args

    def __call__(self, v: Array) -> Array:
        return self.borrowed(v).astype(float, order="C")

    def borrowed(self, v: Array) -> np.ndarray:
        """The product, in memory that may be the user's."""
        self._functions.nhev += 1
        return as_vector("hessp", self._hessp(self._x.copy(), v.copy(), *self._args), v.size)


def is_strategy(hess: Any) -> bool:
    return isinstance(hess, HessianUpdateStrategy)  # type: ignore[misc]


@record
class Hessians(Record):
    """Supplies Hessian products at a point, from whatever the caller gave.

    ``hess`` is a callable, an update strategy or a difference scheme; ``hessp`` a callable.

    The user's function is taken as exact until it disagrees with the gradient. It then still
    gives the steps, but no verdict. If it is set aside, a large sparse matrix still preconditions.
    """

    is_exact: bool
    gives_steps: bool  # whether ``name`` names one
    follows_moves: bool  # whether ``arrive`` has anything to do

    def __init__(self, problem: Problem, hess: Any, hessp: Callable[..., Any] | None) -> None:
        self._problem, self._hessp = problem, hessp
        self._hess = hess if callable(hess) else None
        self._scheme = hess if isinstance(hess, str) else "2-point"
        self.name = "hess" if callable(hess) else None if hessp is None else "hessp"  # gives steps
        self.is_exact = self.gives_steps = self.name is not None
        self._strategy = hess if self.name is None and is_strategy(hess) else None
        self.follows_moves = callable(hess) or self._strategy is not None
        if self._strategy is not None:
            self._strategy.initialize(problem.n, "hess")

    @property
    def is_learned(self) -> bool:
        """Whether the products come from an update strategy."""
        return self._strategy is not None

    @property
    def is_approximate(self) -> bool:
        """Whether the steps rest on products that are known not to be those of f."""
        return self.is_learned or (self.name is not None and not self.is_exact)

    def at(self, point: Point) -> Product:
        """The product that steps are made from."""
        if self.name is not None:
            return self._given(point)
        if (strategy := self._strategy) is not None:
            return lambda v: own_vector("hess", strategy.dot(v.copy()), v.size)
        return self.measured(point)

    def measured(self, point: Point) -> Product:
        """A product that belongs to f: the user's, or else differences."""
        if self.is_exact:
            return self._given(point)
        return DifferencedProduct(self._problem, point, self._scheme)

    def counted(self, point: Point) -> Product:
        """The same, for use outside a Krylov space, which counts its own."""
        product, functions = self.measured(point), self._problem.functions

        def counting(v: Array) -> Array:
            functions.products += 1
            return product(v)

        return counting

    def matrix(self, point: Point) -> Matrix | None:
        """The matrix that ``hess`` returns here, if it returns one and is still in use."""
        product = None if self._hess is None else self._given(point)
        return product if isinstance(product, Matrix) else None

    @python
    def arrive(self) -> None:
        """Take note of the run's latest move."""
        self._problem.here.hessian, move = None, self._problem.move
        if self._strategy is not None and move[1].any():
            self._strategy.update(*move.copy())

    def set_aside(self, point: Point, is_wrong: bool) -> None:
        """Make steps from differences of the gradient from here on."""
        matrix = None if is_wrong else self.matrix(point)
        if matrix is None or matrix.dense or not matrix.is_large:  # the metric will do better
            self._hess = point.hessian = None
        self.name = self._strategy = None
        self.is_exact = self.gives_steps = False

    def _given(self, point: Point) -> Product:
        if point.hessian is None:
            functions = self._problem.functions
            if self._hess is None:
                assert self._hessp is not None
                point.hessian = GivenProduct(self._hessp, functions, point.x)
            else:
                functions.check_time()
                functions.nhev += 1
                returned = self._hess(point.x.copy(), *functions.args)
                point.hessian = as_product("hess", returned, point.x.size)
        return point.hessian
