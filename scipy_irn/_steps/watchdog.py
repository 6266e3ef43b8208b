"""The watchdog, which keeps the paper's complexity bound over any tuned rule."""

import math

from .._kernels.records import Record, record
from .._kernels.vectors import norm
from .._problem.point import Point
from .rule import Outcome, Rule

PATIENCE = 40
SHARE = 1e-7  # of f's scale, as a decrease that is productive at the first gradient


@record
class Watchdog(Record):
    """Runs a fast step rule, and turns to a safe one when that stops making progress.

    After ``PATIENCE`` unproductive steps, ``safe`` runs until it accepts one.

    A step is productive if it lowers f by c‖g₊‖^1.5, or halves the least ‖g‖ of the run.
    """

    fast: Rule
    _safe: Rule
    _patience: int
    _idle: int
    _least: float  # ‖g‖
    _first_gradient: float  # these two fix c
    _scale: float

    def __init__(self, fast: Rule, safe: Rule, patience: int = PATIENCE) -> None:
        self.fast, self._safe, self._patience, self._least = fast, safe, patience, math.inf

    def restart(self) -> None:
        self._idle = 0
        self.fast.restart()
        self._safe.restart()

    def advance(self, point: Point, outcome: Outcome) -> bool:
        if self._idle < self._patience and self.fast.advance(point, outcome):
            productive = outcome.accepted and self._productive(point, outcome.point)
            self._idle = 0 if productive else self._idle + 1
            return True
        self._idle = self._patience
        if not self._safe.advance(point, outcome):
            return False
        if outcome.accepted:
            self._idle = 0
            self.fast.restart()
        return True

    def _productive(self, start: Point, end: Point) -> bool:
        if self._first_gradient == 0.0:
            self._first_gradient = self._least = start.g_length
            self._scale = start.g_length * max(1.0, norm(start.x))
        gradient = end.g_length
        halved = gradient <= 0.5 * self._least
        self._least = min(self._least, gradient)
        share = gradient / self._first_gradient
        needed = SHARE * self._scale * share * math.sqrt(share)
        return halved or start.f - end.f >= needed > 0.0
