"""Trying Algorithm 1 early, long before the watchdog would insist on it."""

import math
from typing import NamedTuple

from ..._problem.endings import Motionless, NoStep
from ..kernels.iteration import PATIENCE
from ..kernels.state import RunState
from ..problem.point import Point
from .rule import Iteration, Rule

MOST_REJECTIONS = 3  # in one handover
BACKING_OFF = 4  # times as long a wait, after a handover that did no better


class Mark(NamedTuple):
    """Where the run stood, when its progress was last judged."""

    nit: int = 0
    njev: int = 0
    f: float = math.nan
    least_g: float = math.nan


class EarlyHandover:
    """Takes the usual rule's steps, and tries another's when they all succeed but ‖g‖ lags.

    It keeps to that rule for as long as each step lowers f by more than the usual ones lately did.
    Neither test has units. The usual rule must return at each multiple of PATIENCE iterations.
    """

    _wait, _usual_gain, _rejections = PATIENCE, math.nan, 0  # the gain is NaN between handovers
    _mark = Mark()

    def __init__(self, usual: Rule, other: Rule, state: RunState) -> None:
        self._usual, self._other, self._state = usual, other, state

    def restart(self) -> None:
        self._usual_gain = math.nan
        self._usual.restart()
        self._other.restart()

    def advance(self, point: Point) -> Iteration:
        then, state = self._mark, self._state
        if math.isnan(self._usual_gain) and (steps := state.nit - then.nit) >= self._wait:
            all_accepted = state.njev - then.njev >= steps  # each takes a gradient
            if all_accepted and state.watchdog_least > 0.5 * then.least_g:
                self._usual_gain, self._rejections = (then.f - point.f) / steps, 0
            self._mark = Mark(state.nit, state.njev, point.f, state.watchdog_least)
        if not math.isnan(self._usual_gain) and (found := self._try_other(point)):
            return found
        return self._usual.advance(point)

    def _try_other(self, point: Point) -> Iteration | None:
        try:
            found = self._other.advance(point)
        except (NoStep, Motionless):
            found = None
        if found and not found.accepted and self._rejections < MOST_REJECTIONS:
            self._rejections += 1
        elif not (found and found.accepted and found.decrease > self._usual_gain):
            self._usual_gain, self._wait = math.nan, BACKING_OFF * self._wait
        return found
