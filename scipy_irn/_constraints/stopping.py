"""The tests for success under constraints. Each needs a feasible point."""

import numpy as np

from .._curvature import kinds
from .._kernels.vectors import largest, largest_ratio, norm
from .._problem.endings import Status, Verdict
from .._problem.precision import ESTIMATED_SHARE
from .._steps.rule import Iteration
from .._stopping.conditions import Grounds, Value
from .._stopping.messages import SHORT_STEP, SMALL_GAIN
from .._stopping.tolerances import Tolerances
from .default_rule import NEAR, ConstrainedDefaultRule
from .divergence import Divergence
from .iterate import Iterate
from .model import Lagrangian
from .problem import FEW_VARIABLES
from .qp_step import QpStep
from .scales import Scales

HALVED = 0.5  # of the violation; a whole step that changes it less has met its rounding


def with_violation(verdict: Verdict, model: Lagrangian) -> Verdict:
    """A limit has ended the run. Say so if x is not feasible."""
    if not model.point.c.size or (model.qp and model.optimality.is_nearly_feasible):
        return verdict
    if not (violation := largest(model.problem.rows.excess(model.point.c))):
        return verdict
    state = f"x is not feasible: its largest violation is {violation:.3g}."
    return verdict._replace(message=f"{verdict.message} {state}")


class ConstrainedStopping:
    """Ends a run by the caller's tolerances, or else by the default rule."""

    def __init__(
        self, tolerances: Tolerances, model: Lagrangian, default: ConstrainedDefaultRule
    ) -> None:
        self._tolerances, self._model, self._default = tolerances, model, default
        self._verdict: Verdict | None = None
        self._best: tuple[Value, Iterate, Scales] | None = None  # a feasible point
        self._has_tolerance = tolerances.gtol is not None or bool(
            tolerances.ftol or tolerances.xtol
        )
        self.divergence = Divergence(model)
        self._previous = model.point.f, model.optimality.violation

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """After an iteration, or else at the start or after a stall. An unbounded f halts."""
        point, optimality, qp = self._model.point, self._model.optimality, self._model.qp
        (f, violation), self._previous = self._previous, (point.f, optimality.violation)
        self.divergence.watch(last is not None and last.kind == kinds.SUBPROBLEM)
        if optimality.is_nearly_feasible:
            self._note_if_best(point)
        if self._has_tolerance and qp and not qp.elasticity:
            if reason := self._by_gradient(point) or self._by_step(point, f, qp, last):
                self._verdict = Verdict(Status.SUCCESS, reason)
                return self.success()
        # Newton's step along the constraints adds to their violation, so it shows no rounding.
        tries = kinds.REDUCED if self._default.mends else kinds.SQP
        has_tried = last and last.kind in (kinds.SQP, tries) and not last.shortened
        if has_tried and HALVED * violation < optimality.violation < violation / HALVED:
            if self._is_confirmed(True):
                return self.success()
        step = self._default.review(point, last)
        return self.success() if step is None and self._is_confirmed(False) else step

    def review_stall(self, point: Iterate) -> Verdict | Iteration | None:
        """The same, where no step is left."""
        self.divergence.watch(True)
        step = self._default.review_stall(point)
        return self.success() if step is None and self._is_confirmed(True) else step

    def success(self) -> Verdict:
        assert self._verdict is not None
        violation = f"The largest violation is {self._model.optimality.violation:.3g}."
        return self._verdict._replace(message=f"{self._verdict.message} {violation}")

    def grounds(self) -> Grounds:
        """A tolerance of the caller's excuses as much again."""
        model, point, limits = self._model, self._model.point, self._tolerances
        here, is_unchecked = self._value(point), model.hessian.metric.is_inherited
        if self._best is None:
            return Grounds(here, [], is_unchecked)
        (best, lowest, scales), excused = (
            self._best,
            max(limits.ftol, limits.xtol, limits.gtol or 0.0),
        )
        allowed = np.maximum(model.precision.allowance(lowest, scales, True), excused)
        violation = largest_ratio(model.problem.rows.excess(point.c), allowed)
        earlier = best._replace(error=best.error + here.error + excused)
        is_lower = here.f < best.f - best.error
        return Grounds(here, [earlier], is_unchecked, violation=0.0 if is_lower else violation)

    def at_limit(self, verdict: Verdict) -> Verdict:
        """A budget that runs out while the last digits are pursued leaves a success."""
        if self._tolerances.gtol is None and self._is_confirmed(True):
            return self.success()
        return with_violation(verdict, self._model)

    def is_at_minimum(self, stalled: bool) -> bool:
        optimality = self._model.optimality
        is_feasible = optimality.is_nearly_feasible if stalled else optimality.is_feasible
        return is_feasible and self._default.answer is not None

    def _is_confirmed(self, stalled: bool) -> bool:
        """As without constraints, a minimum excuses `tol` at a stall, and never `gtol`."""
        limits, answer = self._tolerances, self._default.answer
        if answer is None or (limits.gtol is not None and (limits.strict or not stalled)):
            return False
        self._verdict = answer.verdict
        return self.is_at_minimum(stalled)

    def _note_if_best(self, point: Iterate) -> None:
        """Keep the first feasible point whose f no later one has clearly beaten."""
        model, best = self._model, self._best and self._best[0]
        if best is None or point.f < best.f - best.error:
            self._best = self._value(point), point.copy(), model.scales

    def _value(self, point: Iterate) -> Value:
        """Its error includes what its violation is worth, and a negligible decrease."""
        model = self._model
        negligible = ESTIMATED_SHARE * max(abs(point.f), model.total_change)
        return Value(point.f, model.f_error + model.optimality.worth + negligible)

    def _is_within(self, limit: float) -> bool:
        """A tolerance bounds the violation both in the caller's units and in our own."""
        optimality = self._model.optimality
        return (
            optimality.violation <= limit or optimality.is_feasible
        ) and optimality.distance <= limit

    def _by_gradient(self, point: Iterate) -> str | None:
        model, gtol = self._model, self._tolerances.gtol
        if gtol is None or point.g_max > gtol or not self._is_within(gtol):
            return None
        model.refine_differences()  # forward differences are too biased to pass a test
        size = float(
            np.linalg.norm(model.stationarity(model.multipliers)[0], self._tolerances.norm)
        )
        if not max(size, model.gradient_error()) <= gtol:
            return None
        return (
            f"Converged: the Lagrangian's gradient is small. It is {size:.3g} <= gtol = {gtol:.3g}."
        )

    def _is_telling(self, last: Iteration, qp: QpStep) -> bool:
        """Whether a step would have been long, had there been far to go.

        In many variables, a Hessian that is learned or shifted may be far too stiff.
        """
        model = self._model
        is_few = model.problem.is_small and model.problem.n <= FEW_VARIABLES
        if is_few or (model.hessian.is_whole and not qp.is_shifted):
            return not last.shortened
        return last.kind == kinds.SUBPROBLEM

    def _by_step(
        self, point: Iterate, previous_f: float, qp: QpStep, last: Iteration | None
    ) -> str | None:
        """SLSQP's `ftol` and trust-constr's `xtol`, for the last full step and the next."""
        ftol, xtol = self._tolerances.ftol, self._tolerances.xtol
        if not (ftol or xtol) or last is None or not self._is_telling(last, qp):
            return None
        change = max(abs(point.f - previous_f), abs(qp.curvature))
        length = max(last.length, norm(qp.step))
        scale = min(
            1.0, max(abs(point.f), self._model.total_change)
        )  # or a small f would pass at once
        if change < ftol * scale and self._is_within(ftol):
            return f"{SMALL_GAIN} The change in f = {change:.3g} < ftol = {ftol:.3g}."
        if length < xtol and self._is_within(min(xtol, NEAR)):
            return f"{SHORT_STEP} Its length = {length:.3g} < xtol = {xtol:.3g}."
        return None
