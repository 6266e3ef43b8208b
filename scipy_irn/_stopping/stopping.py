"""The tests for success, and for an objective with no lower bound."""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Array, portable
from .._kernels.records import Record, python, record
from .._kernels.vectors import largest
from .._problem.differences import quietly
from .._problem.endings import Halt, Status, Verdict
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration, Outcome
from .._subproblem.models import Models
from .default_rule import DefaultRule
from .findings import unbounded
from .saddles import Saddles

FAR = 1e20  # times the starting scale, of f or of x
FAR_AT_A_STALL = 1e12  # times the starting scale of x, if no minimum is confirmed there


@dataclass(frozen=True)
class Tolerances:
    """A gtol of None asks for the default rule; the other tests are off at 0."""

    gtol: float | None = None
    norm: float = math.inf
    ftol: float = 0.0
    xtol: float = 0.0
    xrtol: float = 0.0
    strict: bool = True  # False lets a confirmed minimum excuse a gtol that is out of reach


@record
class Stopping(Record):
    """The caller's tolerances, or else the default rule."""

    _problem: Problem
    _default: DefaultRule
    _by_default: bool
    _gtol: float
    _ftol: float
    _tests_x: bool
    _previous_f: float
    _undefined: int  # values of f that were not finite, at the last review
    _first_size: float
    _floor: float

    def __init__(
        self, tolerances: Tolerances, models: Models, default: DefaultRule, saddles: Saddles
    ) -> None:
        self._tolerances, self._models, self._problem = tolerances, models, models.problem
        self._default, self._saddles, self.gtol = default, saddles, tolerances.gtol
        self._by_default, self._gtol = self.gtol is None, self.gtol or 0.0
        self._ftol, self._tests_x = tolerances.ftol, max(tolerances.xtol, tolerances.xrtol) > 0.0
        self._beside_wall: tuple[float, Array] | None = None  # f and x, when f was last not finite
        start = models.problem.here
        self._previous_f = start.f
        self._first_size = max(1.0, start.x_max, largest(models.metric.sizes(start.x)))
        self._floor = -FAR * max(1.0, abs(start.f), start.g_max * self._first_size)

    def review(self, point: Point, last: Outcome) -> bool:
        """Raise ``Halt`` if the run is over. Return whether ``last`` now holds a way on."""
        if last.is_known and not last.accepted:
            return False
        previous_f, self._previous_f = self._previous_f, point.f
        if self._undefined < self._problem.functions.undefined:
            self._undefined = self._problem.functions.undefined
            self._note_wall(point)
        if point.f < self._floor or point.x_max > FAR * self._first_size:
            self._run_off(point)
        if self._by_default:
            self._default.note(point)
            is_due = self._default.may_stop(point, last)
        else:
            is_due = point.g_max <= self._gtol
        # A step that was cut short is no sign of convergence.
        is_whole = last.is_known and not last.shortened
        may_be_short = is_whole and (self._tests_x or self._falls_little(previous_f, point.f))
        return (is_due or may_be_short) and self._examine(point, last, may_be_short, previous_f)

    @python
    def _examine(self, point: Point, last: Outcome, tests_step: bool, previous_f: float) -> bool:
        found: str | Iteration | None
        if self.gtol is None:
            found = self._default.examine(point, last)
        else:
            found = self._gradient_test(point, self.gtol)
        if not found and tests_step and not self._is_beside_wall(point):
            found = self._step_test(previous_f, self._problem.move[0], point)
        if found:
            last.adopt(self._succeed(point, found) if isinstance(found, str) else found)
        return bool(found)

    @python
    def _note_wall(self, point: Point) -> None:
        self._beside_wall = point.f, point.x.copy()

    @python
    def _run_off(self, point: Point) -> None:
        raise unbounded(point)

    def _is_beside_wall(self, point: Point) -> bool:
        """Whether the run has hardly moved since f was last not finite."""
        if self._beside_wall is None:
            return False
        f, x = self._beside_wall
        with quietly():
            return bool(self._step_test(f, point.x - x, point))

    def _falls_little(self, previous_f: float, f: float) -> bool:
        return self._ftol > 0.0 and _relative_fall(previous_f, f) <= self._ftol

    def review_stall(self, point: Point) -> Iteration | None:
        """As ``review``, where no step is left: a confirmed minimum may then excuse `tol`."""
        found: str | Iteration | None
        if self.gtol is not None and self._tolerances.strict:
            found = self._default.find_step(point)
        else:
            found = self._default.examine_now(point, stalled=True)
        if found is None and point.x_max > FAR_AT_A_STALL * self._first_size:
            raise unbounded(point)
        if not isinstance(found, str):
            return found
        if self.gtol is not None:
            found += f"; rounding keeps max|g| = {point.g_max:.3g} from tol = {self.gtol:.3g}"
        return self._succeed(point, found)

    def at_limit(self, verdict: Verdict) -> Verdict:
        """A budget that runs out while the last digits are pursued leaves a success."""
        earned = self.gtol is None and not self._saddles.is_asked and self._default.earned
        return Verdict(Status.SUCCESS, f"Converged: {earned}.") if earned else verdict

    def _succeed(self, point: Point, reason: str) -> Iteration:
        if detour := self._saddles.search(point, self._problem.precision.rounding(point)):
            return detour
        raise Halt(Status.SUCCESS, f"Converged: {reason}{self._saddles.finding}.")

    def _gradient_test(self, point: Point, gtol: float) -> str | None:
        if point.g_max > gtol:
            return None
        self._models.sharpen(point)  # forward differences are too biased to pass a test
        order, size, name = self._tolerances.norm, point.g_max, "max|g|"
        if order != math.inf:
            with quietly():
                size, name = float(np.linalg.norm(point.projected, order)), f"norm(g, {order:g})"
        if max(size, point.g_error) <= gtol:
            return f"{name} = {size:.3g} <= gtol = {gtol:.3g}"
        return None

    def _step_test(self, previous_f: float, step: Array, point: Point) -> str | None:
        """Each test has the meaning that it has in the scipy method that owns it."""
        limits = self._tolerances
        if self._falls_little(previous_f, point.f):
            fall = _relative_fall(previous_f, point.f)
            return f"relative fall in f = {fall:.3g} <= ftol = {limits.ftol:.3g}"
        if limits.xtol == limits.xrtol == 0.0:
            return None
        with quietly():
            mean, relative = np.abs(step).mean(), np.abs(step).max() / (limits.xrtol + point.x_max)
        if limits.xtol > 0.0 and mean <= limits.xtol:
            return f"mean|step| = {mean:.3g} <= xtol = {limits.xtol:.3g}"
        if limits.xrtol > 0.0 and relative <= limits.xrtol:
            return f"relative step = {relative:.3g} <= xrtol = {limits.xrtol:.3g}"
        return None


@portable
def _relative_fall(previous_f: float, f: float) -> float:
    return (previous_f - f) / max(abs(previous_f), abs(f), 1.0)
