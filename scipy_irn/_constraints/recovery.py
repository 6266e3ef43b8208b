"""The remedies for a stall under constraints, in their order."""

from .._kernels.vectors import largest
from .._problem.endings import Halt, Stall, Status
from .._steps.rule import Iteration
from .blame import blame
from .model import Lagrangian
from .progress import Progress
from .rounds import Rounds
from .site import Site
from .stopping import ConstrainedStopping

MOST_RESTARTS = 3  # with no round between them


class ConstrainedRecovery:
    """Tries each remedy for a stall, and explains the ending if none helps.

    The verdict, noise, a faulty constraint, central differences, new curvature, and a round.
    """

    def __init__(
        self,
        model: Lagrangian,
        progress: Progress,
        rounds: Rounds,
        stopping: ConstrainedStopping,
    ) -> None:
        self._model, self._progress, self._rounds = model, progress, rounds
        self._stopping = stopping
        self._measured_at = self._restarted_at = -1  # counts of progress
        self._restarts = 0

    def begin(self, start: Site) -> None:
        self._progress.begin()

    def watch(self, point: Site, last: Iteration) -> None:
        """The filter does that, for the watchdog."""

    def recover(self, point: Site, stall: Stall) -> Iteration | None:
        """Change something, or return a step, or raise ``Halt``."""
        if self._model.leave_singular_bounds():
            self._progress.begin()
            return None
        if step := self._stopping.review_stall(point):
            return step
        if self._measure_noise() or blame(self._model) or self._model.sharpen() or self._restart():
            return None
        self._restarts = 0
        try:
            return self._rounds.advance(point)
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

    def _ending(self, point: Site, stall: Stall) -> Halt:
        model, trouble = self._model, self._rounds.trouble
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
