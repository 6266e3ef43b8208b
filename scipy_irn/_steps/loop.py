"""The solver loop. It names no method."""

from typing import Any, Protocol

from .._problem.endings import Halt, Stall, Status, Verdict
from .rule import Iteration, Observer


class Model(Protocol):
    """What a run has learned. Its point is ``problem.here``."""

    problem: Any

    def arrive(self, there: Any, /) -> None:
        """Move to an accepted point."""


class Stepper(Protocol):
    """Chooses between a fast rule and a safe one."""

    def advance(self, point: Any, offered: Iteration | None) -> Iteration:
        """One iteration, which may be the one that the judge has ``offered``."""


class Judge(Protocol):
    """Decides when a run is over, and what to do when it is stuck."""

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """A success; or a step that its test has turned up; or None, for the rule to go on."""

    def recover(self, stall: Stall) -> Verdict | Iteration | None:
        """The same, once something has been changed. If nothing helps, raise ``Halt``."""


class Loop:
    """Counts the iterations, and moves the run to each accepted point."""

    nit = 0

    def __init__(self, model: Model, observe: Observer | None, maxiter: float) -> None:
        self._model, self._observe, self._maxiter = model, observe, maxiter

    def run(self, rule: Stepper, judge: Judge) -> Verdict:
        """Advance until a success, or until something raises ``Halt``."""
        problem, last = self._model.problem, None
        while True:
            try:
                found = judge.review(last)
                if isinstance(found, Verdict):
                    return found
                if self.nit >= self._maxiter:
                    raise self._at_limit()
                last = rule.advance(problem.here, found)
            except Stall as stall:
                found = judge.recover(stall)
                if isinstance(found, Verdict):
                    return found
                if not (last := found):
                    continue
                if self.nit >= self._maxiter:
                    raise self._at_limit() from None
            self.nit += 1
            if last.accepted:
                self._model.arrive(last.point)
            if self._observe:
                self._observe(last)

    def _at_limit(self) -> Halt:
        return Halt(
            Status.LIMIT,
            f"Iteration limit reached: nit = maxiter = {self._maxiter:g}, with max|g| = "
            f"{self._model.problem.here.g_max:.3g}. Raise `maxiter`, or go on from `x`.",
        )
