"""The one interface for a Hessian, and the forms in which a caller may give one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..._curvature.sources import as_product
from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..._problem.returns import FLOAT, as_vector, own_vector
from ..problem.functions import Functions
from ..problem.point import Point


class Source(ABC):
    """Gives the Hessian at a point. The solver asks nothing else of where it comes from."""

    argument: str | None = None  # the caller's function, if it is one, as messages name it
    is_exact = False  # whether it is taken as f's own Hessian, to rounding
    is_approximate = False  # whether it is known not to be, so that no verdict may rest on it
    gives_matrices = False  # whether it may give a ``Matrix``, which can be factorised
    may_be_mesh = True  # whether the band of that matrix is a fair guide to a factor's fill
    is_callers = True  # whether the caller can mend it, and so should hear of a fault
    follows_moves = False  # whether ``arrive`` must be called

    @abstractmethod
    def at(self, point: Point) -> Product:
        """Multiplication by the Hessian. It holds for as long as the point stands."""

    def known(self, point: Point) -> Product | None:
        """The same, if it has been evaluated there and kept."""
        return None

    def arrive(self, move: Array) -> None:  # noqa: B027
        """Take note of the run's latest changes of x and g."""

    def doubt(self) -> None:
        """Take note that it disagrees with the gradient."""
        self.is_exact, self.is_approximate = False, True


class GivenMatrices(Source):
    """``hess``, evaluated once at each point. It may return an operator instead."""

    argument, is_exact, gives_matrices = "hess", True, True

    def __init__(self, hess: Callable[..., Any], functions: Functions) -> None:
        self._hess, self._functions = hess, functions
        self._latest: dict[int, Product] = {}  # by the stamp of its point

    def at(self, point: Point) -> Product:
        if (product := self.known(point)) is None:
            functions, self._latest = self._functions, {}  # so that one matrix is held at a time
            functions.check_time()
            functions.state.nhev += 1
            product = as_product("hess", self._hess(point.x.copy(), *functions.args), point.x.size)
            self._latest = {point.stamp: product}
        return product

    def known(self, point: Point) -> Product | None:
        return self._latest.get(point.stamp)


class GivenProducts(Source):
    """``hessp``."""

    argument, is_exact = "hessp", True

    def __init__(self, hessp: Callable[..., Any], functions: Functions) -> None:
        self._hessp, self._functions = hessp, functions

    def at(self, point: Point) -> Product:
        return GivenProduct(self._hessp, self._functions, point.x)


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


class GivenProduct:
    """``hessp`` at one x."""

    def __init__(self, hessp: Callable[..., Any], functions: Functions, x: Array) -> None:
        self._hessp, self._functions, self._x, self._args = hessp, functions, x, functions.args

    def __call__(self, v: Array) -> Array:
        return self.borrowed(v).copy()

    def borrowed(self, v: Array) -> Array:
        """The product, in memory that may be the user's."""
        self._functions.hessian_calls[0] += 1
        image = as_vector("hessp", self._hessp(self._x.copy(), v.copy(), *self._args), v.size)
        return image if image.dtype is FLOAT and image.flags.carray else image.astype(FLOAT)
