"""Which source of curvature serves the steps, and which the verdict."""

from collections.abc import Callable
from typing import Any

from ..._curvature.matrix import Matrix
from ..._curvature.sources import is_strategy
from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..problem.point import Point
from ..problem.problem import Problem
from .coloured import ColouredHessians
from .products import Differenced
from .sources import GivenMatrices, GivenProducts, Source, Strategy


class Hessians:
    """Holds the run's ``source`` of curvature, and differences of the gradient to fall back on.

    The user's function is taken as exact until it disagrees with the gradient. It then still
    gives the steps, but no verdict. If it is set aside, a large sparse matrix still preconditions.
    """

    def __init__(
        self, problem: Problem, hess: Any, hessp: Callable[..., Any] | None, pattern: Any = None
    ) -> None:
        self._functions = functions = problem.functions
        self._differenced = Differenced(problem, hess if isinstance(hess, str) else "2-point")
        self.source: Source = self._differenced
        if isinstance(hess, Source):
            self.source = hess
        elif callable(hess):
            self.source = GivenMatrices(hess, functions)
        elif pattern is not None:
            self.source = ColouredHessians(problem, pattern, hessp)
        elif hessp is not None:
            self.source = GivenProducts(hessp, functions)
        elif hess is not None and is_strategy(hess):
            self.source = Strategy(hess, problem.n)
        self._of_matrices = self.source

    def measured(self, point: Point) -> Product:
        """A product that belongs to f: the source's, or else differences."""
        return (self._differenced if self.source.is_approximate else self.source).at(point)

    def counted(self, point: Point) -> Product:
        """The same, for use outside a Krylov space, which counts its own."""
        product, functions = self.measured(point), self._functions

        def counting(v: Array) -> Array:
            functions.products += 1
            return product(v)

        return counting

    def matrix(self, point: Point) -> Matrix | None:
        """The Hessian matrix here, if there is one and it is still in use."""
        product = self._of_matrices.at(point) if self._of_matrices.gives_matrices else None
        return product if isinstance(product, Matrix) else None

    def known(self, point: Point) -> Product | None:
        """What was evaluated here, with no new call."""
        return self._of_matrices.known(point)

    def set_aside(self, point: Point, is_wrong: bool) -> None:
        """Make steps from differences of the gradient from here on."""
        matrix = None if is_wrong else self.matrix(point)
        if matrix is None or matrix.dense or not matrix.is_large:  # the metric will do better
            self._of_matrices = self._differenced
        self.source = self._differenced
