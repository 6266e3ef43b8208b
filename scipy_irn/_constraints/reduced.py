"""The Lagrangian's Hessian on the tangent space of the active constraints, measured directly."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import tangent as kernels
from .._kernels.constraints import lagrangian_gradient
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest_ratio
from .._problem.functions import DOUBLE_EPS
from .._problem.precision import LEAST_SECOND, LIKELY_ROUNDINGS, MOST_SECOND
from .._stopping.confirm import HOLDS_OVER
from .._stopping.measurement import BY_DIFFERENCES
from .._stopping.spot_checks import AGREEMENT
from .._stopping.verify import CHECKED_OVER
from .iterate import Iterate
from .model import Lagrangian
from .qp_step import QpStep
from .tangent_space import TangentSpace

RESOLVED = 10.0  # times the error in the Lagrangian, for a second difference
FAINT, SIZINGS = 0.1, 2  # a probe with less of its aimed length is lengthened, so many times
INWARD = 1e-6  # of each size, for the values that check the slopes across the constraints
SLOPE_ERROR = 0.1  # the share of such a change that curvature may explain
LEAST_SLOPE = 1e-3  # in the scales: a slope counts as this, to leave room for curvature
NUDGE = 3e-2  # of the widths: far enough from a saddle to see its slope, and still in its basin
REACH = 0.1  # of the widths; a direction with no clear rise so near is flat


class Newton(NamedTuple):
    """Newton's step from the run's point, and what it predicts."""

    along: Array  # the tangents
    across: Array
    decrease: float  # along the tangents
    least: float  # f at its end


class Reduced:
    """The Hessian along the constraints that are held, and the tests of it by values.

    ``directions`` are conjugate tangents, with unit curvature.
    """

    directions: Array
    is_regular = True  # False if some variables are loose
    rise: float  # of the Lagrangian, over which it was tested

    def __init__(self, model: Lagrangian, y: Array, sides: Array) -> None:
        self._model, self._problem, self.y, self.sides = model, model.problem, y, sides
        self._point, self._f_error = model.point.copy(), model.f_error
        rounding = LIKELY_ROUNDINGS * DOUBLE_EPS * model.optimality.level
        self._aim = max(MOST_SECOND * rounding, LEAST_SECOND * model.noise)

    def newton(self, qp: QpStep) -> Newton:
        raise NotImplementedError

    def holds(self) -> bool:
        """Whether it still describes the run's point."""
        model, sides = self._model, self.sides
        change = self._change(model.point)
        return abs(change) <= HOLDS_OVER * self.rise and not (sides * (model.sides - sides)).any()

    def slopes_agree(self, inward: Array) -> bool:
        """Whether f and the held rows change as their slopes say, on leaving the constraints."""
        model, problem, point = self._model, self._problem, self._point
        if not (size := largest_ratio(inward, model.scales.widths)):
            return True
        room = kernels.room(point.x, inward, problem.limits, problem.max_step)
        share = min(INWARD / size, room)
        if (near := problem.evaluate(problem.box.clip(point.x + share * inward))) is None:
            return True
        step, (_, sizes, f_scale) = near.x - point.x, model.scales
        errors = np.abs(near.c - point.c - point.jacobian @ step)
        errors -= SLOPE_ERROR * max(share, LEAST_SLOPE * INWARD) * sizes
        errors -= model.precision.row_errors(point, model.scales)
        slope = dot(point.g, step)
        allowed = SLOPE_ERROR * max(abs(slope), LEAST_SLOPE * INWARD * f_scale) + self._f_error
        is_held = self.sides[: errors.size] != 0.0
        return abs(near.f - point.f - slope) <= allowed and not (errors[is_held] > 0.0).any()

    def _aim_beyond(self, decrease: float) -> None:
        self.rise = max(0.5 * self._aim, CHECKED_OVER * decrease)

    def _change_over(self, point: Iterate, step: Array) -> float:
        near = self._problem.evaluate(self._problem.box.clip(point.x + step))
        return math.nan if near is None else self._change(near, point)

    def _change(self, near: Iterate, start: Iterate | None = None) -> float:
        """In the Lagrangian."""
        start = start or self._point
        return near.f - start.f + dot(self.y, near.c - start.c)


class ReducedHessian(Reduced):
    """For few variables: measures the Hessian along each tangent at the run's point."""

    def __init__(self, model: Lagrangian, space: TangentSpace) -> None:
        super().__init__(model, space.y, space.sides)
        self.space, self._matrix = space, np.empty((0, 0))
        self.is_regular = not space.loose.any()

    def measure(self, directions: Array) -> bool:
        """From probes along these. Return whether it is clearly positive definite."""
        problem, point, widths = self._problem, self._point, self._model.scales.widths
        self._around = point.x, problem.limits, widths, problem.max_step
        self._offsets = kernels.probes(directions, math.sqrt(self._aim), *self._around)
        if not len(directions):
            self._factor, self.directions, self._slopes = np.empty((0, 0)), directions, np.empty(0)
            return True
        matrix = self._by_values() if problem.is_differenced else self._by_gradients()
        error = self._f_error * (RESOLVED if problem.is_differenced else kernels.LONGEST)
        self._matrix, factor = matrix, matrix.copy()
        if not kernels.factorise(factor, error, BY_DIFFERENCES):
            return False
        self._factor, self.directions = factor, kernels.forward(factor, self._offsets)
        return True

    def way_off_saddle(self) -> Iterate | None:
        """A point along the most negative curvature, at which the Lagrangian is clearly lower."""
        model, problem, point = self._model, self._problem, self._point
        if not (self._matrix.size and np.isfinite(self._matrix).all()):
            return None
        values, vectors = np.linalg.eigh(self._matrix + self._matrix.T)
        if not values[0] < -RESOLVED * self._f_error:
            return None
        step = vectors[:, 0] @ self._offsets
        step *= min(
            NUDGE / largest_ratio(step, model.scales.widths),
            np.min(problem.max_step / np.abs(step)),
        )
        ends = [problem.evaluate(problem.box.clip(point.x + way)) for way in (step, -step)]
        merit = model.merit(self.y, 1.0)
        level = merit.value(point) - RESOLVED * self._f_error
        best = min(filter(None, ends), key=merit.value, default=None)
        if best is None or not (merit.value(best) < level and model.differentiate(best)):
            return None
        best.y, best.is_for_bfgs = self.y, True
        return best

    def newton(self, qp: QpStep) -> Newton:
        point, (along, decrease), across = (
            self._model.point,
            self.along(),
            self.space.across(qp.step),
        )
        left = self._problem.rows.excess(point.c + point.jacobian @ across)
        return Newton(
            along, across, decrease, point.f + dot(point.g, across) + dot(self.y, left) - decrease
        )

    def along(self) -> tuple[Array, float]:
        """Newton's step along the tangents from the run's point, and its predicted decrease."""
        point = self._model.point
        slopes = self._slopes if point.x is self._point.x else self._slopes_at(point)
        parts = kernels.forward(self._factor, slopes[:, None]).ravel()
        return -parts @ self.directions, 0.5 * dot(parts, parts)

    def agrees(self, decrease: float) -> bool:
        """Whether the Lagrangian follows the model along a mixture of the directions. One call."""
        problem, point, count = self._problem, self._point, len(self.directions)
        self._aim_beyond(decrease)
        if not count:
            return True
        step, weights, curvature = kernels.mixture(self._factor, self._offsets, self.space.clear)
        size, length = largest_ratio(step, self._model.scales.widths), math.sqrt(2.0 * self.rise)
        if length * size > REACH:
            return False
        length = max(length, kernels.SHORTEST / size)
        length = min(length, kernels.room(point.x, step, problem.limits, problem.max_step))
        rise = self._change_over(point, length * step) - length * dot(weights, self._slopes)
        predicted = 0.5 * length * length * curvature
        self.rise = max(self.rise, predicted / count)
        allowed = AGREEMENT * predicted / math.sqrt(count) + math.sqrt(count) * self._f_error
        return abs(rise - predicted) <= allowed < 0.5 * predicted

    def _by_gradients(self) -> Array:
        point, y, offsets = self._point, self.y, self._offsets
        here = lagrangian_gradient(point.g, y, point.entries)
        self._slopes, hessian = offsets @ here, self._model.hessian
        if hessian.is_whole and hessian.given is not None:
            return offsets @ hessian.given @ offsets.T
        return offsets @ (np.array([self._gradient(point.x + each) for each in offsets]) - here).T

    def _gradient(self, x: Array) -> Array:
        near = self._problem.evaluate(x)
        if near is None or not self._model.differentiate(near):
            return np.full(x.size, math.nan)
        return lagrangian_gradient(near.g, self.y, near.entries)

    def _by_values(self) -> Array:
        point, offsets = self._point, self._offsets
        found = self._parabolas(point, offsets)
        for _ in range(SIZINGS):
            shares = np.sqrt(np.maximum(np.abs(found[1]), self._f_error) / self._aim)
            if not (shares < FAINT).any():
                break
            longer = kernels.probes(offsets / shares[:, None], 1.0, *self._around)
            due = FAINT * np.abs(longer).sum(axis=1) > np.abs(offsets).sum(axis=1)
            offsets[due], found[:, due] = longer[due], self._parabolas(point, longer[due])
        self._slopes, curvatures = found
        changes, matrix = self._slopes + 0.5 * curvatures, np.diag(curvatures)
        for a, offset in enumerate(offsets):
            pairs = [self._change_over(point, each) for each in offsets[:a] + offset]
            matrix[a, :a] = matrix[:a, a] = pairs - changes[:a] - changes[a]
        return matrix

    def _parabolas(self, point: Iterate, offsets: Array) -> Array:
        """The slope and the second difference along each offset. Beside a bound, both are ahead."""
        problem, found = self._problem, []
        for offset in offsets:
            is_centred = kernels.room(point.x, -offset, problem.limits, problem.max_step) >= 1.0
            near, far = (self._change_over(point, t * offset) for t in (1, -1 if is_centred else 2))
            curvature = near + far if is_centred else far - 2.0 * near
            found.append((near - 0.5 * curvature, curvature))
        return np.reshape(found, (-1, 2)).T.copy()

    def _slopes_at(self, point: Iterate) -> Array:
        y = self.y = self._model.least_multipliers()
        if self._problem.is_differenced:
            return self._parabolas(point, self._offsets)[0]
        return self._offsets @ lagrangian_gradient(point.g, y, point.entries)
