"""The solver loop. It names no method."""

from ..._problem.endings import Halt, Stall, Status, Verdict
from ..problem.point import AnyPoint
from ..steps.rule import Iteration, Observer, Rule
from ..stopping.found import MINIMUM
from ..stopping.stopping import Stopping
from ..subproblem.model import Model
from .opening import Opening
from .recovery import Recovery


class Run:
    """The parts of a run, and the loop over them."""

    _moving_to: AnyPoint | None = None

    def __init__(
        self,
        model: Model,
        opening: Opening,
        rule: Rule,
        stopping: Stopping,
        recovery: Recovery,
        observe: Observer | None,
        maxiter: float,
    ) -> None:
        self._model, self._rule, self._stopping, self._recovery = model, rule, stopping, recovery
        self._opening, self._observe, self._state = opening, observe, model.problem.functions.state
        self._state.maxiter, self._state.is_observed = maxiter, observe is not None

    @property
    def point(self) -> AnyPoint:
        """The last accepted point. It is whole whenever an exception interrupts the loop."""
        return self._moving_to or self._model.point

    def iterate(self) -> Verdict:
        """Advance until a success, or until something raises ``Halt``."""
        here, stopping, recovery, last = self._model.point, self._stopping, self._recovery, None
        self._opening.evaluate()
        self._opening.find_scales()
        stopping.begin(here)
        recovery.begin(here)
        while True:
            try:
                if last:
                    recovery.watch(here, last)
                found = stopping.review(here, last)
                if found is MINIMUM:
                    return stopping.success()
                self._check_limit()
                last = found if isinstance(found, Iteration) else self._rule.advance(here)
            except Stall as stall:
                if not (last := recovery.recover(here, stall)):
                    continue
                self._check_limit()
            if not last.is_taken:
                self._take(last)

    def _take(self, last: Iteration) -> None:
        self._state.nit += 1
        if last.accepted:
            self._moving_to = last.point
            self._model.arrive(last.point)
            self._moving_to = None
        if self._observe:
            self._observe(last._replace(point=self._model.point))

    def _check_limit(self) -> None:
        if self._state.nit >= self._state.maxiter:
            raise Halt(
                Status.LIMIT,
                f"Iteration limit reached: nit = maxiter = {self._state.maxiter:g}, with max|g| = "
                f"{self.point.g_max:.3g}. Raise `maxiter`, or go on from `x`.",
            ) from None
