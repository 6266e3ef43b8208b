"""A merit function over all the variables, with its multipliers and penalty frozen."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._kernels.points import ROUNDINGS
from .._kernels.vectors import largest_ratio
from .._problem.metric import Learned, Product
from .._stopping.negligible import is_slight_beside
from .answer import Answer
from .iterate import Iterate
from .merit import Merit
from .model import Lagrangian

# Of the widths, for differences of the Lagrangian's gradient: a given one, or a differenced one.
PRODUCT_STEP, NESTED_STEP = 1e-7, 1e-4
BY_VALUES_UP_TO = 12  # variables; with more, a gradient from a differenced Jacobian is cheaper
OUTRUN = 1e-2  # of the constant


class Penalised:
    """The objective of one augmented-Lagrangian subproblem, for the unconstrained solver.

    It is inf outside the domain. A constant makes it as large as its terms, so that the solver
    knows its rounding. With many variables it has products, and the run's own model as their
    preconditioner.
    """

    def __init__(self, model: Lagrangian, merit: Merit) -> None:
        if not model.problem.is_small:
            model.refine_differences()  # its products will difference the derivatives again
        self.model, self._problem, self.merit = model, model.problem, merit
        point = model.point.copy()
        level, self.noise = model.precision.errors(point, merit.y) if merit.weight else (0.0, 0.0)
        self._constant = math.copysign(max(0.0, level / ROUNDINGS - abs(point.f)), point.f)
        self.start, self._has_met_wall = point.x, False
        self._first = self._latest = self._lowest = point.x.tobytes(), point
        self._least = self._highest = merit.value(point)
        self._curved: tuple[bytes, Product] | None = None

    @property
    def has_gradient(self) -> bool:
        """With many variables, differences of the whole would mix the penalty's errors into g."""
        problem = self._problem
        is_cheap = not problem.rows.is_differenced or problem.n > BY_VALUES_UP_TO
        is_given = problem.functions.has_gradient or not self.merit.weight
        return (is_cheap and is_given) or not problem.is_small

    def should_hand_back(self) -> bool:
        """Whether it has gained enough to matter, and met a wall or outrun its constant."""
        gain = self._highest - self._least
        has_outrun = 0.0 < OUTRUN * abs(self._constant) < gain  # which may now dwarf its terms
        size = abs(self._highest + self._constant)
        is_material = not is_slight_beside(gain, size, self.model.total_change)
        return is_material and (has_outrun or self._has_met_wall)

    def point_at(self, x: Array) -> Iterate | None:
        key = x.tobytes()
        for known, point in (self._latest, self._lowest, self._first):
            if key == known:
                return point
        if found := self._problem.evaluate(x.copy(), needs_f=False):
            self._latest = key, found
        self._has_met_wall |= found is None
        return found

    def value(self, x: Array) -> float:
        point = self.point_at(x)
        if point is None or (self.merit.weight and not math.isfinite(point.f)):
            return math.inf
        value = self.merit.value(point)
        if value < self._least:
            self._least, self._lowest = value, (x.tobytes(), point)
        return value + self._constant

    def differentiated(self, x: Array) -> Iterate | None:
        point = self.point_at(x)
        return point if point and self.model.differentiate(point, bool(self.merit.weight)) else None

    def gradient(self, x: Array) -> Array:
        point = self.differentiated(x)
        return np.full(x.size, math.nan) if point is None else self.merit.gradient(point)

    def learned(self, is_verdict: bool) -> Learned | None:
        """What a subproblem starts from. With None it starts cold, as a run of its own."""
        model, (widths, _, f_scale) = self.model, self.model.scales
        if self._problem.is_small:  # a verdict's tolerance is a share of the whole run's decrease
            return Learned(None, widths, 0.0) if is_verdict and model.total_change > 0.0 else None
        curvatures = np.maximum(model.hessian.diagonal(), f_scale / widths**2)
        return Learned(1.0 / curvatures, widths, 0.0) if self.merit.weight else None

    def preconditioner(self) -> LinearOperator | None:
        model, merit, point = self.model, self.merit, self.model.point
        descent = -merit.gradient(point)
        is_free = ~self._problem.is_pressed(point, descent)
        solve = model.qp_solver.inverse(
            merit.inverse_penalty, merit.stiffness(point.c) > 0.0, is_free
        )
        return None if solve is None else LinearOperator((descent.size,) * 2, solve, dtype=float)

    def product(self, x: Array, v: Array) -> Array:
        if self._curved is None or self._curved[0] != x.tobytes():
            point = self.differentiated(x)
            if point is None:
                return np.full(x.size, math.nan)
            self._curved = x.tobytes(), self._hessian_at(point)
        return self._curved[1](v)

    def _hessian_at(self, point: Iterate) -> Product:
        hessian, merit = self.model.hessian, self.merit
        y, stiffness = merit.multipliers(point.c), merit.stiffness(point.c)
        parts = hessian.parts(point, y, merit.weight) if hessian.is_exact else None

        def product(v: Array) -> Array:
            curved = self._differenced(point, y, v) if parts is None else hessian.product(parts, v)
            return curved + (stiffness * (point.jacobian @ v)) @ point.jacobian

        return product

    def _differenced(self, point: Iterate, y: Array, v: Array) -> Array:
        """A part of v that leaves the box goes the other way, by itself."""
        problem, weight = self._problem, self.merit.weight
        step = NESTED_STEP if problem.is_differenced else PRODUCT_STEP
        step /= largest_ratio(v, self.model.scales.widths) or 1.0
        fits = problem.box.clip(point.x + step * v) == point.x + step * v
        total = np.zeros(v.size)
        for sign, part in ((1.0, v * fits), (-1.0, v * ~fits)):
            if part.any():
                x = problem.box.clip(point.x + sign * step * part)
                inside = problem.kept.inside(point.x, np.abs(x - point.x), True)
                base = point if inside is point.x else self.differentiated(inside)
                near = base and self.differentiated(problem.box.clip(x + (base.x - point.x)))
                if base is None or near is None:
                    return np.full(v.size, math.nan)
                change = y @ (near.jacobian - base.jacobian) + (near.g - base.g if weight else 0.0)
                total += sign * change / step
        return total


# Minimises it until a test of each x and value says to stop. The flag is set if it is the verdict.
Solve = Callable[[Penalised, Callable[[Array, float], bool], bool], Answer]
