"""Functions of f and the constraints together, as the core takes them: with no constraints."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import constraints as kernels
from .._kernels.jit import NOTHING, Array
from .._kernels.points import ROUNDINGS
from .._problem.box import Box
from .._problem.choices import BY_DEFAULT
from .._problem.endings import Verdict
from .._problem.functions import DOUBLE_EPS, Functions
from .._problem.metric import Metric
from .._problem.noise import Noise
from .._problem.point import Point
from .._problem.problem import Problem
from .model import Lagrangian

BY_VALUES_UP_TO = 12  # variables; with more, a gradient from a differenced Jacobian is cheaper
KEPT_POINTS = 3  # the lowest and the latest


class Merit(NamedTuple):
    """The augmented Lagrangian, with f times a ``weight`` of 0 or 1. See ``_kernels.constraints``.

    At a feasible point it is no more than f. So if it has a minimum at one, and equals f there,
    that is a minimum of the constrained problem.
    """

    y: Array
    weight: float
    limits: Array
    inverse_penalty: Array

    def of_rows(self, c: Array) -> tuple[float, Array]:
        """The terms after f, and their slope in each row."""
        return kernels.penalty(c, self.limits, self.y, self.inverse_penalty)


class WeightedSum(NamedTuple):
    """weight·f + y·(c - ends): a Lagrangian, or one row by itself."""

    y: Array
    weight: float
    ends: Array

    def of_rows(self, c: Array) -> tuple[float, Array]:
        return float(self.y @ (c - self.ends)), self.y


class Minimum(NamedTuple):
    """A confirmed minimum of a merit function. It bounds f from below on feasible points nearby."""

    verdict: Verdict | None  # unless it rests on the measured Hessian of a Lagrangian
    least: float
    y: Array
    fields: dict[str, Any]  # of a subproblem's result, or else just ``hess_inv_kind``
    directions: Array | None = None  # conjugate tangents, if they were measured
    predicted: float = 0.0  # the decrease that was left,
    step: Array = NOTHING  # and Newton's step to make it


def penalised(model: Lagrangian, y: Array, penalty: float) -> Merit:
    """With a penalty of this weight in the scales."""
    _, sizes, f_scale = model.scales
    return Merit(
        y, 1.0, model.problem.limits, kernels.inverse_penalties(y, sizes, f_scale, penalty)
    )


class MeritFunction:
    """A merit as a function of u: of x itself, or of a place along some ``directions`` from it.

    It is inf outside the domain. A ``constant`` makes it as large as its terms, so that the core
    knows its rounding. ``start`` is the run's point.
    """

    has_met_wall = False

    def __init__(
        self,
        model: Lagrangian,
        merit: Merit | WeightedSum,
        start: Array | None = None,
        directions: Array | None = None,
    ) -> None:
        problem, point = self._problem, self._point = model.problem, model.problem.here
        self.model, self.merit, self._directions = model, merit, directions
        self.start = point.x if start is None else start
        self.level, self.noise = model.noise.of_sum(point, merit.y, merit.weight)
        f = point.f if merit.weight else 0.0
        self.constant = math.copysign(max(0.0, self.level / ROUNDINGS - abs(f)), f)
        self.least = self.first = f + merit.of_rows(point.rows)[0] + self.constant
        self._lowest = self.start.tobytes()
        self._points: dict[bytes, Point | None] = {self._lowest: point}
        # With many variables, differences of the whole would mix the penalty's errors into g.
        is_cheap = not problem.rows.is_differenced or problem.n > BY_VALUES_UP_TO
        is_given = problem.functions.has_gradient or not merit.weight
        self.has_gradient = (is_cheap and is_given) or not problem.is_small

    def point_at(self, u: Array, needs_slopes: bool = False) -> Point | None:
        problem, points, key = self._problem, self._points, u.tobytes()
        if key not in points:
            if len(points) >= KEPT_POINTS:
                oldest, next_oldest, *_ = points
                del points[next_oldest if oldest == self._lowest else oldest]
            if self._directions is None:
                points[key] = problem.evaluate(u.copy(), needs_f=False)
            else:
                x = self._point.x + (u - self.start) @ self._directions
                points[key] = problem.evaluate(problem.box.clip(x) if problem.bounded else x, False)
            self.has_met_wall |= points[key] is None
        if needs_slopes and (point := points[key]) and point.jacobian is None:
            if found := problem.with_slopes(point, bool(self.merit.weight)):
                points[key] = found
            return found
        return points[key]

    def value(self, u: Array) -> float:
        point, weight = self.point_at(u), self.merit.weight
        if point is None or (weight and not math.isfinite(point.f)):
            return math.inf
        value = (point.f if weight else 0.0) + self.merit.of_rows(point.rows)[0] + self.constant
        if value < self.least:
            self.least, self._lowest = value, u.tobytes()
        return value

    def gradient(self, u: Array) -> Array:
        if (point := self.point_at(u, True)) is None:
            return np.full(u.size, math.nan)
        g = self.merit.of_rows(point.rows)[1] @ point.jacobian
        g = g + point.g if self.merit.weight else g
        return g if self._directions is None else self._directions @ g

    def as_problem(self, metric: Metric, box: Box, g: Array, total: float = 0.0) -> Problem:
        """At the start, with this gradient, as a run whose f has fallen by this ``total``."""
        functions = Functions(self.value, self.gradient if self.has_gradient else None, ())
        functions.eps = functions.gradient_eps = DOUBLE_EPS  # any loss of digits counts as noise
        problem = Problem(
            functions, box, BY_DEFAULT, metric, Noise(self.noise) if self.noise else None
        )
        precision = problem.precision
        precision.first_value, precision.recent = self.first + total, abs(self.first)
        precision.start_value = precision.lowest = self.first
        problem.here = problem.differentiate(self.start, self.first, g)
        return problem
