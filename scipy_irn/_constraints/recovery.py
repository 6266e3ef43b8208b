"""The remedies for a stall under constraints, in their order."""

from .._legacy.kernels.vectors import largest
from .._legacy.steps.rule import Iteration
from .._problem.endings import Halt, Stall, Status
from .diagnosis import diagnose_rows
from .filter import Filter
from .iterate import Iterate
from .model import Lagrangian
from .multiplier_method import MultiplierMethod
from .stopping import ConstrainedStopping

MOST_RESTARTS = 3  # with no subproblem between them


class ConstrainedRecovery:
    """Tries each remedy for a stall, and explains the ending if none helps.

    The verdict, noise, a faulty constraint, central differences, new curvature, and a subproblem.
    """

    def __init__(
        self,
        model: Lagrangian,
        progress: Filter,
        fallback: MultiplierMethod,
        stopping: ConstrainedStopping,
    ) -> None:
        self._model, self._progress, self._fallback = model, progress, fallback
        self._stopping = stopping
        self._measured_at = self._restarted_at = -1  # counts of progress
        self._restarts = 0

    def begin(self, start: Iterate) -> None:
        self._progress.begin()

    def watch(self, point: Iterate, last: Iteration) -> None:
        """The filter does that, for the watchdog."""

    def recover(self, point: Iterate, stall: Stall) -> Iteration | None:
        """Change something, or return a step, or raise ``Halt``."""
        if self._model.leave_singular_bounds():
            self._progress.begin()
            return None
        if step := self._stopping.review_stall(point):
            return step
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
