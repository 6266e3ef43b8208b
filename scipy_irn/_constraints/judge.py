"""The loop's judge under constraints: the tests for success, and the remedies in their order."""

import math

from .._curvature import kinds
from .._kernels.points import ROUNDINGS
from .._kernels.vectors import norm
from .._problem.endings import Stall, Status, Verdict
from .._problem.precision import MEASURED_SHARE
from .._problem.sizes import SMALL
from .._steps.rule import Iteration
from .._stopping import messages
from .._stopping.conditions import checked
from .._stopping.default_rule import DUE
from .._stopping.divergence import Divergence
from .._stopping.negligible import NEARLY_THERE
from .._stopping.tolerances import NEAR, Tolerances
from .default_rule import ConstrainedDefaultRule
from .diagnosis import diagnose_rows
from .fallback import Fallback, Minimise
from .filter import Filter
from .model import Lagrangian

PATIENCE = 8  # fast steps in a row that the filter does not admit, before the safe rule takes one
MOST_RESTARTS = 3  # with no subproblem between them
NEAR_AT_A_STALL = 1e-4  # of the sizes: how far from its limits a verdict may start there
HALVED = 0.5  # of the violation; a whole step that changes it less has met its rounding


class ConstrainedJudge:
    """Ends a run by the caller's tolerances or by the default rule. Each needs a feasible point."""

    _restarts, _measured_at, _restarted_at = 0, -1, -1  # the last two are counts of progress

    def __init__(self, model: Lagrangian, tolerances: Tolerances, minimise: Minimise) -> None:
        self._model, self._problem, self._tolerances = model, model.problem, tolerances
        self._progress, self._divergence = Filter(model), Divergence(model.problem, model.scales)
        self._fallback = Fallback(model, self._progress, minimise)
        self.default = ConstrainedDefaultRule(model, self._progress, self._fallback)
        self._has_tolerance = tolerances.gtol is not None or tolerances.ftol or tolerances.xtol
        self._previous = model.problem.here.f, model.optimality.violation

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """After an iteration, or else at the start or after a stall. An unbounded f halts."""
        model, point, kind = self._model, self._problem.here, last.kind if last else None
        (f, violation), self._previous = self._previous, (point.f, model.optimality.violation)
        self._progress.note(kind)
        if point.f < self._divergence.low or point.x_max > self._divergence.far:
            if self._divergence.has_run_off(model.scales, kind == kinds.SUBPROBLEM):
                return self._fallback.restore()  # long steps mend little of a violation
        if self._has_tolerance and (message := self._by_tolerance(last, f)):
            return self._success(Verdict(Status.SUCCESS, message))
        if last and (self.default.confirmed or kind == kinds.SUBPROBLEM):
            if found := self._follow_up(last, violation):
                return found
        # An examination is due once one step on a measured Hessian could end the run.
        scale, qp = min(model.optimality.level, model.total_change), model.qp
        bar = DUE * NEARLY_THERE * max(point.error, MEASURED_SHARE * scale)
        if qp and not qp.elasticity and model.predicted <= bar:
            if found := self._examine(False):
                return found
        if self._progress.unproductive < PATIENCE:
            return None
        self._progress.unproductive = 0
        # The bias of forward differences may be all that is left.
        is_refined = model.optimality.is_nearly_feasible and model.refine_differences()
        return None if is_refined else self._fallback.advance()

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """Try the verdict, noise, a faulty row, central differences, new scales, a subproblem."""
        model, point, count = self._model, self._problem.here, self._progress.count
        if point.f < self._divergence.low or point.x_max > self._divergence.far:
            self._divergence.has_run_off(model.scales, True)
        if found := self._examine(True):
            return found
        is_due, self._measured_at = self._measured_at < count, count
        if (is_due and model.measure_noise()) or diagnose_rows(model) or model.refine_differences():
            return None
        if self._restarted_at < count and self._restarts < MOST_RESTARTS:
            self._restarted_at, self._restarts = count, self._restarts + 1
            model.restart()
            return None
        self._restarts = 0
        try:
            return self._fallback.advance()
        except Stall:
            is_minimum = model.optimality.is_nearly_feasible and self.default.verdict()
            known = self._problem.here, model.optimality.violation, bool(is_minimum)
            raise messages.constrained_stall(*known, self._fallback.trouble, stall) from None

    def earned(self) -> Verdict | None:
        """The success that a run has if its budget ends while the last digits are pursued."""
        return self._by_default(True) if self._tolerances.gtol is None else None

    def _by_tolerance(self, last: Iteration | None, last_f: float) -> str | None:
        """Each bounds the violation too, both in the caller's units and in our own."""
        model, problem, limits, qp = self._model, self._problem, self._tolerances, self._model.qp
        if qp is None or qp.elasticity:
            return None
        found, f = model.optimality, problem.here.f
        miss = max(found.distance, 0.0 if found.is_feasible else found.violation)
        if limits.gtol is not None and max(problem.here.g_max, miss) <= limits.gtol:
            model.refine_differences()  # forward differences are too biased to pass a test
            shortest = problem.lengths.central.min() if problem.is_differenced else math.inf
            if message := limits.by_lagrangian(
                problem.here, problem.here.error / ROUNDINGS / shortest
            ):
                return message
        # In many variables, a Hessian that is learned or shifted may make any step short.
        is_few = problem.is_small and problem.n <= SMALL
        is_telling = is_few or (model.hessian.is_whole and not model.solver.shift)
        if not last or (last.shortened if is_telling else last.kind != kinds.SUBPROBLEM):
            return None
        change, scale = max(abs(f - last_f), 2.0 * model.predicted), max(abs(f), model.total_change)
        length = max(last.length, norm(model.line.step))
        return limits.by_two_steps(change, scale, length, miss)

    def _follow_up(self, last: Iteration, violation: float) -> Verdict | Iteration | None:
        """Act on a minimum that the verdict, or a round of the safe rule, has found."""
        default, now = self.default, self._model.optimality.violation
        # Newton's first step along the constraints adds to their violation.
        has_tried = default.newton_steps > 1 if last.kind == kinds.REDUCED else not last.shortened
        if verdict := self._by_default(has_tried and HALVED * violation < now < violation / HALVED):
            return verdict
        if last.kind in (kinds.REDUCED, kinds.SUBPROBLEM) and (step := default.finish()):
            return step
        (found, self._fallback.found) = self._fallback.found, None
        if found and self._model.qp is None:  # rounds are all that there is
            default.adopt(found)
        default.examined = -1 if found else default.examined
        return self._examine(True) if found else None

    def _examine(self, stalled: bool) -> Verdict | Iteration | None:
        default, near = self.default, NEAR_AT_A_STALL if stalled else NEAR
        if self._model.optimality.distance <= near and not (
            default.confirmed and default.verdict()
        ):
            if step := default.examine(stalled):
                return step
        return self._by_default(stalled)

    def _by_default(self, stalled: bool) -> Verdict | None:
        """As without constraints, a minimum excuses `tol` at a stall, and never `gtol`."""
        limits, found = self._tolerances, self._model.optimality
        is_allowed = limits.gtol is None or (stalled and not limits.strict)
        is_feasible = found.is_nearly_feasible if stalled else found.is_feasible
        verdict = self.default.verdict() if is_allowed and is_feasible else None
        return verdict and self._success(verdict)

    def _success(self, verdict: Verdict) -> Verdict:
        """Unless it breaks a condition. A tolerance of the caller's excuses as much again."""
        if verdict.degeneracy and self._divergence.is_lost:
            raise messages.unbounded(self._problem.here)
        limits, violation = self._tolerances, self._model.optimality.violation
        message = f"{verdict.message} The largest violation is {violation:.3g}."
        grounds = self._progress.grounds(max(limits.ftol, limits.xtol, limits.gtol or 0.0))
        return checked(Verdict(verdict.status, message, verdict.degeneracy), grounds)
