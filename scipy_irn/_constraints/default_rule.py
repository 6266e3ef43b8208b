"""The default rule under constraints: by the reduced Hessian, or else by a subproblem's verdict."""

import math

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS, error_in
from .._kernels.quadratic_program import BOTH
from .._kernels.vectors import largest
from .._problem.endings import Status, Verdict
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import least_norm
from .._problem.point import Point
from .._problem.precision import ESTIMATED_SHARE
from .._steps.rule import Iteration
from .._stopping.messages import AT_MINIMUM, prediction
from .._stopping.negligible import REGULAR_ZERO, SHOWING
from .diagnosis import diagnose_rows
from .factored import by_factor
from .fallback import Fallback
from .filter import Filter
from .merit import Merit, MeritFunction, Minimum, penalised
from .model import Arrival, Lagrangian
from .qp_solver import DIFFERENCED
from .sqp import step_to
from .surface import Surface

SMALL_PENALTY, LARGE_PENALTY = 1e2, 1e4  # in the scales, for a subproblem that is the verdict
WILDEST = 1e10  # a scaled multiplier beyond this leaves no digit of f in the Lagrangian
SMALL_SHARE = 1e-9  # of f: as ``ESTIMATED_SHARE``, for the gap that a measured verdict leaves
INEXACT = 1e-2  # of the decrease that a measured Hessian predicts
POLISHED = 1e-8  # of the widths; a shorter last step is not worth its calls
MOST_STEPS = 4  # on the Hessian of one verdict


class ConstrainedDefaultRule:
    """Decides whether the run's point is a minimum, when the caller gives no tolerance."""

    confirmed: Minimum | None = None
    newton_steps = 0  # since then
    examined = -1  # the count of progress, at the latest measurement or subproblem
    _allowed = 0.0  # between f and the confirmed minimum
    _left_at = math.inf, -1  # f and that count, at the latest way down
    _last_round: tuple[Array, Array] | None = None  # its x and y; another from there takes them

    def __init__(self, model: Lagrangian, progress: Filter, fallback: Fallback) -> None:
        self._model, self._problem = model, model.problem
        self._progress, self._fallback = progress, fallback

    def verdict(self) -> Verdict | None:
        """That of the confirmed minimum, if it holds at the run's point."""
        problem, found = self._problem, self.confirmed
        if found is None or (problem.is_idle is not None and found.y[problem.is_idle].any()):
            return None  # the second rested on a slope that has proved to be noise
        excess = problem.rows.excess(problem.here.rows)
        gap = abs(problem.here.f + float(found.y @ excess) - found.least)
        if not gap <= self._allowed:
            return None
        numbers = prediction("The measured Hessian", gap, self._allowed)
        return found.verdict or Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")

    def adopt(self, found: Minimum) -> None:
        """f may differ from it by a negligible decrease, or by its own error."""
        level, noise = self._model.noise.of_sum(self._problem.here, found.y)
        share = SMALL_SHARE if self._problem.is_small else ESTIMATED_SHARE
        total, error = self._model.total_change, error_in(level, 0.0, 0.0, 0.0, DOUBLE_EPS, noise)
        negligible = max(share * min(level, total), REGULAR_ZERO * total)
        self._allowed = max(negligible, error, INEXACT * found.predicted)
        self.confirmed, self.newton_steps = found, 0

    def examine(self, stalled: bool) -> Iteration | None:
        """Gather the verdict, once for each gain. Return the step, if that moved the point."""
        model, qp, is_small = self._model, self._model.qp, self._problem.is_small
        forces = np.abs(model.multipliers) * model.scales.sizes
        if self.examined == self._progress.count or (forces > WILDEST * model.scales.f_scale).any():
            return None
        is_regular = qp and not qp.elasticity and (is_small or model.hessian.is_whole)
        self.examined, self.confirmed = self._progress.count, None
        if qp and is_regular:
            found = Surface(model, True).confirm(stalled) if is_small else by_factor(model, qp)
            if isinstance(found, Minimum):
                self.adopt(found)
                if (step := self._polish(found.step)) or not stalled or self.verdict():
                    return step
            elif step := self._way_down(found):
                return step
        if (is_regular and model.measure_noise()) or diagnose_rows(model):
            self.examined = -1
            return None
        return self._by_subproblem()

    def finish(self) -> Iteration | None:
        """Mend the violation that the verdict's step has left. The run's own would add to it."""
        model, problem, found = self._model, self._problem, self.confirmed
        if not (found and model.qp and problem.is_small) or self.newton_steps >= MOST_STEPS:
            return None
        point, (widths, sizes, _) = problem.here, model.scales
        is_held, is_fixed = np.split(model.sides != 0.0, [point.rows.size])
        gaps = np.where(model.sides < 0.0, *problem.limits)[: is_held.size] - point.rows
        if found.directions is None:  # by the subproblem's Hessian, over all the variables
            axes = found.fields["hess_inv"].sk
            normals, gaps = point.jacobian @ axes.T / sizes[:, None], gaps / sizes
            return self._polish(least_norm(normals[is_held], gaps[is_held], DIFFERENCED) @ axes)
        step = model.solver.shortest_move(gaps, is_held, widths * ~is_fixed)
        if not problem.is_differenced:  # which would be too rough to improve on that step
            slopes = point.g + model.least_multipliers() @ point.jacobian
            step -= found.directions @ slopes @ found.directions
        return self._polish(step)

    def _polish(self, step: Array) -> Iteration | None:
        """Callers of SLSQP expect more digits of x than a negligible decrease implies."""
        model, problem, point = self._model, self._problem, self._problem.here
        is_short = (np.abs(step) <= POLISHED * model.scales.widths).all()
        if is_short and model.optimality.is_feasible and self.verdict():
            return None
        there, self.newton_steps = problem.beside(point, step), self.newton_steps + 1
        there = there and problem.with_slopes(there)
        return there and step_to(point, there, kinds.REDUCED, shortened=False)

    def _way_down(self, steps: list[Array]) -> Iteration | None:
        """The best. Only after a gain, as rows with no multiplier may send the run back."""
        model, point, (f, count) = self._model, self._problem.here, self._left_at
        has_gained = f - point.f > ESTIMATED_SHARE * max(abs(point.f), model.total_change)
        if not (steps and has_gained and count < self._progress.count):
            return None
        self._left_at = point.f, self._progress.count
        function = MeritFunction(model, penalised(model, model.multipliers, 1.0))
        x = min((self._problem.nearby(point, step) for step in steps), key=function.value)
        is_lower = function.least < function.first - point.error
        there = function.point_at(x, needs_slopes=True) if is_lower else None
        self.examined = -1 if there else self.examined
        return there and step_to(point, there, kinds.ESCAPE)

    def _by_subproblem(self) -> Iteration | None:
        """The fallback, which holds however degenerate the point is."""
        model, point, last = self._model, self._problem.here, self._last_round
        penalty = LARGE_PENALTY
        if self._problem.is_small:
            model.restart()  # a stale f_scale would make the penalty so stiff that it hid a slope
            penalty = SMALL_PENALTY * max(1.0, model.curvature() / model.scales.f_scale)
        y = last[1] if last and (last[0] == point.x).all() else model.least_multipliers()
        there, new_y, found = self._fallback.minimise(merit := penalised(model, y, penalty), True)
        if there is None:
            return None
        self._last_round = there.x, new_y
        if found and not self._still_slopes(there, merit):
            self.adopt(found)
        if (there.x == point.x).all():
            return None
        model.multipliers, model.arrival = new_y, Arrival.JUMP
        return step_to(point, there, kinds.SUBPROBLEM)

    def _still_slopes(self, point: Point, merit: Merit) -> bool:
        """Whether the merit function gains what its slope along the constraints promises.

        A subproblem cannot tell, as the penalty's slope across them may swamp that one.
        """
        model, problem, widths = self._model, self._problem, self._model.scales.widths
        terms, forces = merit.of_rows(point.rows)
        is_held = np.append(forces != 0.0, problem.pressures(point, point.g, forces) != 0.0)
        y = model.solver.fitted_multipliers(point, model.scales, BOTH * is_held)
        slopes = (point.g + y @ point.jacobian - problem.pressures(point, point.g, y)) * widths
        level, noise = model.noise.of_sum(point, y)
        gain = SHOWING * (ESTIMATED_SHARE * max(level, model.total_change) + DEVIATIONS * noise)
        step = slopes * np.divide(-gain, slopes @ slopes)
        near = problem.beside(point, step * widths) if largest(step) <= 1.0 else None
        return bool(near and point.f + terms - near.f - merit.of_rows(near.rows)[0] > 0.5 * gain)
