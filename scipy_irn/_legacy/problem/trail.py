"""The accepted points that a run has left, and the noise in f at each."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Array
from ..._problem.returns import quietly
from ..kernels.precision import DEVIATIONS
from ..kernels.state import POINTS, RunState, Work
from ..kernels.vectors import share_of_way
from .functions import Functions
from .noise import measure_towards

LONGEST, MOST_BYTES = 32, 2**17  # points; and of them all, so that a large run copies few or none
FAR = 0.05  # of the way that a variable has come; nearer than this, the noise is the same
QUIETER = 30.0  # two measurements of one noise seldom differ by this factor
LUCKY = 2.0 * DEVIATIONS  # a point is accepted for its low f, so its error is worse than most
MOST_RETURNS = 4  # to an earlier point, so that a run must end


class Place(NamedTuple):
    """An accepted point, and the standard deviation of f there."""

    x: Array
    f: float
    noise: float

    @property
    def ceiling(self) -> float:
        """The most that f may be there, without its noise."""
        return self.f + LUCKY * self.noise

    def beats(self, other: "Place") -> bool:
        """Whether it is far quieter, and the other cannot be shown to be lower."""
        return QUIETER * self.noise < other.noise and self.ceiling < other.ceiling


def is_far(x: Array, other: Array, x0: Array) -> bool:
    with quietly():
        return share_of_way(x - other, x, x0, 1.0) > FAR


def trail_length(n: int) -> int:
    return min(LONGEST, MOST_BYTES // (8 * n))


class Trail:
    """Reads the ring that the kernels keep. ``measured`` holds its places of known noise, by f."""

    def __init__(self, work: Work, functions: Functions, x0: Array) -> None:
        self._work, self._functions, self._x0 = work, functions, x0
        self._state: RunState = functions.state
        self._length = len(work[1]) - POINTS
        self.measured: dict[float, Place] = {}
        self.returns_left = MOST_RETURNS

    def left_out_of(self, work: Work) -> Work:
        """The same work, for kernels that are to keep no trail."""
        return work[0], work[1][:POINTS], work[2][: len(work[2]) - self._length]

    def better_than(self, here: Place, negligible: float) -> Place | None:
        """The best earlier place, if one beats this. Most runs need no call to rule that out."""
        best, later = here, here.x
        if self.returns_left == 0 or LUCKY * here.noise <= negligible:
            return None
        rivals = []
        for x, f in self._latest_first():
            if f < here.ceiling and is_far(x, later, self._x0):
                rivals.append((x, f, later))
                later = x
        if not (rivals and self._place(*rivals[-1]).beats(here)):
            return None
        for x, f, later in rivals:
            if f < best.ceiling and (place := self._place(x, f, later)).beats(here):
                best = min(best, place, key=lambda each: each.ceiling)
        return best

    def end_at(self, place: Place, f: float) -> None:
        """Forget the points that came after this one, where f has been evaluated again."""
        values = self._work[1]["f"]
        for k in reversed(self._slots()):
            was, values[k] = values[k], math.inf
            if was == place.f:
                break
        self.returns_left -= 1
        self.measured = {f: place._replace(f=f)}

    def drift(self, x: Array, level: float) -> Array:
        """The way to x, from the first point whose f was as low as this."""
        low = [earlier for earlier, f in self._latest_first() if f <= level]
        with quietly():
            return x - low[-1] if low else np.zeros(x.size)

    def _slots(self) -> list[int]:
        """Indices from the end of the points and of the vectors, the oldest first."""
        count, length = self._state.trail_count, self._length
        return [k % length - length for k in range(max(0, count - length), count)]

    def _latest_first(self) -> list[tuple[Array, float]]:
        (_, points, vectors), start = self._work, (self._x0, self._state.first_value)
        return [*((vectors[k], points["f"].item(k)) for k in reversed(self._slots())), start]

    def _place(self, x: Array, f: float, towards: Array) -> Place:
        if f not in self.measured:
            noise = measure_towards(self._functions, x, towards)
            self.measured[f] = Place(x.copy(), f, math.inf if math.isnan(noise) else noise)
        return self.measured[f]
