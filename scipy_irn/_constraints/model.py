"""The state of a constrained run: its multipliers, scales and next step."""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .._curvature.balance import are_unlike
from .._curvature.lagrangian import LagrangianHessian
from .._kernels import constraints as kernels
from .._kernels.jit import NOTHING, Array
from .._kernels.quadratic_program import working_set
from .._kernels.vectors import largest
from .._problem.constrained import Constrained
from .._problem.matrices import entries, largest_entries, scaled, with_entries
from .._problem.metric import are_alike
from .._problem.point import Point
from .._problem.row_noise import RowNoise
from .._problem.slopes import Scales, Steps, plain_steps
from .._problem.widths import STALE_WIDTH, measure_widths
from .program import Program, Solution
from .qp_solver import DIFFERENCED, EXACT, FAR, JUMP, QpSolver

# In the scales: unless a probe saw one, and if so.
FIRST_CURVATURE, LEAST_FIRST_CURVATURE = 0.5, 0.1


class Optimality(NamedTuple):
    """How near the run's point is to meeting its constraints."""

    level: float  # the size of the Lagrangian's terms, which sets its rounding
    violation: float  # the largest
    infeasibility: float  # the 2-norm of the violations, as progress weighs them
    worth: float  # by their multipliers, of the distances from the limits that are violated or held
    distance: float  # the largest of those, in the scales
    is_feasible: bool
    is_nearly_feasible: bool  # which is enough at a stall
    errors: Array  # by rows: each constraint's error, and the violations that those two allow


class Line(NamedTuple):
    """The merit function along the model's step."""

    step: Array
    inverse_penalty: Array
    value: float
    slope: float


class Arrival(Enum):
    """What the move to a point says of the curvature."""

    STEP = auto()  # it is short and exact enough to learn from
    ENTRY = auto()  # nothing, as it only leaves the bounds for interior-point steps
    JUMP = auto()  # nothing, as a subproblem made it. That ends any interior-point steps


class Lagrangian:
    """Holds what a constrained run knows at its point, whose ``g_max`` is the Lagrangian's.

    ``y`` came with the point. ``multipliers`` are the best estimate there, and go with the next
    point. ``sides`` is the working set. ``qp`` is None where the model has no step.
    """

    scales: Scales
    optimality: Optimality
    line: Line
    qp: Solution | None = None
    predicted = math.inf  # the decrease, by its curvature
    arrival = Arrival.STEP  # at the next point
    total_change = 0.0  # how far f has moved; it may have had to rise
    _last_scale = _steepest = 0.0  # of f: its latest scale, and its largest slope in the widths

    def __init__(
        self, problem: Constrained, hessian: LagrangianHessian, most_bytes: float, recalled: Any
    ) -> None:
        """``recalled`` may hold an earlier run's ``y`` and ``sides``."""
        self.problem, self.hessian, self.start = problem, hessian, problem.here
        self.noise, self.solver = RowNoise(problem), QpSolver(problem, hessian, most_bytes)
        self._lowest = self._highest = problem.here.f
        m = problem.here.rows.size
        self.y, self.sides = np.zeros(m), np.zeros(m + problem.n)
        if recalled and recalled[0].size == m:
            self.y, self.sides = recalled[0], working_set(recalled[1], *problem.limits)
        self.multipliers, self._pattern = self.y, entries(problem.here.jacobian)[1:]

    def arrive(self, there: Point) -> None:
        """Move to an accepted point."""
        problem, hessian, here, qp = self.problem, self.hessian, self.problem.here, self.qp
        arrival, self.arrival = self.arrival, Arrival.STEP
        problem.here, self.y = there, self.multipliers
        self._lowest, self._highest = min(self._lowest, there.f), max(self._highest, there.f)
        self.total_change = max(self._highest - there.f, there.f - self._lowest)
        if problem.is_idle is not None and self.noise.wake_violated_rows(problem.is_idle):
            return self.restart(differences_again=True)
        if arrival is Arrival.JUMP:
            self.solver.resume(None, 0.0)
        is_step = arrival is Arrival.STEP
        if is_step and hessian.weighs_rows and qp and (self.solver.shift or qp.elasticity):
            self.y = self.solver.fitted_multipliers(there, self.scales, self.sides)
        if hessian.has_parts:
            self._find_hessian()
        if is_step and not hessian.is_whole:
            change = there.g - here.g + self.y @ (there.jacobian - here.jacobian)
            hessian.learn(np.array([there.x - here.x, change]))
        return self.plan()

    def plan(self) -> None:
        """Solve the quadratic program at the run's point, and see what its multipliers show."""
        problem, hessian, solver = self.problem, self.hessian, self.solver
        x, f, g, *_, c, jacobian = problem.here
        self.entries = (jacobian.ravel(), *self._pattern) if problem.is_dense else entries(jacobian)
        y = self.y if problem.is_idle is None else self.y * ~problem.is_idle
        scales, self._steepest, data, (slope, *rest) = kernels.pose(
            x, f, g, c, self.entries, y, problem.limits, self.noise.table,
            self._measured, hessian.diagonal, self._steepest, self._last_scale,
            DIFFERENCED if problem.rows.is_differenced else EXACT,
        )  # fmt: skip
        normals = data.reshape(jacobian.shape) if problem.is_dense else with_entries(jacobian, data)
        program, self.scales = Program(slope, normals, *rest), Scales(*scales)
        qp = solver.solve(program, self.scales, self.sides)
        if not qp or qp.length > FAR or qp.heaviest > JUMP:
            qp = solver.tamed(qp, self.sides)
        self.qp, self.predicted = qp, 0.5 * abs(qp.curvature) * scales[2] if qp else math.inf
        self.sides, self._last_scale = qp.sides if qp else self.sides, self.scales.f_scale
        y = qp.multipliers if qp and not qp.elasticity else program.guess
        u, elasticity = (qp.step, qp.elasticity) if qp else (0.0 * x, 0.0)
        (self.multipliers, projected, g_max, x_max, error, found), line = kernels.assess(
            x, f, g, c, self.entries, problem.limits, self.noise.table,
            scales, y, self.sides, u, elasticity,
        )  # fmt: skip
        self.optimality, self.line = Optimality(*found), Line(*line)
        known = {"x_max": x_max, "error": error, "rows": c, "jacobian": jacobian}
        problem.here = Point(x, f, g, projected, g_max, **known)
        if problem.is_differenced:
            problem.lengths = self.noise.steps(self.scales, found[0], self.y, hessian.diagonal)

    def least_multipliers(self) -> Array:
        """Those that owe nothing to the Hessian, and have no part that is undetermined.

        The step's own serve instead if they are far nearer to making the point stationary.
        """
        point, widths, own = self.problem.here, self.scales.widths, self.multipliers
        y = self.solver.fitted_multipliers(point, self.scales, self.sides)
        return (
            y if kernels.fits(point.g, self.entries, y, own, self.sides[y.size :], widths) else own
        )

    def curvature(self) -> float:
        """The most that one variable's curvature adds to f over its width."""
        return largest(self.hessian.diagonal * self.scales.widths**2)

    def refine_differences(self) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.problem.is_central or not self.problem.is_differenced:
            return False
        self.problem.is_central = True
        self.problem.difference_again(self.problem.lengths)
        self.plan()
        return True

    def measure_noise(self) -> bool:
        """If it is more than was allowed for, restart and return True."""
        if is_news := self.noise.measure(self.scales.widths):
            self.restart(differences_again=True)
        return is_news

    def restart(self, differences_again: bool = False) -> None:
        """Forget the curvature. No width shrinks, as f would make them tiny near a minimum."""
        if differences_again:
            steps = self.noise.steps(
                self.scales, self.optimality.level, self.y, self.hessian.diagonal
            )
            self.problem.difference_again(steps)
            self.plan()
        known = None, self.scales.widths, self.curvature()
        self._adopt(*measure_widths(self.noise, self.solver.shortest_move, *known), False)

    def find_scales(self) -> None:
        """An earlier run's Hessian is kept if it suits them."""
        metric = self.problem.metric
        earlier, metric.is_inherited = metric.widths if metric.learned else None, False
        widths, seen = measure_widths(self.noise, self.solver.shortest_move, earlier)
        self._adopt(
            widths,
            seen,
            metric.learned and (earlier is None or are_alike(earlier, widths, STALE_WIDTH)),
        )

    def _adopt(self, widths: Array, seen: Array, keeps_hessian: bool) -> None:
        """Start from these widths, and from any curvature that was seen along each variable."""
        problem, point = self.problem, self.problem.here
        self._measured, self._steepest = np.array([point.x, widths]), 0.0
        f_scale = float(np.abs(point.g * widths).max()) or abs(point.f) or 1.0
        if not keeps_hessian:
            usual = f_scale / widths / widths
            if not (problem.is_small or are_unlike(1.0 / widths)):  # slopes are uneven by chance
                usual = np.full(problem.n, np.median(usual))
            floors = np.where(seen > 0.0, LEAST_FIRST_CURVATURE, FIRST_CURVATURE) * usual
            self.hessian.start_afresh(np.maximum(seen, floors), widths)
        if self.hessian.has_parts:
            sizes = largest_entries(scaled(point.jacobian, np.ones(self.y.size), widths), 1)
            self.scales = Scales(widths, np.where(sizes > 0.0, sizes, 1.0), f_scale)
            if self.hessian.weighs_rows:
                violated = np.append(np.sign(problem.rows.excess(point.rows)), 0.0 * widths)
                sides = working_set(np.where(self.sides, self.sides, violated), *problem.limits)
                self.y = self.solver.fitted_multipliers(point, self.scales, sides)
            self._find_hessian()
        self.plan()

    def _find_hessian(self) -> None:
        widths, sizes, f_scale = self.scales
        steps, errors = Steps(widths, NOTHING, NOTHING), NOTHING
        if self.hessian.is_differenced:
            steps = plain_steps(widths, self.noise.accuracy(sizes, f_scale))
            errors = self.noise.errors(sizes, f_scale)
        self.hessian.arrive(self.problem.here, self.y, steps, errors)
