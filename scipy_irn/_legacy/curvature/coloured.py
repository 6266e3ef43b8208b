"""A sparse Hessian by coloured differences of the gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._curvature.coloured import (
    STEP_POWER,
    HessianSparsity,
)
from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.jacobian import Differences, VectorFunction
from ..._problem.metric import Product
from ..kernels.precision import DEVIATIONS, ROUNDINGS
from ..problem.point import Point
from ..problem.problem import Problem
from .products import Differenced
from .sources import GivenProduct, Source


class ColouredHessians(Source):
    """``hess_sparsity``: a matrix from a gradient, or a product of ``hessp``, for each colour."""

    argument, gives_matrices = "hess_sparsity", True

    def __init__(self, problem: Problem, pattern: Any, hessp: Callable[..., Any] | None) -> None:
        self._problem, self._hessp = problem, hessp
        self._sparsity = HessianSparsity(pattern, True)
        self._latest: dict[int, Product] = {}  # by the stamp of its point

    def at(self, point: Point) -> Product:
        if (product := self.known(point)) is None:
            self._latest = {}  # so that one matrix is held at a time
            product = self._measure(point) or self._product(point)
            self._latest = {point.stamp: product}
        return product

    def known(self, point: Point) -> Product | None:
        return self._latest.get(point.stamp)

    def _product(self, point: Point) -> Product:
        if self._hessp is None:
            return Differenced(self._problem, "2-point").at(point)
        return GivenProduct(self._hessp, self._problem.functions, point.x)

    def _measure(self, point: Point) -> Matrix | None:
        problem, x, metric = self._problem, point.x.copy(), self._problem.metric
        accuracy, widths = problem.gradient_accuracy, metric.sizes(x)
        errors = ROUNDINGS * accuracy * np.abs(point.g) * problem.has_gradient
        errors += DEVIATIONS * point.g_error + problem.precision.slope_noise(1.0) / math.sqrt(
            x.size
        )
        steps = accuracy**STEP_POWER * widths
        if metric.is_calibrated and (problem.precision.noise.level or not problem.has_gradient):
            steps = problem.precision.gradient_step(point) * np.sqrt(metric.diagonal)
        product = self._product(point)

        def read(points: Array) -> list[Array]:
            if self._hessp is None:
                return problem.gradients_at(points, point)
            return [point.g + product(each - x) for each in points]

        around = Differences(VectorFunction(read, problem.box), x, point.g.copy(), steps)
        return self._sparsity.hessian(around, widths, errors)
