"""The loop's judge under constraints: the tests for success, and the remedies in their order."""

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.endings import Halt, Stall, Status, Verdict
from .._problem.precision import ESTIMATED_SHARE, MEASURED_SHARE
from .._steps.rule import Iteration
from .._stopping.conditions import Grounds, Value, checked
from .._stopping.default_rule import DUE
from .._stopping.divergence import Divergence
from .._stopping.negligible import NEARLY_THERE, NEARLY_ZERO, SETTLED, VANISHING
from .._stopping.tolerances import Tolerances
from .default_rule import ConstrainedDefaultRule
from .diagnosis import diagnose_rows, leave_singular_bounds
from .fallback import Fallback, Minimise
from .filter import Filter
from .model import Lagrangian
from .tolerances import NEAR, meets

PATIENCE = 8  # fast steps in a row that the filter does not admit, before the safe rule takes one
MOST_RESTARTS = 3  # with no subproblem between them
NEAR_AT_A_STALL = 1e-4  # of the sizes: how far from its limits a verdict may start there
FAR_OFF = 1e-7  # of f and its change: with more predicted, there is no need to weigh the rest
HALVED = 0.5  # of the violation; a whole step that changes it less has met its rounding


class ConstrainedJudge:
    """Ends a run by the caller's tolerances or by the default rule. Each needs a feasible point."""

    _unproductive = _restarts = 0
    _measured_at = _restarted_at = -1  # counts of progress
    # The first feasible point whose f no later one has clearly beaten, and what it may violate.
    _best: tuple[Value, Array] | None = None

    def __init__(self, model: Lagrangian, tolerances: Tolerances, minimise: Minimise) -> None:
        self._model, self._tolerances, self._progress = model, tolerances, Filter(model)
        widths, _, f_scale = model.scales
        self._fallback, self._divergence = (
            Fallback(model, self._progress, minimise),
            Divergence(model.problem, widths, f_scale),
        )
        self.default = ConstrainedDefaultRule(model, self._progress, self._fallback)
        self._has_tolerance = tolerances.gtol is not None or tolerances.ftol or tolerances.xtol
        self._previous = model.problem.here.f, model.optimality.violation

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """After an iteration, or else at the start or after a stall. An unbounded f halts."""
        model, point, found, qp = (
            self._model,
            self._model.problem.here,
            self._model.optimality,
            self._model.qp,
        )
        (f, violation), self._previous = self._previous, (point.f, found.violation)
        if last:
            self._unproductive = 0 if self._progress.note(last.kind) else self._unproductive + 1
        if point.f < self._divergence.low or point.x_max > self._divergence.far:
            if self._divergence.has_run_off(
                model.scales.sizes, last is not None and last.kind == kinds.SUBPROBLEM
            ):
                return self._fallback.restore()  # long steps mend little of a violation
        best = self._best and self._best[0]
        if found.is_nearly_feasible and (not best or point.f < best.f - best.error):
            # Its error includes what its violation is worth, and a negligible decrease.
            negligible = ESTIMATED_SHARE * max(abs(point.f), model.total_change)
            self._best = Value(point.f, point.error + found.worth + negligible), found.errors[2]
        if self._has_tolerance and qp and not qp.elasticity:
            if message := meets(model, self._tolerances, last, f):
                return self._success(Verdict(Status.SUCCESS, message))
        default, step = self.default, None
        if default.confirmed and last:
            # Newton's first step along the constraints adds to their violation.
            has_tried = (
                default.newton_steps > 1 if last.kind == kinds.REDUCED else not last.shortened
            )
            is_stuck = has_tried and HALVED * violation < found.violation < violation / HALVED
            if verdict := self._by_default(is_stuck):
                return verdict
            step = default.finish() if last.kind in (kinds.REDUCED, kinds.SUBPROBLEM) else None
        far_off = FAR_OFF * max(found.level, model.total_change) + NEARLY_THERE * point.error
        if not step and last and last.kind == kinds.SUBPROBLEM and self._fallback.ended:
            default.after_round()
            step = self._examine_at_stall()
        elif not step and model.predicted <= far_off and self._is_due():
            step = default.examine(False)
        if step or (default.confirmed and (step := self._by_default(False))):
            return step
        if self._unproductive < PATIENCE:
            return None
        self._unproductive = 0
        # The bias of forward differences may be all that is left.
        is_refined = model.optimality.is_nearly_feasible and model.refine_differences()
        return None if is_refined else self._fallback.advance()

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """Try the verdict, noise, a faulty row, central differences, new scales, a subproblem."""
        model, progress, point = self._model, self._progress, self._model.problem.here
        if leave_singular_bounds(model):
            progress.begin()
            return None
        if point.f < self._divergence.low or point.x_max > self._divergence.far:
            self._divergence.has_run_off(model.scales.sizes, True)
        try:
            if found := self._examine_at_stall() or self._by_default(True):
                return found
        except Stall:
            return self.recover(stall)
        is_due, self._measured_at = self._measured_at < progress.count, progress.count
        if (is_due and model.measure_noise()) or diagnose_rows(model) or model.refine_differences():
            return None
        if self._restarted_at < progress.count and self._restarts < MOST_RESTARTS:
            self._restarted_at, self._restarts = progress.count, self._restarts + 1
            model.restart()
            return None
        self._restarts = 0
        try:
            return self._fallback.advance()
        except Stall:
            raise self._ending(stall) from None

    def earned(self) -> Verdict | None:
        """The success that a run has if its budget ends while the last digits are pursued."""
        return self._by_default(True) if self._tolerances.gtol is None else None

    def _is_due(self) -> bool:
        """Whether one step on a measured Hessian could end the run."""
        model, point, qp = self._model, self._model.problem.here, self._model.qp
        if qp is None or qp.elasticity or not model.optimality.distance <= NEAR:
            return False
        level, total = model.optimality.level, model.total_change
        bar = NEARLY_THERE * max(point.error, MEASURED_SHARE * min(level, total))
        if level <= NEARLY_ZERO * total and qp.length <= SETTLED:
            bar = max(bar, level / VANISHING)
        return model.predicted <= DUE * bar and not (
            self.default.confirmed and self.default.minimum()
        )

    def _examine_at_stall(self) -> Iteration | None:
        is_due = self._model.optimality.distance <= NEAR_AT_A_STALL and not self.default.minimum()
        return self.default.examine(True) if is_due else None

    def _by_default(self, stalled: bool) -> Verdict | None:
        """As without constraints, a minimum excuses `tol` at a stall, and never `gtol`."""
        limits, found = self._tolerances, self._model.optimality
        if limits.gtol is not None and (limits.strict or not stalled):
            return None
        is_feasible = found.is_nearly_feasible if stalled else found.is_feasible
        return (
            self._success(minimum.verdict)
            if is_feasible and (minimum := self.default.minimum())
            else None
        )

    def _success(self, verdict: Verdict) -> Verdict:
        """Unless it breaks a condition. A tolerance of the caller's excuses as much again."""
        model, point, limits = self._model, self._model.problem.here, self._tolerances
        violation = f"The largest violation is {model.optimality.violation:.3g}."
        verdict = verdict._replace(message=f"{verdict.message} {violation}")
        if self._best is None:
            return verdict
        (best, allowed), excused = self._best, max(limits.ftol, limits.xtol, limits.gtol or 0.0)
        error = (
            point.error
            + model.optimality.worth
            + ESTIMATED_SHARE * max(abs(point.f), model.total_change)
        )
        drift = 0.0
        if model.optimality.violation and point.f >= best.f - best.error:
            drift = largest_ratio(
                model.problem.rows.excess(point.rows), np.maximum(allowed, excused)
            )
        earlier = Value(best.f, best.error + error + excused)
        return checked(verdict, Grounds(Value(point.f, error), [earlier], False, violation=drift))

    def _ending(self, stall: Stall) -> Halt:
        model, trouble = self._model, self._fallback.trouble
        state = f"The largest violation is {model.optimality.violation:.3g}"
        state += f", and the Lagrangian's gradient is {model.problem.here.g_max:.3g}."
        if model.optimality.is_nearly_feasible and self.default.minimum():
            cause = "x is a minimum, but rounding keeps it from `gtol`. Loosen or drop that."
            return Halt(Status.STALLED, f"Precision loss: {cause} {state}")
        if trouble is not None:
            return Halt(trouble.status, f"{trouble.message} {state}")
        advice = "Check that the constraints are smooth, or try another `x0`."
        return Halt(
            Status.STALLED,
            f"Stalled: {stall.reason}, and no minimum is confirmed. {state} {advice}",
        )
