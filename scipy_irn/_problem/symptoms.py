"""Noticing, from the trial points that fail, that f is not the smooth function it should be."""

import math

from .._kernels.records import Record, python, record
from .endings import Rough
from .point import Point

# The part of f's change that the slope misses falls as the square of the step. A wrong slope
# or a kink makes it fall as the step, and noise keeps it from falling at all.
FIRST_ORDER, NO_ORDER = 1.4, 0.5
STRIKES = 2  # failures in a row of the first kind; one of the second is enough
SHORTER = 0.7  # a step that is not this much shorter than the last shows no order
SMALL = 1e-2  # of f's scale; far from a minimum, a smooth f may be level or straight too
SLIGHT = 1e-6  # of f's scale
LEEWAY = 0.25  # of the slope, for a step on which f is not quite convex or concave
RESPITE = 1e-2  # after an alarm, the next needs a miss this much smaller


@record
class Symptoms(Record):
    """Sets off an alarm when shortening a step does not do what it should."""

    has_met_kink: bool
    _start: int  # the stamp of the point that the last trial left from
    _length: float
    _miss: float
    _strikes: int
    _alarming: float
    _waiting: float  # the miss of an alarm that has not sounded yet, or 0
    _is_straight: bool

    def __init__(self) -> None:
        self._alarming = math.inf

    def sound(self) -> None:
        """Raise the alarm, if a trial has set it off."""
        if self._waiting > 0.0:
            self._raise()

    @python
    def _raise(self) -> None:
        miss, self._waiting = self._waiting, 0.0
        raise Rough(miss, self._is_straight)

    def witness(self, start: Point, length: float, miss: float, scale: float) -> None:
        """Take note of a trial point where f was higher, by ``miss``, than the slope foretold."""
        shorter = start.stamp == self._start and length < SHORTER * self._length
        order = math.inf
        if shorter and 0.0 < miss < min(SMALL * scale, self._alarming) and self._miss < math.inf:
            order = (math.log(miss) - math.log(self._miss)) / math.log(length / self._length)
        self._strikes = self._strikes + 1 + (order < NO_ORDER) if order < FIRST_ORDER else 0
        self._start, self._length, self._miss = start.stamp, length, miss
        if self._strikes >= STRIKES:
            self._alarm(miss, order > NO_ORDER)

    def compare(
        self, change: float, slope: float, end_slope: float, least: float, scale: float
    ) -> None:
        """Take note of a step whose change in f should lie between the slopes at its ends."""
        miss = abs(change - 0.5 * (slope + end_slope))
        # Over a step this slight f is a parabola, and the mean of the slopes is exact.
        bend = abs(end_slope - slope) if abs(slope) > SLIGHT * scale else 0.0
        if least + bend + LEEWAY * abs(slope) < miss < min(SMALL * scale, self._alarming):
            self._alarm(miss, False)

    def _alarm(self, miss: float, is_straight: bool) -> None:
        self._strikes, self._alarming = 0, RESPITE * miss
        self._waiting, self._is_straight = miss, is_straight
