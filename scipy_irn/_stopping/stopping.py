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
from .._steps.rule import Outcome
from .._subproblem.model import Model
from .default_rule import DefaultRule
from .findings import unbounded
from .saddles import Saddles
from .verdict import GO_ON, MINIMUM, STEP, is_slight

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
    """Ends a run by the caller's tolerances, or else by the default rule."""

    _problem: Problem
    _model: Model
    _default: DefaultRule
    _by_default: bool
    _gtol: float
    _ftol: float
    _has_xtol: bool
    _is_confirmed: bool  # by the default rule, while the run goes on for xtol's sake
    _confirmed_f: float
    _tests_x: bool
    _has_other_norm: bool
    _asks_saddles: bool
    _by_gradient: bool  # whether gtol gave the success
    _size: float  # of the gradient, in the caller's norm
    _previous_f: float
    _undefined: int  # values of f that were not finite, at the last review
    _first_size: float
    _floor: float

    def __init__(
        self, tolerances: Tolerances, model: Model, default: DefaultRule, saddles: Saddles
    ) -> None:
        self._tolerances, self._model, self._problem = tolerances, model, model.problem
        self._default, self._saddles, self.gtol = default, saddles, tolerances.gtol
        self._by_default, self._gtol = self.gtol is None, self.gtol or 0.0
        self._ftol, self._tests_x = tolerances.ftol, max(tolerances.xtol, tolerances.xrtol) > 0.0
        self._has_xtol = tolerances.xtol > 0.0
        self._has_other_norm, self._asks_saddles = tolerances.norm != math.inf, saddles.is_asked
        self._beside_wall: tuple[float, Array] | None = None  # f and x, when f was last not finite
        self._reason: str | None = None  # of a success by a step test, or at a stall

    def begin(self, start: Point, sizes: Array) -> None:
        """``sizes`` is scratch."""
        self._problem.metric.fill_sizes(start.x, sizes)
        self._previous_f, self._first_size = start.f, max(1.0, start.x_max, largest(sizes))
        self._floor = -FAR * max(1.0, abs(start.f), start.g_max * self._first_size)

    def review(self, point: Point, last: Outcome) -> int:
        """MINIMUM, or STEP with a way on in ``last``, or GO_ON. An unbounded f halts."""
        if last.is_known and not last.accepted:
            return GO_ON
        previous_f, self._previous_f = self._previous_f, point.f
        if self._undefined < self._problem.functions.undefined and (self._tests_x or self._ftol):
            self._undefined = self._problem.functions.undefined
            self._note_wall(point)
        if self._is_confirmed and not self._still_holds(point):
            self._withdraw()
        if point.f < self._floor or point.x_max > FAR * self._first_size:
            return self._run_off(point)
        if self._is_confirmed:
            found = GO_ON
        elif self._by_default:
            found = self._default.examine(point, last)
            if found == MINIMUM and self._has_xtol and not self._default.has_run_off:
                self._is_confirmed, self._confirmed_f, found = True, point.f, GO_ON
        else:
            self._by_gradient = self._meets_gtol(point)
            found = MINIMUM if self._by_gradient else GO_ON
        # A step that was cut short is no sign of convergence.
        if found == GO_ON and last.is_known and not last.shortened:
            may_be_short = self._tests_x or self._falls_little(previous_f, point.f)
            found = MINIMUM if may_be_short and self._is_short(point, previous_f) else GO_ON
        return self._unless_saddle(point, last, found)

    def success(self) -> Verdict:
        """After a review that found a minimum."""
        if self._by_gradient:
            order = self._tolerances.norm
            name = f"norm(g, {order:g})" if self._has_other_norm else "max|g|"
            reason = f"{name} = {self._size:.3g} <= gtol = {self.gtol:.3g}"
        else:
            reason = self._reason or self._default.reason
        return Verdict(Status.SUCCESS, f"Converged: {reason}{self._saddles.finding}.")

    def _unless_saddle(self, point: Point, last: Outcome, found: int) -> int:
        return (
            STEP
            if found == MINIMUM and self._asks_saddles and self._escapes(point, last)
            else found
        )

    @python
    def _escapes(self, point: Point, last: Outcome) -> bool:
        if way := self._saddles.search(point, self._problem.precision.rounding(point)):
            last.adopt(way)
            self._withdraw()
        return way is not None

    def _still_holds(self, point: Point) -> bool:
        """Whether f has hardly fallen since the minimum was confirmed."""
        precision, gain = self._problem.precision, self._confirmed_f - point.f
        is_blurred = not precision.has_moved_on(point, self._confirmed_f)
        return is_blurred or is_slight(gain, self._confirmed_f, precision.fall(point))

    @python
    def _withdraw(self) -> None:
        self._by_gradient, self._is_confirmed, self._reason = False, False, None
        self._default.withdraw()

    @python
    def _is_short(self, point: Point, previous_f: float) -> bool:
        if not self._is_beside_wall(point):
            self._reason = self._step_test(previous_f, self._problem.move[0], point)
        return self._reason is not None

    @python
    def _note_wall(self, point: Point) -> None:
        self._beside_wall = point.f, point.x.copy()

    @python
    def _run_off(self, point: Point) -> int:
        if not self._is_confirmed:
            raise unbounded(point)
        return MINIMUM

    def _is_beside_wall(self, point: Point) -> bool:
        """Whether the run has hardly moved since f was last not finite."""
        if self._beside_wall is None:
            return False
        f, x = self._beside_wall
        with quietly():
            return bool(self._step_test(f, point.x - x, point))

    def _falls_little(self, previous_f: float, f: float) -> bool:
        return self._ftol > 0.0 and _relative_fall(previous_f, f) <= self._ftol

    def review_stall(self, point: Point, last: Outcome) -> bool:
        """As ``review``, where no step is left: a confirmed minimum may then excuse `tol`.

        Raise ``Halt`` at a minimum, and return whether ``last`` holds a way on.
        """
        if self._is_confirmed:
            found = MINIMUM
        elif self.gtol is not None and self._tolerances.strict:
            found = STEP if self._default.find_step(point, last) else GO_ON
        else:
            found = self._default.examine_now(point, last, True)
        if found == GO_ON and point.x_max > FAR_AT_A_STALL * self._first_size:
            raise unbounded(point)
        if self._unless_saddle(point, last, found) != MINIMUM:
            return found != GO_ON
        if self.gtol is not None:
            excuse = f"rounding keeps max|g| = {point.g_max:.3g} from tol = {self.gtol:.3g}"
            self._reason = f"{self._default.reason}; {excuse}"
        raise Halt(*self.success())

    def at_limit(self, verdict: Verdict) -> Verdict:
        """A budget that runs out while the last digits are pursued leaves a success."""
        earned = self._is_confirmed or (self._by_default and self._default.is_earned)
        return self.success() if earned and not self._asks_saddles else verdict

    def _meets_gtol(self, point: Point) -> bool:
        if point.g_max > self._gtol:
            return False
        self._model.sharpen(point)  # forward differences are too biased to pass a test
        self._size = self._norm(point) if self._has_other_norm else point.g_max
        return max(self._size, point.g_error) <= self._gtol

    @python
    def _norm(self, point: Point) -> float:
        with quietly():
            return float(np.linalg.norm(point.projected, self._tolerances.norm))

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
