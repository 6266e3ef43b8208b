"""Trying Algorithm 1 early, long before the watchdog would insist on it."""

import math
from collections.abc import Callable

from .._problem.endings import Motionless, NoStep
from .._problem.point import Point
from .rule import Iteration, Rule
from .watchdog import PATIENCE

MOST_REJECTIONS = 3  # in one handover
BACKING_OFF = 4  # times as long a wait, after a handover that did no better


class EarlyHandover(Rule):
    """Takes the usual rule's steps, and tries another's when they all succeed but ‖g‖ lags.

    It keeps to that rule for as long as each step lowers f by more than the usual ones lately did.
    Neither test has units.
    """

    _wait, _usual_gain, _rejections = PATIENCE, math.nan, 0  # the gain is NaN between handovers
    _steps, _all_accepted, _least_g = 0, True, math.inf  # the first two since the mark
    _other: Rule | None = None  # it is made when first needed
    _mark = math.nan, math.nan  # f and the least ‖g‖, when progress was last judged

    def __init__(self, usual: Rule, other: Callable[[], Rule]) -> None:
        self._usual, self._new_other = usual, other

    def restart(self) -> None:
        self._usual_gain = math.nan
        self._usual.restart()
        if self._other:
            self._other.restart()

    def advance(self, point: Point) -> Iteration:
        self._least_g, (f, least_g) = min(self._least_g, point.g_norm), self._mark
        if math.isnan(self._usual_gain) and self._steps >= self._wait:
            if self._all_accepted and self._least_g > 0.5 * least_g:
                self._usual_gain, self._rejections = (f - point.f) / self._steps, 0
            self._mark, self._steps, self._all_accepted = (point.f, self._least_g), 0, True
        found = None if math.isnan(self._usual_gain) else self._try_other(point)
        found = found or self._usual.advance(point)
        self._steps, self._all_accepted = self._steps + 1, self._all_accepted and found.accepted
        return found

    def _try_other(self, point: Point) -> Iteration | None:
        self._other = self._other or self._new_other()
        try:
            found = self._other.advance(point)
        except (NoStep, Motionless):
            found = None
        if found and not found.accepted and self._rejections < MOST_REJECTIONS:
            self._rejections += 1
        elif not (found and found.accepted and found.decrease > self._usual_gain):
            self._usual_gain, self._wait = math.nan, BACKING_OFF * self._wait
        return found
