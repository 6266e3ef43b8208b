"""The watchdog, which keeps the paper's complexity bound over any tuned rule."""

import math
from collections.abc import Callable

from .._kernels.vectors import norm
from .._problem.endings import Motionless, NoStep
from .._problem.point import Point
from .rule import Iteration, Rule

PATIENCE = 40  # unproductive steps, after which the watchdog turns to its safe rule
SHARE = 1e-7  # of f's scale, as a decrease that is productive at the first gradient


class Watchdog(Rule):
    """Runs a fast step rule, and turns to a safe one when that stops making progress.

    After ``PATIENCE`` steps that are not productive, the safe rule runs until it accepts one.
    """

    unproductive = 0  # steps in a row
    _safe: Rule | None = None  # it is made when first needed
    _first_g = _least_g = _scale = 0.0  # the first and the last fix the decrease that is productive

    def __init__(self, fast: Rule, safe: Callable[[], Rule]) -> None:
        self._fast, self._new_safe = fast, safe

    def restart(self) -> None:
        self.unproductive = 0
        self._fast.restart()
        if self._safe:
            self._safe.restart()

    def advance(self, point: Point, offered: Iteration | None = None) -> Iteration:
        """A step that the test for success has ``offered`` is counted as the fast rule's are.

        A step is productive if it lowers f by c‖g₊‖^1.5, or halves the least ‖g‖ of the run.
        """
        step = offered if self.unproductive < PATIENCE else None
        if not step and self._fast.keeps_bound:
            step = self._fast.advance(point)
            self.unproductive *= not step.accepted
            return step
        if not step and self.unproductive < PATIENCE:
            try:
                step = self._fast.advance(point)
            except (NoStep, Motionless):
                self.unproductive = PATIENCE
        if not step:
            self._safe = self._safe or self._new_safe()
            step = self._safe.advance(point)
            if step.accepted:
                self.unproductive = 0
                self._fast.restart()
            return step
        self.unproductive += 1
        if not step.accepted:
            return step
        if self._first_g == 0.0:
            self._first_g = self._least_g = point.g_norm
            self._scale = point.g_norm * max(1.0, norm(point.x))
        g_norm = step.point.g_norm
        share = g_norm / self._first_g if self._first_g else math.inf
        needed = SHARE * self._scale * share * math.sqrt(share)
        if g_norm <= 0.5 * self._least_g or point.f - step.point.f >= needed > 0.0:
            self.unproductive = 0
        self._least_g = min(self._least_g, g_norm)
        return step
