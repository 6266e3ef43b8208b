"""The reduced Hessian of a large problem, judged by the factor of its KKT system."""

import math

import numpy as np

from .._kernels import tangent as kernels
from .._kernels.constraints import lagrangian_gradient
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest_ratio
from .._problem.metric import Product
from .._problem.precision import ESTIMATED_SHARE
from .._problem.sparsity import mixed
from .kkt import Shifting
from .model import Lagrangian
from .qp_step import EXACT, QpStep
from .reduced import REACH, Newton, Reduced

AGREEMENT = 0.3  # with the Lagrangian's rise; errors of differences show most where it is flattest
FLAT = 1e-10  # in the scales: a curvature whose sign cannot be told
AT_A_VERTEX = 1e-3  # of a force's work: with less in curvature, only the rows have given way


class FactoredHessian(Reduced):
    """For a run that has the whole Hessian, so that its own steps are Newton's.

    The factor's inertia shows that it is definite. Values then test it along one direction, in
    which the flattest tangents weigh most.
    """

    def __init__(self, model: Lagrangian) -> None:
        point, y = model.point, model.multipliers
        self._slopes = lagrangian_gradient(point.g, y, point.entries)
        super().__init__(model, y, kernels.held(model.sides, y, self._slopes, *model.scales))

    def is_confirmed(self, decrease: float) -> bool:
        """Whether it is positive definite, and the functions follow it beyond this decrease."""
        model, problem, point, m = self._model, self._problem, self._point, self.y.size
        (widths, _, f_scale), self.directions = model.scales, np.empty((0, problem.n))
        self._aim_beyond(decrease)
        if not self._is_nearly_convex():
            return False
        self._flat = max(FLAT, model.qp_solver.shift)
        if not (self.slopes_agree(problem.box.fit(point.x, mixed(REACH * widths)))):
            return False
        is_held = model.sides != 0.0
        is_held[m:] |= np.minimum(*problem.box.room(point.x)) < kernels.CLOSE * widths
        if not (self._inverse(self.sides != 0.0) and (solve := self._inverse(is_held))):
            return False
        force = mixed(np.ones(problem.n))
        y, u = np.split(solve(np.append(np.zeros(m), force)), [m])
        curvature = dot(u, model.qp_solver.kkt.curvature(u))
        raised = dot(u, force) - EXACT * dot(y, y)  # with all that was added to the Hessian
        if raised <= AT_A_VERTEX * dot(u, force) or not u.any():
            return True
        self.directions = (u * widths / math.sqrt(raised * f_scale))[None]
        return self._follows(self.directions[0], curvature / raised)

    def newton(self, qp: QpStep) -> Newton:
        point, self.y = self._model.point, qp.y
        least = point.f + dot(point.g, qp.step) + 0.5 * qp.curvature
        return Newton(qp.step, 0.0 * qp.step, 0.5 * abs(qp.curvature), least)

    def holds(self) -> bool:
        return super().holds() and self._is_nearly_convex()

    def _is_nearly_convex(self) -> bool:
        """Whether the curvature that a shift hides could gain nothing over all the widths."""
        model = self._model
        gain = model.qp_solver.shift * model.scales.f_scale * self._problem.n
        return gain <= ESTIMATED_SHARE * max(abs(model.point.f), model.total_change)

    def _inverse(self, is_held: np.ndarray) -> Product | None:
        solver = Shifting(self._model.qp_solver.kkt, np.full(self.y.size, EXACT), 0.0)
        solver.shift = solver.most_shift = self._flat
        try:
            return solver.on_face(is_held, self._model.qp_solver.stiffness)
        except np.linalg.LinAlgError:
            return None

    def _follows(self, direction: Array, curvature: float) -> bool:
        """Along a direction of unit curvature. One call."""
        problem, point = self._problem, self._point
        reach = kernels.LONGEST / largest_ratio(direction, self._model.scales.widths)
        room = kernels.room(point.x, direction, problem.limits, problem.max_step)
        length = min(math.sqrt(2.0 * self.rise), reach, room)
        rise = self._change_over(point, length * direction) - length * dot(self._slopes, direction)
        predicted = self.rise = 0.5 * length * length
        return abs(rise - curvature * predicted) <= AGREEMENT * predicted + self._f_error
