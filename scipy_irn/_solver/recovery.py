"""Noticing that a run is in trouble, and trying each remedy before giving up."""

import math

from .._kernels import progress
from .._kernels.state import DONE, START
from .._problem.endings import BadPreconditioner, BadProduct, Halt, Idle, Rough, Stall, Symptom
from .._problem.point import Point
from .._steps.rule import Iteration, Rule
from .._stopping import findings
from .._stopping.auditor import Auditor
from .._stopping.findings import Finding
from .._stopping.stopping import Stopping
from .._subproblem.model import Model

AUDIT_SPACING = 4  # each audit waits this many times as long as the last
MOVED_ON = 100.0  # times the least progress, since the last restart, for another to be tried


class Recovery:
    """Watches the run's progress, and holds the remedies for a stall in their order."""

    _restarted_at = math.inf  # a value of f

    def __init__(self, model: Model, rule: Rule, stopping: Stopping, auditor: Auditor) -> None:
        self._model, self._problem, self._state = model, model.problem, model.problem.state
        self._rule, self._stopping, self._auditor = rule, stopping, auditor

    def begin(self, start: Point) -> None:
        progress.begin(self._problem.work, self._problem.metric.arrays)

    def watch(self, point: Point, last: Iteration) -> None:
        """Act on each sign of trouble. Raise ``Stall`` once neither f nor ‖g‖ improves any more."""
        problem = self._problem
        step = problem.work, last.accepted, last.length, last.doubt
        sign = self._state.sign if last.is_taken else progress.watch(START, *step)
        while sign != DONE:
            if sign == progress.BY_FORWARD:
                if problem.outruns_differences() and self._model.sharpen(point):
                    self._rule.restart()
            elif sign == progress.AUDIT:
                self._audit(point)
            elif sign == progress.STEEP:
                self._explain_steepness(point)
            elif sign == progress.MISLED:
                self._retire_hessian(point)
            else:
                raise problem.take_alarm() if sign == progress.ALARM else Idle
            sign = progress.watch(sign, *step)

    def recover(self, point: Point, stall: Stall) -> Iteration | None:
        """Change something, or return a step, or raise ``Halt``."""
        try:
            if isinstance(stall, Rough):
                self._explain(point, stall)
                return None
            self._state.idle, self._state.least_g = 0.0, point.g_length
            for remedy in (self._replace_parts, self._measure_better, self._examine, self._restart):
                if found := remedy(point, stall):
                    self._rule.restart()
                    return found if isinstance(found, Iteration) else None
        except Symptom as another:
            return self.recover(point, another)
        raise self._ending(point, stall)

    def _explain(self, point: Point, alarm: Rough) -> None:
        """Steps have failed oddly. The run goes on, unless the gradient is wrong."""
        if self._auditor.raise_noise(point, alarm.miss) or self._model.sharpen(point):
            self._rule.restart()
        elif self._problem.has_gradient:
            self._auditor.check_gradient(point)
            if alarm.is_straight:
                self._auditor.look_closely(point)

    def _replace_parts(self, point: Point, stall: Stall) -> bool:
        """Set aside a Hessian or a preconditioner that has failed."""
        source = self._model.hessians.source
        if isinstance(stall, BadProduct) if source.argument else source.is_approximate:
            self._auditor.abandon_hessian(point, "gave a product that is not finite")
            return True
        return isinstance(stall, BadPreconditioner) and self._fall_back()

    def _measure_better(self, point: Point, stall: Stall) -> bool:
        return self._model.sharpen(point) or self._auditor.raise_noise(point, insist=True)

    def _examine(self, point: Point, stall: Stall) -> Iteration | bool:
        """This may be the minimum; or the derivatives may be wrong."""
        auditor = self._auditor
        auditor.check_gradient(point)
        kinked = self._state.has_met_kink and auditor.is_at_kink(point)
        if kinked or isinstance(stall, BadProduct):
            return False
        found = self._stopping.review_stall(point)
        return found or auditor.doubt_hessian(point) or auditor.retire_hessian(point)

    def _restart(self, point: Point, stall: Stall) -> bool:
        """Forget what was learned, if anything has changed since that was last tried."""
        moved_on = self._restarted_at - point.f > MOVED_ON * progress.least_progress(
            self._state, point
        )
        if not (self._fall_back() or self._auditor.absorb_jump(point) or moved_on):
            return False
        self._restarted_at = point.f
        self._auditor.start_afresh(point)
        return True

    def _ending(self, point: Point, stall: Stall) -> Halt:
        if self._state.met_minus_infinity:
            return findings.unbounded(point)
        finding, height = self._auditor.look_closely(point)
        if finding is Finding.WALL:
            return findings.wall(height)
        if finding is Finding.KINK:
            return findings.kink(point)
        return findings.floor(self._problem, point, self._stopping.gtol, stall)

    def _audit(self, point: Point) -> None:
        routine = self._state.steps == self._state.routine_audit
        self._state.doubt_limit *= AUDIT_SPACING
        if routine:
            self._state.routine_audit *= AUDIT_SPACING
            self._auditor.check_gradient(point)
        if self._model.hessians.source.argument:
            self._auditor.doubt_hessian(point, self._problem.move[0])
        elif not routine and self._auditor.raise_noise(point):
            self._rule.restart()

    def _explain_steepness(self, point: Point) -> None:
        self._state.steep_limit *= 2
        self._auditor.look_closely(point)
        self._auditor.doubt_hessian(point, self._problem.move[0])
        self._state.misjudged = progress.MOST_MISJUDGED

    def _retire_hessian(self, point: Point) -> None:
        if self._model.hessians.source.argument:
            self._auditor.retire_hessian(point)
        else:
            self._state.misjudged = 0

    def _fall_back(self) -> bool:
        """Set the preconditioner aside, if there is another to turn to."""
        choice = self._model.preconditioning
        if choice.current is choice.fallback:
            return False
        choice.current = choice.fallback
        self._model.close()
        return True
