"""Signs, in the trials of a run, that f is not smooth or that its gradient is wrong."""

import math

from .._kernels.jit import Array
from .endings import Rough
from .point import Point

# The part of f's change that the slope misses falls as the square of the step. A wrong slope
# or a kink makes it fall as the step, and noise keeps it from falling at all.
FIRST_ORDER, NO_ORDER = 1.4, 0.5
STRIKES = 2  # failures in a row of the first kind; one of the second is enough
SHORTER = 0.7  # a step that is not this much shorter than the last shows no order
SMALL = 1e-2  # of f's scale; far from a minimum, a smooth f may be level or straight too
RESPITE = 1e-2  # after an alarm, the next needs a miss this much smaller


class Symptoms:
    """Sets off an alarm when f misses what its slope predicts, in a way that no smooth f would."""

    alarm: tuple[float, bool] | None = None  # as ``Rough`` takes it, until it has sounded
    alarming = math.inf  # the largest miss that may set one off
    has_met_kink = has_met_minus_infinity = False
    noisy_ground: Array | None = None  # the x from which the run last had to go back
    _strikes = 0
    _failed: tuple[Point | None, float, float] = None, 0.0, 0.0  # a start, a length and a miss

    def note_failure(self, start: Point, length: float, miss: float, scale: float) -> None:
        """f was higher, by ``miss``, than the slope predicted for a step of this length."""
        (last_start, last_length, last_miss), order = self._failed, math.inf
        is_shorter = start is last_start and length < SHORTER * last_length
        if is_shorter and miss < min(SMALL * scale, self.alarming) and last_miss < math.inf:
            fall = math.log(miss) - math.log(last_miss)
            order = fall / (math.log(length) - math.log(last_length))
        self._strikes = self._strikes + 1 + (order < NO_ORDER) if order < FIRST_ORDER else 0
        self._failed = start, length, miss
        if self._strikes >= STRIKES:
            self.note_miss(miss, scale, order > NO_ORDER)

    def note_miss(self, miss: float, scale: float, is_straight: bool) -> None:
        """``is_straight`` says that the miss is in proportion to the step."""
        if miss < min(SMALL * scale, self.alarming):
            self._strikes, self.alarming, self.alarm = 0, RESPITE * miss, (miss, is_straight)

    def sound(self) -> Rough:
        assert self.alarm is not None
        alarm, self.alarm = self.alarm, None
        return Rough(*alarm)
