"""The rule for a caller who gives no tolerance: when to gather evidence, and of which kind."""

import math

from .._kernels.records import Record, record
from .._metric.frame import Frame
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration, Outcome
from .._subproblem.models import Models
from .estimated import Estimated
from .measured import Measured
from .run_off import RunOff
from .survey import MOST_LOOKS
from .verdict import COURTESY_GTOL

# With stored pairs, an examination is due once a step gains less than this times the bar.
# A secant step gains a small share of what is left, and a Newton step nearly all of it.
SECANT_GATE, NEWTON_GATE = 0.03, 100.0
LEAST_COURTESY, COURTESY_SHARE = 8, 0.03  # calls, or this share of them, may go to scipy's gtol
RESPITE = 3  # times the calls of an examination that failed, before the next


@record
class DefaultRule(Record):
    """Each examination gives the reason to stop, a step to take, or None to carry on."""

    _problem: Problem
    _measured: Measured
    _estimated: Estimated
    _run_off: RunOff
    _has_frame: bool
    _resume: int  # calls

    def __init__(self, models: Models, measured: Measured, estimated: Estimated) -> None:
        self._models, self._problem = models, models.problem
        self._measured, self._estimated, self._run_off = measured, estimated, RunOff(models.problem)
        self._has_frame = isinstance(models.metric, Frame)

    @property
    def earned(self) -> str | None:
        """The reason to stop, while the last digits are pursued."""
        return self._measured.earned

    def note(self, point: Point) -> None:
        if not self._has_frame:
            self._estimated.note(point)

    def may_stop(self, point: Point, last: Outcome) -> bool:
        """Whether ``examine`` has anything to do."""
        known = self._measured.has_curvature
        return known or self._run_off.is_due(point, last) or self._is_due(point, last)

    def examine(self, point: Point, last: Outcome) -> str | Iteration | None:
        """Look at the point, if the run's own metric or its progress says that it is time."""
        measured, calls = self._measured, self._problem.calls
        if measured.has_curvature:
            if measured.curvature_at(point):
                return self._with_noise(point, measured.examine(point, stalled=False))
            measured.forget()
        if self._run_off.is_due(point, last) and (reason := self._run_off.examine(point)):
            return reason
        if not self._is_due(point, last):
            return None
        if self._has_frame:
            return self.examine_now(point, stalled=False)
        self._models.sharpen(point)
        # A Newton step reuses an estimate's products. Otherwise they are lost, so wait a while.
        lost = measured.affordable_looks(point) or (last.is_known and last.is_secant)
        found = self.examine_now(point, stalled=False)
        if lost:
            self._resume = self._problem.calls + RESPITE * (self._problem.calls - calls)
        return found

    def examine_now(self, point: Point, stalled: bool) -> str | Iteration | None:
        """Measure the Hessian if that is affordable; estimate if too few looks settle nothing."""
        looks = self._measured.affordable_looks(point)
        found = self._measured.examine(point, stalled) if looks else None
        if found is None and looks < MOST_LOOKS:
            found = self._estimated.examine(point, stalled)
        return self._with_noise(point, found)

    def find_step(self, point: Point) -> Iteration | None:
        """A way on from a stall, for a run that only its own gtol can end."""
        affordable = self._measured.affordable_looks(point)
        found = self._measured.examine(point, stalled=True) if affordable else None
        return found if isinstance(found, Iteration) else None

    def _is_due(self, point: Point, last: Outcome) -> bool:
        return self._measured.is_due(point) if self._has_frame else self._has_slowed(point, last)

    def _has_slowed(self, point: Point, last: Outcome) -> bool:
        """Whether steps have stopped gaining, and scipy's gtol is met or too far off."""
        problem = self._problem
        if not last.is_known or point.g_max == 0.0:
            return point.g_max <= COURTESY_GTOL
        if problem.calls < self._resume:
            return False
        secant = last.is_secant
        if secant and last.decrease > NEWTON_GATE * self._estimated.ceiling(point):
            return False
        bar = self._estimated.negligible(point, False)
        if point.g_max <= COURTESY_GTOL:
            return not secant or last.decrease <= NEWTON_GATE * bar
        if last.decrease > (SECANT_GATE if secant else NEWTON_GATE) * bar:
            return False
        if problem.precision.has_noisy_gradient:
            return True
        if point.g_max >= problem.first_g_max or self._estimated.has_laggards(point):
            return False
        to_go = math.log(point.g_max / COURTESY_GTOL) / math.log(problem.first_g_max / point.g_max)
        return to_go * problem.calls > max(LEAST_COURTESY, COURTESY_SHARE * problem.calls)

    def _with_noise(self, point: Point, found: str | Iteration | None) -> str | Iteration | None:
        """A reason to stop names the noise, and is withdrawn if that has since shrunk."""
        if not isinstance(found, str):
            return found
        if self._problem.gauge.lower_noise(point):
            self._measured.forget()
            return None
        level = self._problem.precision.noise.level
        return f"{found}; that allows for {level}" if level else found
