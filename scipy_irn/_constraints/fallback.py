"""The safe rule: the method of multipliers, and the search for feasibility."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.vectors import largest
from .._problem.endings import Halt, Stall, Status, Verdict
from .._problem.point import Point
from .._steps.rule import Iteration
from .._stopping import messages
from .._stopping.negligible import is_slight_beside
from .diagnosis import diagnose_rows
from .filter import Filter
from .merit import Merit, MeritFunction, Minimum, penalised
from .model import Arrival, Lagrangian
from .sqp import step_to

FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY = 10.0, 10.0, 1e12  # in the scales
ENOUGH = 0.25  # of the violation; a round that leaves more raises the penalty
MOST_FAILURES = 2  # such rounds in a row, before f is set aside
MOST_IDLE = 4  # rounds in a row with no progress
ASTRAY = 1e3  # times the violation, or the sizes: the penalty was too weak to hold the subproblem
WILD = 1e3  # a scaled multiplier above this, far from feasibility, is forgotten
OUTRUN = 1e-2  # of a merit function's constant, which may dwarf its terms after a larger gain
RESTORED = 1e-12  # of the sum of squares; SQP steps can do the rest
LESS = 0.999  # of that sum, for a second search to have done better
INVOLVED = 1e-3  # of the largest scaled violation, for a constraint or a bound to be named

# Minimises it, or stops once a test of x and its value holds. The flag is set if it is the verdict.
Minimise = Callable[[MeritFunction, Callable[[Array, float], bool], bool], tuple[Verdict, Any]]


class Fallback:
    """Each step is a whole minimisation of a merit function, from the latest point of progress."""

    found: Minimum | None = None  # by the latest round
    trouble: Verdict | None = None  # the latest that a subproblem met
    _penalty, _failures, _idle, _seen, _has_gone_back = FIRST_PENALTY, 0, 0, -1, False

    def __init__(self, model: Lagrangian, progress: Filter, minimise: Minimise) -> None:
        self._model, self._problem = model, model.problem
        self._progress, self._minimise = progress, minimise

    def advance(self) -> Iteration:
        model, progress, left = self._model, self._progress, self._problem.here
        self._idle = self._idle + 1 if progress.count == self._seen else 0
        self._seen, (best, y, _) = progress.count, progress.best
        if best.x is not left.x:
            model.multipliers, model.arrival = y, Arrival.JUMP
            model.arrive(best)
        if not model.measure_noise():
            diagnose_rows(model)
        is_far = not model.optimality.is_nearly_feasible
        is_stuck = self._failures >= MOST_FAILURES or (model.qp and model.qp.elasticity)
        if self._idle < MOST_IDLE and not (is_far and is_stuck) and (there := self._round()):
            model.arrival = Arrival.JUMP
            return step_to(left, there, kinds.SUBPROBLEM)
        if is_far and self._idle <= MOST_IDLE:
            return self.restore()
        raise Stall

    def restore(self) -> Iteration:
        """Minimise the sum of the squared, scaled violations. Halt if its minimum is not 0.

        The steps may have led into a trap, so before it gives up it tries once from x0.
        """
        model, problem, left, self._failures = self._model, self._problem, self._problem.here, 0
        merit = Merit(0.0 * model.y, 0.0, problem.limits, model.scales.sizes**2)
        point, is_unmet = self._least_violation(merit)
        if is_unmet and not (self._has_gone_back or problem.rows.is_linear.all()):
            self._has_gone_back, problem.here = True, model.start
            other, problem.here = self._least_violation(merit), left
            if merit.of_rows(other[0].rows)[0] < LESS * merit.of_rows(point.rows)[0]:
                point, is_unmet = other
        whole = problem.with_slopes(point) if math.isfinite(point.f) else None
        if is_unmet:
            problem.here, model.qp, model.multipliers = whole or point, None, merit.y
            raise self._infeasible(point, merit)
        if whole is None or (whole.x == left.x).all():
            raise Stall
        model.multipliers, model.arrival = merit.y, Arrival.JUMP
        return step_to(left, whole, kinds.RESTORATION)

    def minimise(
        self, merit: Merit, is_verdict: bool
    ) -> tuple[Point | None, Array, Minimum | None]:
        """A subproblem's end, unless it went astray; its multipliers; and any minimum there."""
        model, violation = self._model, self._progress.violation
        function = MeritFunction(model, merit)
        most = ASTRAY * max(1.0, violation(model.problem.here))

        def is_over(x: Array, value: float) -> bool:
            """A verdict also hands back once it has gained enough, if its scales may be stale."""
            gain, point = function.first - value, function.point_at(x)
            is_stale = function.has_met_wall or 0.0 < OUTRUN * abs(function.constant) < gain
            is_material = not is_slight_beside(gain, abs(function.first), model.total_change)
            return not point or violation(point) > most or (is_verdict and is_stale and is_material)

        verdict, result = self._noted(function, is_over, is_verdict)
        if (point := function.point_at(result.x, True)) is None or violation(point) > most:
            return None, merit.y, None
        terms, y = merit.of_rows(point.rows)
        return point, y, Minimum(verdict, point.f + terms, y, result) if result.success else None

    def _round(self) -> Point | None:
        model, (_, sizes, f_scale) = self._model, self._model.scales
        before = self._progress.violation(self._problem.here)
        y = model.y * (before < 1.0 / WILD or largest(model.y * sizes) <= WILD * f_scale)
        while self._penalty <= MOST_PENALTY:
            there, new_y, self.found = self.minimise(penalised(model, y, self._penalty), False)
            if there is not None:
                has_failed = self._progress.violation(there) > ENOUGH * before
                self._failures = self._failures + 1 if has_failed else 0
                self._penalty *= PENALTY_GROWTH if has_failed else 1.0
                model.multipliers = new_y
                return there
            self._penalty *= PENALTY_GROWTH**2
        return None

    def _least_violation(self, merit: Merit) -> tuple[Point, bool]:
        """Where the search ends, and whether that is a minimum which is not feasible."""
        function = MeritFunction(self._model, merit)
        result = self._noted(function, lambda _, value: value <= RESTORED * function.first, False)[
            1
        ]
        point = function.point_at(result.x, needs_slopes=result.success) or self._problem.here
        is_met = np.abs(self._problem.rows.excess(point.rows)) <= self._model.optimality.errors[2]
        return point, result.success and not is_met.all()

    def _noted(self, *task: Any) -> tuple[Verdict, Any]:
        verdict, result = self._minimise(*task)
        self.trouble = verdict if verdict.status in (Status.STALLED, Status.KINK) else self.trouble
        return verdict, result

    def _infeasible(self, point: Point, merit: Merit) -> Halt:
        """Name the constraints and the bounds in conflict."""
        rows, c, (widths, sizes, _) = self._problem.rows, point.rows, self._model.scales
        least = INVOLVED * ((excess := np.abs(rows.excess(c))) / sizes).max()
        is_touched = rows.is_kept & (np.minimum(c - rows.low, rows.high - c) <= least * sizes)
        names = rows.named(np.flatnonzero((excess > least * sizes) | is_touched))
        pressures = self._problem.pressures(point, 0.0 * widths, merit.of_rows(c)[1])
        held = np.flatnonzero(np.abs(pressures) * widths > least)
        return messages.infeasible(names, held, excess.max(), bool(rows.is_linear.all()))
