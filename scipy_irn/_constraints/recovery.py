"""Which rule takes each step under constraints, and the remedies for a stall in their order."""

from typing import cast

from .._kernels.vectors import largest
from .._problem.endings import Halt, Stall, Status, Verdict
from .._steps.rule import Iteration
from .barrier import Barrier
from .diagnosis import diagnose_rows
from .filter import Filter
from .iterate import Iterate
from .model import Lagrangian
from .multiplier_method import MultiplierMethod
from .stopping import ConstrainedStopping

PATIENCE = 8  # fast steps in a row that the filter does not admit, before the safe rule takes one
MOST_RESTARTS = 3  # with no subproblem between them


class ConstrainedRecovery:
    """The loop's rule and its judge. It tries each remedy for a stall, and explains the ending.

    The verdict, noise, a faulty constraint, central differences, new curvature, and a subproblem.
    """

    def __init__(
        self,
        model: Lagrangian,
        progress: Filter,
        fast: Barrier,
        fallback: MultiplierMethod,
        stopping: ConstrainedStopping,
    ) -> None:
        self._model, self._progress, self._fallback = model, progress, fallback
        self._fast, self._stopping, self.review = fast, stopping, stopping.review
        self._measured_at = self._restarted_at = -1  # counts of progress
        self._restarts = self._unproductive = 0

    def advance(self, point: Iterate, offered: Iteration | None) -> Iteration:
        """The step that the test for success has ``offered``, or else a rule's."""
        if offered:
            return offered
        if self._stopping.divergence.has_run_off:  # long steps mend little of a violation
            return self._fallback.restore(point)
        if self._unproductive >= PATIENCE and self._model.optimality.is_nearly_feasible:
            if self._model.refine_differences():  # the bias of forward ones may be all that is left
                self._unproductive = 0
        if self._unproductive >= PATIENCE:
            found, self._unproductive = self._fallback.advance(point), 0
            return found
        found, qp = self._fast.advance(point), self._model.qp
        trial = cast(Iterate, found.point)
        is_productive = self._progress.admits(trial, bool(qp and qp.elasticity)) or trial.is_advance
        self._unproductive = 0 if is_productive else self._unproductive + 1
        return found

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """Change something, or return a success or a step, or raise ``Halt``."""
        point = self._model.point
        if self._model.leave_singular_bounds():
            self._progress.begin()
            return None
        if found := self._stopping.review_stall(point):
            return found
        if (
            self._measure_noise()
            or diagnose_rows(self._model)
            or self._model.refine_differences()
            or self._restart()
        ):
            return None
        self._restarts = 0
        try:
            return self._fallback.advance(point)
        except Stall:
            raise self._ending(point, stall) from None

    def _measure_noise(self) -> bool:
        model = self._model
        is_due, self._measured_at = self._measured_at < self._progress.count, self._progress.count
        return is_due and model.measure_noise()

    def _restart(self) -> bool:
        """Forget the scales and the curvature, if there has been progress since that was tried."""
        if self._restarted_at == self._progress.count or self._restarts >= MOST_RESTARTS:
            return False
        self._restarted_at, self._restarts = self._progress.count, self._restarts + 1
        self._model.restart()
        return True

    def _ending(self, point: Iterate, stall: Stall) -> Halt:
        model, trouble = self._model, self._fallback.trouble
        violation = largest(model.problem.rows.excess(point.c))
        state = f"The largest violation is {violation:.3g}"
        state += f", and the Lagrangian's gradient is {point.g_max:.3g}."
        if self._stopping.is_at_minimum(stalled=True):
            cause = "x is a minimum, but rounding keeps it from `gtol`. Loosen or drop that."
            return Halt(Status.STALLED, f"Precision loss: {cause} {state}")
        if trouble is not None:
            return Halt(trouble.status, f"{trouble.message} {state}")
        advice = "Check that the constraints are smooth, or try another `x0`."
        return Halt(
            Status.STALLED,
            f"Stalled: {stall.reason}, and no minimum is confirmed. {state} {advice}",
        )
