"""The safe rule: the method of multipliers, and the search for feasibility."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.vectors import largest, projected_gradient
from .._problem.degeneracy import listed
from .._problem.endings import Halt, Stall, Status, Verdict
from .._problem.point import Point
from .._steps.rule import Iteration
from .._stopping.negligible import is_slight_beside
from .diagnosis import diagnose_rows
from .filter import Filter
from .merit import Merit, MeritFunction, penalised
from .model import Arrival, Lagrangian
from .sqp import step_to

FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY = 10.0, 10.0, 1e12  # in the scales
ENOUGH = 0.25  # of the violation; a subproblem that leaves more raises the penalty
MOST_FAILURES = 2  # such subproblems in a row, before f is set aside
MOST_IDLE = 4  # subproblems in a row with no progress
ASTRAY = 1e3  # times the violation, or the sizes: the penalty was too weak to hold the subproblem
WILD = 1e3  # a scaled multiplier above this, far from feasibility, is forgotten
OUTRUN = 1e-2  # of a merit function's constant, which may dwarf its terms after a larger gain
RESTORED = 1e-12  # of the sum of squares; SQP steps can do the rest
LESS = 0.999  # of that sum, for a second search to have done better
INVOLVED = 1e-3  # of the largest scaled violation, for a constraint or a bound to be named

# Minimises it, or stops once a test of x and its value holds. The flag is set if it is the verdict.
Minimise = Callable[[MeritFunction, Callable[[Array, float], bool], bool], tuple[Verdict, Any]]


class Fallback:
    """Each step is a whole minimisation of a merit function, from the latest point of progress.

    The steps may have led into a trap, so before the run gives up on feasibility it goes back
    to x0, once, and looks for that first.
    """

    # If the latest subproblem found a minimum: its verdict, value, multipliers and result.
    ended: tuple[Verdict, float, Array, Any] | None = None
    trouble: Verdict | None = None  # the latest that a subproblem met
    _penalty, _failures, _idle, _seen, _has_gone_back = FIRST_PENALTY, 0, 0, -1, False

    def __init__(self, model: Lagrangian, progress: Filter, minimise: Minimise) -> None:
        self._model, self._progress, self._minimise = model, progress, minimise

    def advance(self) -> Iteration:
        model, progress, left = self._model, self._progress, self._model.problem.here
        self._idle = self._idle + 1 if progress.count == self._seen else 0
        self._seen, (best, y, _) = progress.count, progress.best
        if best.x is not left.x:
            model.jump_to(best, y)
        if not model.measure_noise():
            diagnose_rows(model)
        is_stuck = self._failures >= MOST_FAILURES or (model.qp and model.qp.elasticity)
        is_far, trial, kind = not model.optimality.is_nearly_feasible, None, kinds.RESTORATION
        if self._idle < MOST_IDLE and is_far and is_stuck:
            trial = self._restore()
        elif self._idle < MOST_IDLE:
            trial, kind = self._round(), kinds.SUBPROBLEM
        if trial is None and is_far and not self._has_gone_back:
            trial, kind = self._go_back(None), kinds.RESTORATION
        return self._jump(left, trial, kind)

    def restore(self) -> Iteration:
        """Set f aside, and look for a feasible point."""
        left, trial = self._model.problem.here, self._restore()
        return self._jump(
            left, trial if trial and (trial.x != left.x).any() else None, kinds.RESTORATION
        )

    def minimise(self, y: Array, penalty: float, is_verdict: bool) -> tuple[Point | None, Array]:
        """One subproblem's end, unless it went astray; and the multipliers there."""
        model, violation, self.ended = self._model, self._progress.violation, None
        if not model.problem.is_small:
            model.refine_differences()  # its products will difference the derivatives again
        function = MeritFunction(model, penalised(model, y, penalty))
        most = ASTRAY * max(1.0, violation(model.problem.here))

        def is_over(x: Array, value: float) -> bool:
            """A verdict also hands back once it has gained enough, if its scales may be stale."""
            gain, point = function.first - value, function.point_at(x)
            is_stale = function.has_met_wall or 0.0 < OUTRUN * abs(function.constant) < gain
            is_material = not is_slight_beside(gain, abs(function.first), model.total_change)
            return not point or violation(point) > most or (is_verdict and is_stale and is_material)

        verdict, result = self._noted(function, is_over, is_verdict)
        point = function.point_at(result.x, needs_slopes=True)
        if point is None or violation(point) > most:
            return None, y
        terms, y = function.merit.of_rows(point.rows)
        self.ended = (verdict, point.f + terms, y, result) if result.success else None
        return point, y

    def _jump(self, left: Point, trial: Point | None, kind: int) -> Iteration:
        if trial is None:
            raise Stall
        self._model.arrival = Arrival.JUMP
        if kind == kinds.RESTORATION:
            self._model.multipliers = 0.0 * self._model.y
        return step_to(left, trial, kind)

    def _round(self) -> Point | None:
        model, (_, sizes, f_scale) = self._model, self._model.scales
        before = self._progress.violation(model.problem.here)
        y = model.y * (before < 1.0 / WILD or largest(model.y * sizes) <= WILD * f_scale)
        while self._penalty <= MOST_PENALTY:
            trial, new_y = self.minimise(y, self._penalty, False)
            if trial is not None:
                has_failed = self._progress.violation(trial) > ENOUGH * before
                self._failures = self._failures + 1 if has_failed else 0
                self._penalty *= PENALTY_GROWTH if has_failed else 1.0
                model.multipliers = new_y
                return trial
            self._penalty *= PENALTY_GROWTH**2
        return None

    def _least_violation(self) -> tuple[Point, Merit | None]:
        """Minimise the sum of the squared, scaled violations. Give that too, if it is not 0."""
        model, problem = self._model, self._model.problem
        if not problem.is_small:
            model.refine_differences()
        merit = Merit(0.0 * model.y, 0.0, problem.limits, model.scales.sizes**2)
        function = MeritFunction(model, merit)
        result = self._noted(function, lambda _, value: value <= RESTORED * function.first, False)[
            1
        ]
        point = function.point_at(result.x, needs_slopes=result.success) or problem.here
        is_met = np.abs(problem.rows.excess(point.rows)) <= model.optimality.errors[2]
        return point, merit if result.success and not is_met.all() else None

    def _restore(self) -> Point | None:
        """Halt if the violation has a minimum that is not feasible."""
        (point, unmet), self._failures = self._least_violation(), 0
        if unmet is None:
            return self._completed(point)
        if self._has_gone_back or self._model.problem.rows.is_linear.all():
            raise self._infeasible(point, unmet)
        return self._go_back((point, unmet))

    def _go_back(self, failed: tuple[Point, Merit] | None) -> Point | None:
        self._model.start_over()
        self._progress.begin()
        self._penalty, self._failures, self._idle, self._has_gone_back = FIRST_PENALTY, 0, 0, True
        point, unmet = self._least_violation()
        if (
            failed
            and not failed[1].of_rows(point.rows)[0] < LESS * failed[1].of_rows(failed[0].rows)[0]
        ):
            raise self._infeasible(*failed)
        if unmet:
            raise self._infeasible(point, unmet)
        return self._completed(point)

    def _completed(self, point: Point) -> Point | None:
        return self._model.problem.with_slopes(point) if math.isfinite(point.f) else None

    def _noted(
        self, function: MeritFunction, is_over: Callable[[Array, float], bool], is_verdict: bool
    ) -> tuple[Verdict, Any]:
        verdict, result = self._minimise(function, is_over, is_verdict)
        self.trouble = verdict if verdict.status in (Status.STALLED, Status.KINK) else self.trouble
        return verdict, result

    def _infeasible(self, point: Point, merit: Merit) -> Halt:
        """Move the run to the least infeasible point, and name the constraints in conflict."""
        model, problem, rows, c = (
            self._model,
            self._model.problem,
            self._model.problem.rows,
            point.rows,
        )
        problem.here, model.qp, model.multipliers = self._completed(point) or point, None, merit.y
        excess, sizes = np.abs(rows.excess(c)), np.sqrt(merit.inverse_penalty)
        least = INVOLVED * (excess / sizes).max()
        is_touched = rows.is_kept & (np.minimum(c - rows.low, rows.high - c) <= least * sizes)
        names = rows.named(np.flatnonzero((excess > least * sizes) | is_touched))
        slopes = merit.of_rows(c)[1] @ point.jacobian
        pressures = slopes - projected_gradient(slopes, point.x, *problem.limits[:, c.size :])
        if (held := np.flatnonzero(np.abs(pressures) * model.scales.widths > least)).size:
            names += f" within the bounds on {listed(held, 'x[{}]'.format)}"
        hope = "" if rows.is_linear.all() else ", or try another `x0`, as the search is local"
        return Halt(
            Status.INFEASIBLE,
            f"Infeasible: no point was found that meets {names}. x is the least infeasible point, "
            f"with a largest violation of {excess.max():.3g}. Relax one of them{hope}.",
        )
