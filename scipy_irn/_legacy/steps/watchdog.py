"""The watchdog, which keeps the paper's complexity bound over any tuned rule."""

from collections.abc import Callable
from typing import Any

from ..._problem.endings import Motionless, NoStep, Stall
from ..kernels.iteration import PATIENCE
from ..kernels.state import RunState
from ..problem.point import Point
from .rule import Iteration, Rule


class Watchdog:
    """Runs a fast step rule, and turns to a safe one when that stops making progress.

    After ``patience`` steps that are not productive, ``safe`` runs until it accepts one.
    """

    patience = PATIENCE
    hands_over_at: tuple[type[Stall], ...] = NoStep, Motionless  # if the fast rule raises one

    def __init__(
        self, fast: Rule, safe: Rule, state: RunState, is_productive: Callable[[Any], bool]
    ) -> None:
        """``is_productive`` judges an accepted point, before the run moves there."""
        self._fast, self._safe, self._is_productive = fast, safe, is_productive
        self._state = state

    def restart(self) -> None:
        self._state.unproductive = 0
        self._fast.restart()
        self._safe.restart()

    def advance(self, point: Point) -> Iteration:
        if self._state.unproductive < self.patience:
            try:
                found = self._fast.advance(point)
            except self.hands_over_at:
                self._state.unproductive = self.patience
            else:
                if not found.is_taken:
                    is_productive = found.accepted and self._is_productive(found.point)
                    self._state.unproductive = 0 if is_productive else self._state.unproductive + 1
                return found
        found = self._safe.advance(point)
        if found.accepted:
            self._state.unproductive = 0
            self._fast.restart()
        return found
