"""The safe rule: the method of multipliers, and the search for feasibility."""

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._problem.endings import Stall, Verdict
from .._steps.rule import Iteration
from .answer import Answer
from .diagnosis import diagnose_rows
from .filter import Filter
from .iterate import Iterate
from .model import Lagrangian
from .penalised import Penalised, Solve
from .restoration import Restoration

FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY = 10.0, 10.0, 1e12  # in the scales
ENOUGH = 0.25  # of the violation; a subproblem that leaves more raises the penalty
MOST_FAILURES = 2  # such subproblems in a row, before f is set aside
MOST_IDLE = 4  # subproblems in a row with no progress
ASTRAY = 1e3  # times the violation, or the sizes: the penalty was too weak to hold the subproblem
WILD = 1e3  # a scaled multiplier above this, far from feasibility, is forgotten
LESS = 0.999  # of the sum of squares, for a second search to have done better


class MultiplierMethod:
    """The safe step rule: each step is a whole minimisation of a merit function.

    Each subproblem starts from the latest point that was progress.

    The steps may have led into a trap, so before the run gives up on feasibility it goes back
    to x0, once, and looks for that first.
    """

    def __init__(self, model: Lagrangian, progress: Filter, solve: Solve) -> None:
        self._model, self._progress, self._solve = model, progress, solve
        self._penalty, self._failures, self._idle, self._seen = FIRST_PENALTY, 0, 0, -1
        self._has_gone_back = False
        self.answer: Answer | None = None  # of the latest subproblem
        self.trouble: Verdict | None = None  # the latest that a subproblem met

    def advance(self, point: Iterate) -> Iteration:
        model, progress, self.answer = self._model, self._progress, None
        self._idle = self._idle + 1 if progress.count == self._seen else 0
        self._seen, left = progress.count, point.copy()
        if (best := progress.best).x is not point.x:
            model.arrive(best)
        if not model.measure_noise():
            diagnose_rows(model)
        is_elastic = bool(model.qp and model.qp.elasticity)
        is_far = not model.optimality.is_nearly_feasible
        trial, kind = None, kinds.RESTORATION
        if self._idle < MOST_IDLE and is_far and (is_elastic or self._failures >= MOST_FAILURES):
            trial = self._restore()
        elif self._idle < MOST_IDLE:
            trial, kind = self._subproblem(point), kinds.SUBPROBLEM
        if trial is None and is_far and not self._has_gone_back:
            trial, kind = self._go_back(None), kinds.RESTORATION
        if trial is None:
            raise Stall
        progress.admits(trial)
        progress.keep(trial)
        return left.step_to(trial, kind)

    def restore(self, point: Iterate) -> Iteration:
        """Set f aside, and look for a feasible point."""
        left, trial = point.copy(), self._restore()
        if trial is None or (trial.x == left.x).all():
            raise Stall
        self._progress.keep(trial)
        return left.step_to(trial, kinds.RESTORATION)

    def minimise(self, y: Array, penalty: float, is_verdict: bool) -> tuple[Iterate | None, Answer]:
        """One subproblem. The point carries the new multipliers, and is None if it went astray."""
        model, progress = self._model, self._progress
        objective = Penalised(model, model.merit(y, penalty))
        most = ASTRAY * max(1.0, progress.violation(model.point))

        def is_astray(x: Array, _: float) -> bool:
            point = objective.point_at(x)
            return point is None or progress.violation(point) > most

        def is_over(x: Array, f: float) -> bool:
            return is_astray(x, f) or (is_verdict and objective.should_hand_back())

        answer = self.noted(self._solve(objective, is_over, is_verdict))
        point = None if is_astray(answer.x, 0.0) else self._completed(objective.point_at(answer.x))
        if point is None:
            return None, answer
        point.y = objective.merit.multipliers(point.c)
        return point, answer._replace(least=objective.merit.value(point), y=point.y)

    def _subproblem(self, point: Iterate) -> Iterate | None:
        model, progress, (_, sizes, f_scale) = self._model, self._progress, self._model.scales
        before = progress.violation(point)
        y = model.y * (before < 1.0 / WILD or np.abs(model.y * sizes).max() <= WILD * f_scale)
        while self._penalty <= MOST_PENALTY:
            trial, self.answer = self.minimise(y, self._penalty, False)
            if trial is not None:
                has_failed = progress.violation(trial) > ENOUGH * before
                self._failures = self._failures + 1 if has_failed else 0
                self._penalty *= PENALTY_GROWTH if has_failed else 1.0
                return trial
            self._penalty *= PENALTY_GROWTH**2
        return None

    def _restore(self) -> Iterate | None:
        """Halt if the violation has a minimum that is not feasible."""
        found, self._failures = Restoration(self._model, self._solve), 0
        self.noted(found.answer)
        if not found.has_failed:
            return self._completed(found.point)
        if self._has_gone_back or self._model.problem.rows.is_linear.all():
            raise found.ending()
        return self._go_back(found)

    def _go_back(self, failed: Restoration | None) -> Iterate | None:
        model, self._has_gone_back = self._model, True
        model.start_over()
        self._progress.begin()
        self._penalty, self._failures, self._idle = FIRST_PENALTY, 0, 0
        found = Restoration(model, self._solve)
        if failed and not failed.merit.value(found.point) < LESS * failed.merit.value(failed.point):
            raise failed.ending()
        if found.has_failed:
            raise found.ending()
        return self._completed(found.point)

    def _completed(self, point: Iterate | None) -> Iterate | None:
        return point if point and self._model.completes(point) else None

    def noted(self, answer: Answer) -> Answer:
        self.trouble = answer.verdict if answer.is_trouble else self.trouble
        return answer
