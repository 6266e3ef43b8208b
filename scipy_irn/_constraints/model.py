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
from .._kernels.vectors import largest, largest_ratio
from .._problem.constrained import Constrained
from .._problem.matrices import AnyMatrix, entries, largest_entries, scaled, with_entries
from .._problem.metric import are_alike
from .._problem.point import Point
from .._problem.row_noise import RowNoise
from .._problem.slopes import Steps, plain_steps
from .._problem.widths import STALE_WIDTH, Sizing, guess_widths
from .program import Program, Scales, Solution
from .qp_solver import DIFFERENCED, EXACT, FAR, JUMP, QpSolver

# In the scales: unless a probe saw one, and if so.
FIRST_CURVATURE, LEAST_FIRST_CURVATURE = 0.5, 0.1
LEAST_STEP = 1e-3  # of a plain step for differences, however sharp the curvature
SHARPEST = (
    1e-2  # of the widths: the least radius of a row's curvature, before they are measured again
)
CLEAR_TURN = 1e-2  # of a row's gradient; less may be the error of differences
MOST_REMEASURINGS, NARROWEST = 3, 1e-6  # at the tip of a cone, the widths would shrink for ever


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


class Arrival(Enum):
    """What the move to a point says of the curvature."""

    STEP = auto()  # it is short and exact enough to learn from
    ENTRY = auto()  # nothing, as it only leaves the bounds for interior-point steps
    JUMP = auto()  # nothing, as a subproblem made it. That ends any interior-point steps
    SURPRISE = auto()  # that what was learned is stale


class Lagrangian:
    """Holds what a constrained run knows at its point, whose ``g_max`` is the Lagrangian's.

    ``y`` came with the point. ``multipliers`` are the best estimate there, and go with the next
    point. ``sides`` is the working set. ``qp`` is None where the model has no step.
    """

    scales: Scales
    _narrowest: Array  # that the widths may become
    optimality: Optimality
    qp: Solution | None = None
    predicted = math.inf  # the decrease, by its curvature
    arrival = Arrival.STEP  # at the next point
    total_change = 0.0  # how far f has moved; it may have had to rise
    _remeasurings, _last_scale = 0, 0.0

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
        problem.here, self.y, arrival, self.arrival = (
            there,
            self.multipliers,
            self.arrival,
            Arrival.STEP,
        )
        self._lowest, self._highest = min(self._lowest, there.f), max(self._highest, there.f)
        self.total_change = max(self._highest - there.f, there.f - self._lowest)
        if problem.is_idle is not None and self.noise.wake_violated_rows(problem.is_idle):
            return self.restart(differences_again=True)
        if arrival in (Arrival.JUMP, Arrival.SURPRISE):
            self.solver.resume(None, 0.0)
        elif (
            arrival is Arrival.STEP
            and hessian.weighs_rows
            and qp
            and (self.solver.shift or qp.elasticity)
        ):
            self.y = self.solver.fitted_multipliers(there, self.scales, self.sides)
        if arrival is Arrival.SURPRISE:
            return self.restart()
        if hessian.has_parts:
            self._find_hessian()
        if arrival is Arrival.STEP and (problem.is_small or not hessian.is_whole):
            step, turn = there.x - here.x, there.jacobian - here.jacobian
            if (
                problem.is_small
                and self._remeasurings < MOST_REMEASURINGS
                and not problem.rows.is_linear.all()
            ):
                if self._turns_sharply(step, turn):
                    self._remeasurings += 1
                    is_noisy = problem.rows.is_differenced and self.measure_noise()
                    return None if is_noisy else self.measure_scales(True, self._narrowest)
            hessian.learn(np.array([step, there.g - here.g + self.y @ turn]))
        return self.plan()

    def jump_to(self, point: Point, y: Array) -> None:
        self.multipliers, self.arrival = y, Arrival.JUMP
        self.arrive(point)

    def plan(self) -> None:
        """Solve the quadratic program at the run's point, and see what its multipliers show."""
        problem, hessian, solver = self.problem, self.hessian, self.solver
        x, f, g, *_, c, jacobian = problem.here
        self.entries = (jacobian.ravel(), *self._pattern) if problem.is_dense else entries(jacobian)
        scales, self._steepest, data, (slope, *rest) = kernels.pose(
            x, f, g, c, self.entries, self.y if problem.is_idle is None else self.y * ~problem.is_idle,
            problem.limits, self.noise.table, self._measured, hessian.diagonal, self._steepest,
            self._last_scale, DIFFERENCED if problem.rows.is_differenced else EXACT,
        )  # fmt: skip
        normals = data.reshape(jacobian.shape) if problem.is_dense else with_entries(jacobian, data)
        program, self.scales = Program(slope, normals, *rest), Scales(*scales)
        qp = solver.solve(program, self.scales, self.sides)
        if not qp or qp.length > FAR or qp.heaviest > JUMP:
            qp = solver.tamed(qp, self.sides)
        self.qp, self.predicted = qp, 0.5 * abs(qp.curvature) * scales[2] if qp else math.inf
        self.sides, self._last_scale = qp.sides if qp else self.sides, self.scales.f_scale
        y = qp.multipliers if qp and not qp.elasticity else program.guess
        self.multipliers, projected, g_max, x_max, error, found = kernels.optimality(
            x, f, g, c, self.entries, problem.limits, self.noise.table, *self.scales, y, self.sides
        )
        self.optimality = Optimality(*found)
        problem.here = Point(
            x, f, g, projected, g_max, x_max=x_max, error=error, rows=c, jacobian=jacobian
        )
        if problem.is_differenced:
            self._choose_steps()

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
        self._difference_again()
        self.plan()
        return True

    def measure_noise(self) -> bool:
        """If it is more than was allowed for, restart and return True."""
        if is_news := self.noise.measure(self.scales.widths):
            self.restart(differences_again=True)
        return is_news

    def restart(self, differences_again: bool = False) -> None:
        """Forget the curvature. No width shrinks, as f would make them tiny near a minimum."""
        if differences_again and self.problem.is_differenced:
            self._choose_steps()
        if differences_again:
            self._difference_again()
            self.plan()
        self.measure_scales(True, self.scales.widths)

    def start_over(self) -> None:
        """Go back to x0, with nothing learned."""
        self.problem.here, self.y, self.sides = self.start, 0.0 * self.y, 0.0 * self.sides
        self.measure_scales(False, 0.0)

    def measure_scales(
        self, probes_all: bool, least: Array | float, is_first: bool = False
    ) -> None:
        """They give the Hessian's first guess, unless an earlier run's still suits them."""
        problem, metric, noise = self.problem, self.problem.metric, self.noise
        accuracy, is_warm = (
            noise.first_accuracy(self.curvature() if probes_all else 0.0),
            is_first and metric.learned,
        )
        sizing, earlier = (
            Sizing(problem, accuracy, self.solver.shortest_move),
            metric.widths if is_warm else None,
        )
        widths = sizing.of_few(probes_all, earlier) if problem.is_small else sizing.of_many()
        widths = np.maximum(widths, least)
        if sizing.looks_noisy and noise.measure(guess := np.maximum(guess_widths(problem), least)):
            problem.lengths = plain_steps(guess, noise.first_accuracy(0.0))
            self._difference_again()  # as those widths were the noise's
            return self.measure_scales(probes_all, least, is_first)
        if sizing.was_resized and problem.is_differenced:
            problem.lengths = plain_steps(widths, accuracy)
            self._difference_again()
        point = problem.here
        self._measured, self._steepest = np.array([point.x, widths]), 0.0
        f_scale = float(np.abs(point.g * widths).max()) or abs(point.f) or 1.0
        self._narrowest = self._narrowest if self._remeasurings else NARROWEST * widths
        if not (is_warm and (earlier is None or are_alike(earlier, widths, STALE_WIDTH))):
            usual, seen = f_scale / widths / widths, sizing.curvatures
            if not (problem.is_small or are_unlike(1.0 / widths)):  # slopes are uneven by chance
                usual = np.full(problem.n, np.median(usual))
            floors = np.where(seen > 0.0, LEAST_FIRST_CURVATURE, FIRST_CURVATURE) * usual
            self.hessian.start_afresh(np.maximum(seen, floors), widths)
        metric.is_inherited = False
        if self.hessian.has_parts:
            sizes = largest_entries(scaled(point.jacobian, np.ones(self.y.size), widths), 1)
            self.scales = Scales(widths, np.where(sizes > 0.0, sizes, 1.0), f_scale)
            if self.hessian.weighs_rows:
                violated = np.append(np.sign(problem.rows.excess(point.rows)), 0.0 * widths)
                sides = np.where(self.sides, self.sides, violated)
                self.y = self.solver.fitted_multipliers(
                    point, self.scales, working_set(sides, *problem.limits)
                )
            self._find_hessian()
        return self.plan()

    def _turns_sharply(self, step: Array, turn: AnyMatrix) -> bool:
        """Whether a working row turned so fast in a short step that the widths seem too wide."""
        widths, sizes, _ = self.scales
        if (length := largest_ratio(step, widths)) >= SHARPEST:
            return False
        turns = largest_entries(scaled(turn, self.sides[: sizes.size] != 0.0, widths), 1)
        return largest_ratio(turns, sizes) > max(CLEAR_TURN, length / SHARPEST)

    def _find_hessian(self) -> None:
        widths, sizes, f_scale = self.scales
        steps, errors = Steps(widths, NOTHING, NOTHING), NOTHING
        if self.hessian.is_differenced:
            steps = plain_steps(widths, self.noise.accuracy(sizes, f_scale))
            errors = self.noise.errors(sizes, f_scale)
        self.hessian.arrive(self.problem.here, self.y, steps, errors)

    def _choose_steps(self) -> None:
        """For differences, to balance the noise in the Lagrangian against its curvature."""
        (widths, sizes, f_scale), levels = self.scales, self.noise.levels
        _, forward, central = plain_steps(widths, accuracy := self.noise.accuracy(sizes, f_scale))
        error = max(self.optimality.level * accuracy, levels[-1] + np.abs(self.y) @ levels[:-1])
        shares = np.fmin(2.0 * np.sqrt(error / self.hessian.diagonal) / forward, 1.0)
        shares = np.maximum(shares, LEAST_STEP)
        self.problem.lengths = Steps(widths, shares * forward, shares * central)

    def _difference_again(self) -> None:
        """The old derivatives stay, unless the new are finite."""
        self.problem.here = self.problem.with_slopes(self.problem.here) or self.problem.here
