"""Noticing that a run is in trouble, and trying each remedy before giving up."""

import math

from .._kernels.records import Record, python, record
from .._problem.endings import BadPreconditioner, BadProduct, Halt, Idle, Rough, Stall, Symptom
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Outcome, Rule
from .._stopping import findings
from .._stopping.auditor import Auditor
from .._stopping.findings import Finding
from .._stopping.stopping import Stopping
from .._subproblem.model import Model

PATIENCE = 10  # accepted steps without progress
MORE_PATIENCE = 0.1  # for each step that made some
REJECTION = 0.125  # what a rejected step counts as, once it is too short for f to judge
FLATTER = 0.9  # of the least ‖g‖; that is progress too
KINK_PROGRESS = 1e-5  # of f or its fall; among kinks, smaller gains can go on for ever
FIRST_DOUBTS, FIRST_ROUTINE_AUDIT = 3, 500  # a long run is a doubt in itself
STEEP_STEPS = 150  # in which ‖g‖ has not halved; among kinks it never does
MOST_MISJUDGED = 6  # steps, by an approximate Hessian that gives no progress
AUDIT_SPACING = 4  # each audit waits this many times as long as the last
MOVED_ON = 100.0  # times the least progress, since the last restart, for another to be tried


@record
class Recovery(Record):
    """Watches the run's progress, and holds the remedies for a stall in their order."""

    _model: Model
    _problem: Problem
    _rule: Rule
    _least_f: float
    _least_g: float
    _idle: float
    _patience: float
    _steps: int
    _routine_audit: int  # a number of steps
    _doubt: int
    _doubt_limit: int
    _halved_g: float
    _halved_at: int
    _steep_limit: int
    _halved_f: float
    _misjudged: int

    def __init__(
        self, model: Model, rule: Rule, stopping: Stopping, auditor: Auditor, last: Outcome
    ) -> None:
        self._model, self._problem, self._rule = model, model.problem, rule
        self._stopping, self._auditor, self._last = stopping, auditor, last
        self._patience, self._steep_limit = PATIENCE, STEEP_STEPS
        self._doubt_limit, self._routine_audit = FIRST_DOUBTS, FIRST_ROUTINE_AUDIT
        self._restarted_at = math.inf  # a value of f

    def begin(self, start: Point) -> None:
        self._least_f, self._halved_f = start.f, abs(start.f)
        self._least_g = self._halved_g = start.g_length

    def watch(self, point: Point, last: Outcome) -> None:
        """Raise ``Stall`` once neither f nor ‖g‖ has improved for a while."""
        if not last.is_known:
            return
        self._problem.symptoms.sound()
        if last.accepted:
            self._check_derivatives(point, last)
        if point.f < self._least_f - self._least_progress(point):
            self._least_f, self._least_g, self._idle = point.f, point.g_length, 0.0
            self._patience += MORE_PATIENCE * (not self._problem.symptoms.has_met_kink)
        elif point.g_length < FLATTER * self._least_g:
            self._least_g, self._idle = point.g_length, 0.0
        else:
            self._idle += self._idleness(point, last)
            if self._idle > self._patience:
                raise Idle

    def recover(self, point: Point, stall: Stall) -> None:
        """Change something, or put a step in the outcome, or raise ``Halt``."""
        try:
            if isinstance(stall, Rough):
                self._explain(point, stall)
                return None
            self._idle, self._least_g = 0.0, point.g_length
            for remedy in (self._replace_parts, self._measure_better, self._examine, self._restart):
                if remedy(point, stall):
                    return self._rule.restart()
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
        hessians = self._model.hessians
        if hessians.is_learned or (isinstance(stall, BadProduct) and hessians.name):
            self._auditor.abandon_hessian(point, "gave a product that is not finite")
            return True
        return isinstance(stall, BadPreconditioner) and self._fall_back()

    def _measure_better(self, point: Point, stall: Stall) -> bool:
        return self._model.sharpen(point) or self._auditor.raise_noise(point, insist=True)

    def _examine(self, point: Point, stall: Stall) -> bool:
        """This may be the minimum; or the derivatives may be wrong."""
        auditor = self._auditor
        auditor.check_gradient(point)
        kinked = self._problem.symptoms.has_met_kink and auditor.is_at_kink(point)
        if kinked or isinstance(stall, BadProduct):
            return False
        found = self._stopping.review_stall(point, self._last)
        return found or auditor.doubt_hessian(point) or auditor.retire_hessian(point)

    def _restart(self, point: Point, stall: Stall) -> bool:
        """Forget what was learned, if anything has changed since that was last tried."""
        moved_on = self._restarted_at - point.f > MOVED_ON * self._least_progress(point)
        if not (self._fall_back() or self._auditor.absorb_jump(point) or moved_on):
            return False
        self._restarted_at = point.f
        self._auditor.start_afresh(point)
        return True

    def _ending(self, point: Point, stall: Stall) -> Halt:
        if self._problem.met_minus_infinity:
            return findings.unbounded(point)
        finding, height = self._auditor.look_closely(point)
        if finding is Finding.WALL:
            return findings.wall(height)
        if finding is Finding.KINK:
            return findings.kink(point)
        return findings.floor(self._problem, point, self._stopping.gtol, stall)

    def _idleness(self, point: Point, last: Outcome) -> float:
        """What a step without progress counts as.

        On a smooth f, rejections end by themselves (Lemma 3.13), however many that takes.
        So they are no sign of trouble while a shorter step could still show a decrease.
        """
        if last.accepted or self._problem.symptoms.has_met_kink:
            return 1.0
        return 0.0 if point.g_length * last.length > self._least_progress(point) else REJECTION

    def _least_progress(self, point: Point) -> float:
        precision = self._problem.precision
        if not self._problem.symptoms.has_met_kink:
            return precision.rounding(point)
        share = KINK_PROGRESS * min(abs(point.f), precision.fall(point))
        return max(precision.rounding(point), share)

    def _check_derivatives(self, point: Point, last: Outcome) -> None:
        self._doubt += last.doubt
        self._steps += 1
        if self._steps == self._routine_audit or self._doubt >= self._doubt_limit:
            self._audit(point)
        if point.g_length < 0.5 * self._halved_g:
            self._halved_g, self._halved_at = point.g_length, self._steps
        elif self._steps - self._halved_at > self._steep_limit:
            self._explain_steepness(point)
        if self._is_misled(point, last):
            self._retire_hessian(point)
        if self._problem.outruns_differences(point) and self._model.sharpen(point):
            self._rule.restart()

    @python
    def _audit(self, point: Point) -> None:
        routine = self._steps == self._routine_audit
        self._doubt_limit *= AUDIT_SPACING
        if routine:
            self._routine_audit *= AUDIT_SPACING
            self._auditor.check_gradient(point)
        if self._model.hessians.name:
            self._auditor.doubt_hessian(point, self._problem.move[0])
        elif not routine and self._auditor.raise_noise(point):
            self._rule.restart()

    @python
    def _explain_steepness(self, point: Point) -> None:
        self._steep_limit *= 2
        self._auditor.look_closely(point)
        self._auditor.doubt_hessian(point, self._problem.move[0])
        self._misjudged = MOST_MISJUDGED

    @python
    def _retire_hessian(self, point: Point) -> None:
        if self._model.hessians.name:
            self._auditor.retire_hessian(point)
        else:
            self._misjudged = 0

    def _is_misled(self, point: Point, last: Outcome) -> bool:
        """Whether the Hessian has misjudged many steps, in which neither ‖g‖ nor |f| halved."""
        self._misjudged += last.doubt > 0
        if self._halved_at == self._steps or abs(point.f) < 0.5 * self._halved_f:
            self._misjudged, self._halved_f = 0, abs(point.f)
        return self._misjudged >= MOST_MISJUDGED

    def _fall_back(self) -> bool:
        """Set the preconditioner aside, if there is another to turn to."""
        choice = self._model.preconditioning
        if choice.current is choice.fallback:
            return False
        choice.current = choice.fallback
        self._model.close()
        return True
