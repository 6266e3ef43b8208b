"""Noticing that a run is in trouble, and trying each remedy before giving up."""

import math

from .._problem.audit import measure_noise
from .._problem.point import Point
from .._problem.verdict import BadProduct, Halt, Stall, Status
from .._steps.rule import Iteration, Rule
from .._subproblem.models import Models
from .auditor import Auditor
from .stopping import Stopping, unbounded

PATIENCE = 10  # accepted steps without progress, plus a tenth of those so far
REJECTION = 0.125  # what a rejected step counts as


class Recovery:
    def __init__(
        self, start: Point, models: Models, rule: Rule, stopping: Stopping, auditor: Auditor
    ) -> None:
        self._models, self._problem, self._rule = models, models.problem, rule
        self._stopping, self._auditor = stopping, auditor
        self._previous = start
        self._least_f, self._least_g = start.f, start.g_length
        self._idle, self._patience = 0.0, float(PATIENCE)
        self._doubt, self._doubt_limit = 0, 3
        self._steps, self._routine_audit = 0, 500  # a long run is a doubt in itself
        self._noise_measured_at = self._restarted_at = math.inf  # values of f

    def watch(self, point: Point, last: Iteration | None) -> None:
        """Raise ``Stall`` once neither f nor ‖g‖ has improved for a while."""
        if last is None:
            return
        if last.accepted:
            self._check_derivatives(point, last)
            self._previous = point
        if point.f < self._least_f - self._problem.rounding(point):
            self._least_f, self._least_g, self._idle = point.f, point.g_length, 0.0
            self._patience += 0.1
        elif point.g_length < 0.9 * self._least_g:
            self._least_g, self._idle = point.g_length, 0.0
        else:
            self._idle += 1.0 if last.accepted else REJECTION
            if self._idle > self._patience:
                raise Stall

    def recover(self, point: Point, stall: Stall) -> Iteration | None:
        """Change something, or find a step, or raise ``Halt``."""
        self._idle, self._least_g = 0.0, point.g_length
        hessians = self._models.hessians
        if hessians.approximate or (isinstance(stall, BadProduct) and hessians.name):
            self._auditor.abandon_hessian(point, "gave a product that is not finite")
            return None
        if self._sharpen(point):
            return None
        try:
            if not isinstance(stall, BadProduct) and (way := self._stopping.review_stall(point)):
                return way
        except BadProduct as bad:
            return self.recover(point, bad)
        if self._auditor.replace_hessian(point) or self._raise_noise(point):
            return None
        self._auditor.check_gradient(point, self._problem.rounding(point))
        if self._models.preconditioner is not self._models.fallback:
            self._models.preconditioner, self._restarted_at = self._models.fallback, math.inf
        if self._moved_on(point, self._restarted_at):
            self._restarted_at = point.f
            self._auditor.start_afresh()
            return None
        raise unbounded(point) if self._problem.met_minus_infinity else self._stalled(point)

    def _check_derivatives(self, point: Point, last: Iteration) -> None:
        self._doubt += last.doubt
        self._steps += 1
        routine = self._steps == self._routine_audit
        if routine:
            self._routine_audit *= 4
            self._auditor.check_gradient(point, self._problem.rounding(point))
        if routine or self._doubt >= self._doubt_limit:
            self._doubt_limit *= 4
            self._auditor.replace_hessian(point, point.x - self._previous.x)
        if self._problem.outruns_differences(point, last.length):
            self._sharpen(point)

    def _sharpen(self, point: Point) -> bool:
        sharpened = self._problem.sharpen(point)
        if sharpened:
            self._models.discard()
            self._rule.restart()
        return sharpened

    def _moved_on(self, point: Point, since: float) -> bool:
        return since - point.f > 100.0 * self._problem.rounding(point)

    def _raise_noise(self, point: Point) -> bool:
        """Measure the noise in f; return whether it is more than was allowed for."""
        if not self._moved_on(point, self._noise_measured_at):
            return False
        self._noise_measured_at = point.f
        noise = measure_noise(self._problem, point)
        if 2.0 * noise <= self._problem.rounding(point):
            return False
        self._problem.noise = noise
        if self._problem.differences is not None:
            self._problem.refresh(point)
        self._auditor.start_afresh()
        return True

    def _stalled(self, point: Point) -> Halt:
        error = f" (uncertain by {point.g_error:.3g})" if point.g_error else ""
        return Halt(
            Status.STALLED,
            f"Precision loss: no step lowers f by more than its rounding, "
            f"{self._problem.rounding(point):.3g}, yet no minimum is confirmed: max|g| = "
            f"{point.g_max:.3g}{error}, against gtol = {self._stopping.gtol:.3g}. Loosen or drop "
            "the tolerance, rescale the variables, or check that f is smooth and finite here.",
        )
