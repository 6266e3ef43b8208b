"""Every form of Hessian, as one product function per point."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .matrix import Matrix
from .point import Point, Product
from .problem import Problem
from .products import DifferencedProduct
from .returns import own_vector


def as_product(name: str, returned: Any, n: int) -> Product:
    """Multiplication by a dense matrix, a sparse one or a ``LinearOperator``."""
    if not isinstance(returned, LinearOperator):
        return Matrix(name, returned, n)
    if returned.shape != (n, n):
        raise ValueError(f"`{name}` returned shape {returned.shape}; expected shape {(n, n)}.")
    return lambda v: own_vector(name, returned.matvec(v.copy()), n)


def is_strategy(hess: Any) -> bool:
    return isinstance(hess, HessianUpdateStrategy)  # type: ignore[misc]


class Hessians:
    """``hess`` is a callable, an update strategy or a difference scheme; ``hessp`` a callable."""

    def __init__(self, problem: Problem, hess: Any, hessp: Callable[..., Any] | None) -> None:
        self._problem, self._hess, self._hessp = problem, hess, hessp
        self._scheme = hess if isinstance(hess, str) else "2-point"
        self._strategy: HessianUpdateStrategy | None = None
        self._source: Callable[[Point], Product] = self._differenced
        self.name: str | None = None  # the user's function in use
        if callable(hess):
            self._source, self.name = self._from_hess, "hess"
        elif hessp is not None:
            self._source, self.name = self._from_hessp, "hessp"
        elif is_strategy(hess):
            self._strategy = hess
            hess.initialize(problem.n, "hess")
            self._source = lambda _: lambda v: own_vector("hess", hess.dot(v.copy()), v.size)

    @property
    def approximate(self) -> bool:
        """Whether the products only guess at the true ones."""
        return self._strategy is not None

    def at(self, point: Point) -> Product:
        if point.hessian is None:
            point.hessian = self._source(point)
        return point.hessian

    def measured(self, point: Point, scheme: str = "2-point") -> Product:
        """A product that belongs to f: the user's, or else differences."""
        if self.name is None:
            chosen = scheme if self._scheme == "2-point" else self._scheme
            return DifferencedProduct(self._problem, point, chosen)
        return self.at(point)

    def matrix(self, point: Point) -> Matrix | None:
        """The matrix that ``hess`` returns here, if it returns one and is still trusted."""
        product = self.at(point) if self.name == "hess" else None
        return product if isinstance(product, Matrix) else None

    def arrive(self, old: Point, new: Point) -> None:
        """Take note of an accepted move."""
        old.hessian = None
        if self._strategy is not None and (new.g != old.g).any():
            self._strategy.update(new.x - old.x, new.g - old.g)

    def abandon(self, point: Point) -> None:
        """Use differences of the gradient from here on."""
        self._source, self.name, self._strategy = self._differenced, None, None
        point.hessian = None

    def _differenced(self, point: Point) -> Product:
        return DifferencedProduct(self._problem, point, self._scheme)

    def _from_hess(self, point: Point) -> Product:
        functions = self._problem.functions
        functions.check_time()
        functions.nhev += 1
        return as_product("hess", self._hess(point.x.copy(), *functions.args), point.x.size)

    def _from_hessp(self, point: Point) -> Product:
        assert self._hessp is not None
        hessp, functions, x, n = self._hessp, self._problem.functions, point.x, point.x.size
        args = functions.args

        def product(v: Array) -> Array:
            functions.nhev += 1
            return own_vector("hessp", hessp(x.copy(), v.copy(), *args), n)

        return product
