"""The curvature of a merit function of many variables."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._curvature.kkt import Shifting
from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio, projected_gradient
from .._problem.metric import Product
from .._problem.point import Point
from .merit import Merit, MeritFunction

# Of the widths, for differences of the Lagrangian's gradient: a given one, or a differenced one.
PRODUCT_STEP, NESTED_STEP = 1e-7, 1e-4


class MeritProducts:
    """Its ``hessp``. The penalty's part is exact, so only the Lagrangian's is ever differenced."""

    _latest: tuple[bytes, Product] | None = None

    def __init__(self, function: MeritFunction) -> None:
        assert isinstance(function.merit, Merit)
        self._function, self._merit, self._model = function, function.merit, function.model

    def __call__(self, x: Array, v: Array) -> Array:
        if self._latest is None or self._latest[0] != x.tobytes():
            if (point := self._function.point_at(x, needs_slopes=True)) is None:
                return np.full(x.size, math.nan)
            self._latest = x.tobytes(), self._at(point)
        return self._latest[1](v)

    def preconditioner(self) -> LinearOperator | None:
        """The inverse of the run's own B + JᵀJ·penalty, made definite if need be."""
        model, problem, (widths, sizes, f_scale) = (
            self._model,
            self._model.problem,
            self._model.scales,
        )
        if not model.solver.kkt.fits:
            return None
        slopes, m = self._function.gradient(problem.here.x), sizes.size
        is_pressed = projected_gradient(slopes, problem.here.x, *problem.limits[:, m:]) != slopes
        shifting = Shifting(model.solver.kkt, self._merit.inverse_penalty * f_scale / sizes**2, 0.0)
        try:
            solve = shifting.on_face(np.append(self._stiffness(problem.here) > 0.0, is_pressed))
        except np.linalg.LinAlgError:
            return None
        alone = is_pressed / np.maximum(model.hessian.diagonal, f_scale / widths**2)

        def product(v: Array) -> Array:
            return solve(np.append(np.zeros(m), v * widths / f_scale))[m:] * widths + alone * v

        return LinearOperator((widths.size,) * 2, product, dtype=float)

    def _stiffness(self, point: Point) -> Array:
        """The penalty's curvature in each row."""
        merit, rows = self._merit, self._model.problem.rows
        shifted = point.rows + merit.inverse_penalty * merit.y
        return ((shifted <= rows.low) | (shifted >= rows.high)) / merit.inverse_penalty

    def _at(self, point: Point) -> Product:
        hessian, y, stiffness = (
            self._model.hessian,
            self._merit.of_rows(point.rows)[1],
            self._stiffness(point),
        )
        parts = hessian.parts(point, y, self._merit.weight) if hessian.is_exact else None

        def product(v: Array) -> Array:
            curved = self._differenced(point, y, v) if parts is None else hessian.product(parts, v)
            return curved + (stiffness * (point.jacobian @ v)) @ point.jacobian

        return product

    def _differenced(self, point: Point, y: Array, v: Array) -> Array:
        """A part of v that leaves the box goes the other way, by itself."""
        problem, point_at, total = self._model.problem, self._function.point_at, np.zeros(v.size)
        step = NESTED_STEP if problem.is_differenced else PRODUCT_STEP
        step /= largest_ratio(v, self._model.scales.widths) or 1.0
        fits = problem.box.clip(point.x + step * v) == point.x + step * v
        for sign, part in ((1.0, v * fits), (-1.0, v * ~fits)):
            if part.any():
                inside = problem.inside(point.x, np.abs(step * part), True)
                base = point if inside is point.x else point_at(inside, True)
                if not (
                    base and (near := point_at(problem.box.clip(inside + sign * step * part), True))
                ):
                    return np.full(v.size, math.nan)
                change = y @ (near.jacobian - base.jacobian)
                total += sign * (change + near.g - base.g if self._merit.weight else change) / step
        return total
