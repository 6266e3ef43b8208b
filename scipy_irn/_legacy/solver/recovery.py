"""Noticing that a run is in trouble, and trying each remedy before giving up."""

import math

from ..._problem.endings import (
    BadPreconditioner,
    BadProduct,
    Finding,
    Halt,
    Idle,
    Rough,
    Stall,
    Symptom,
    WentBack,
)
from ..._stopping.messages import wall
from ..kernels import progress
from ..kernels.state import DONE, START
from ..problem.point import Point
from ..steps.rule import Iteration, Rule
from ..stopping import messages
from ..stopping.found import CURED
from ..stopping.stopping import Stopping
from ..subproblem.model import Model
from .remedies import Remedies

# To the convergence test.
MISLEADING = Finding.SINGULAR_BOUND | Finding.NOISE | Finding.ROUNDING | Finding.WRONG_GRADIENT
DOUBT_SPACING = 4  # each diagnosis of the Hessian waits for this many times the last one's doubts
MOVED_ON = 100.0  # times the least progress, since the last restart, for another to be tried


class Recovery:
    """Watches the run's progress, and holds the remedies for a stall in their order."""

    _restarted_at = math.inf  # a value of f

    def __init__(self, model: Model, rule: Rule, stopping: Stopping, remedies: Remedies) -> None:
        self._model, self._problem, self._state = model, model.problem, model.problem.state
        self._rule, self._stopping, self._remedies = rule, stopping, remedies

    def begin(self, start: Point) -> None:
        progress.begin(self._problem.work, self._problem.metric.arrays)

    def watch(self, point: Point, last: Iteration) -> None:
        """Act on each sign of trouble. Raise ``Stall`` once neither f nor ‖g‖ improves any more."""
        problem = self._problem
        step = problem.work, last.accepted, last.length, last.doubt
        sign = self._state.sign if last.is_taken else progress.watch(START, *step)
        while sign != DONE:
            is_given = self._model.hessians.source.argument is not None
            if sign == progress.BY_FORWARD:
                if problem.outruns_differences() and self._model.refine_differences(point):
                    self._rule.restart()
            elif sign == progress.DOUBTS:
                self._state.doubt_limit *= DOUBT_SPACING
                self._remedies.treat(point, Finding.WRONG_HESSIAN if is_given else Finding.NOISE)
            elif sign == progress.MISLED:
                if not (is_given and self._remedies.retire_hessian(point)):
                    self._state.misjudged = 0
            else:
                raise problem.take_alarm() if sign == progress.ALARM else Idle
            sign = progress.watch(sign, *step)

    def recover(self, point: Point, stall: Stall) -> Iteration | None:
        """Change something, or return a step, or raise ``Halt``."""
        try:
            if isinstance(stall, Rough):  # steps have failed oddly, but others may not
                is_rough = stall.is_straight and self._problem.has_gradient
                suspects = MISLEADING | Finding.KINK if is_rough else MISLEADING
                self._remedies.treat(point, suspects, stall.miss)
            if isinstance(stall, Rough | WentBack):
                return None
            self._state.idle, self._state.least_g = 0.0, point.g_length
            found = self._replace_parts(point, stall) or self._examine(point, stall)
            if found or self._remedies.retire_hessian(point) or self._restart(point):
                self._rule.restart()
                return found if isinstance(found, Iteration) else None
        except Symptom as another:
            return self.recover(point, another)
        raise self._ending(point, stall)

    def _replace_parts(self, point: Point, stall: Stall) -> bool:
        """Set aside a Hessian or a preconditioner that has failed."""
        source = self._model.hessians.source
        if isinstance(stall, BadProduct) if source.argument else source.is_approximate:
            self._remedies.abandon_hessian(point, "gave a product that is not finite")
            return True
        return isinstance(stall, BadPreconditioner) and self._fall_back()

    def _examine(self, point: Point, stall: Stall) -> Iteration | bool:
        """Cure what would mislead the convergence test; then run it; then look for any cause."""
        treat = self._remedies.treat
        finding = treat(point, Finding.ANY if self._state.has_met_kink else MISLEADING, insist=True)
        if finding or isinstance(stall, BadProduct):
            return bool(finding & CURED)
        return self._stopping.review_stall(point) or bool(treat(point, Finding.ANY) & CURED)

    def _restart(self, point: Point) -> bool:
        """Forget what was learned, if anything has changed since that was last tried."""
        least = progress.least_progress(self._state, point)
        if not (self._fall_back() or self._restarted_at - point.f > MOVED_ON * least):
            return False
        self._restarted_at = point.f
        self._remedies.start_afresh(point)
        return True

    def _ending(self, point: Point, stall: Stall) -> Halt:
        finding, height, _ = self._remedies.latest
        if self._state.met_minus_infinity:
            return messages.unbounded(point)
        if finding is Finding.JUMP:
            return wall(height)
        if finding is Finding.KINK:
            return messages.kink(point)
        return messages.floor(self._problem, point, self._stopping.gtol, stall)

    def _fall_back(self) -> bool:
        """Set the preconditioner aside, if there is another to turn to."""
        choice = self._model.preconditioning
        if choice.current is choice.fallback:
            return False
        choice.current = choice.fallback
        self._model.close()
        return True
