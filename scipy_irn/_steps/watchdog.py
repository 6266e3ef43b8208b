"""The watchdog, which keeps the paper's complexity bound over any tuned rule."""

import math

from .._kernels.vectors import norm
from .._problem.endings import Stall, Symptom
from .._problem.point import Point
from .rule import Iteration, Rule

PATIENCE = 40
SHARE = 1e-7  # of f's scale, as a decrease that is productive at the first gradient


class Watchdog:
    """After ``PATIENCE`` unproductive steps, ``safe`` runs until it accepts one.

    A step is productive if it lowers f by c‖g₊‖^1.5, or halves the least ‖g‖ of the run.
    """

    def __init__(self, fast: Rule, safe: Rule) -> None:
        self._fast, self._safe = fast, safe
        self._idle = 0
        self._least = math.inf
        self._first_gradient = self._scale = 0.0  # these two fix c

    def restart(self) -> None:
        self._idle = 0
        self._fast.restart()
        self._safe.restart()

    def advance(self, point: Point) -> Iteration:
        if self._idle < PATIENCE:
            try:
                iteration = self._fast.advance(point)
            except Symptom:
                raise
            except Stall:
                self._idle = PATIENCE
            else:
                productive = iteration.accepted and self._productive(point, iteration)
                self._idle = 0 if productive else self._idle + 1
                return iteration
        iteration = self._safe.advance(point)
        if iteration.accepted:
            self._idle = 0
            self._fast.restart()
        return iteration

    def _productive(self, start: Point, iteration: Iteration) -> bool:
        if self._first_gradient == 0.0:
            self._first_gradient = self._least = start.g_length
            self._scale = start.g_length * max(1.0, norm(start.x))
        gradient = iteration.point.g_length
        halved = gradient <= 0.5 * self._least
        self._least = min(self._least, gradient)
        share = gradient / self._first_gradient
        needed = SHARE * self._scale * share * math.sqrt(share)
        return halved or start.f - iteration.point.f >= needed > 0.0
