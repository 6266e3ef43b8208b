"""The solver loop. It names no method."""

from collections.abc import Callable, Sequence
from typing import NoReturn

from .._kernels import entry
from .._kernels.records import Record, python, record
from .._problem.endings import Halt, Stall, Status
from .._problem.point import Point
from .._steps.rule import Iteration, Outcome, Rule
from .._stopping.stopping import Stopping
from .._subproblem.models import Models
from .recovery import Recovery


@record
class Run(Record):
    """The whole state of a run, and the loop over it."""

    nit: int
    _models: Models
    _rule: Rule
    _stopping: Stopping
    _recovery: Recovery
    _last: Outcome
    _maxiter: float
    _is_observed: bool
    _is_moving: bool

    def __init__(
        self,
        models: Models,
        rule: Rule,
        stopping: Stopping,
        recovery: Recovery,
        last: Outcome,
        observers: Sequence[Callable[[Iteration], None]],
        maxiter: float,
    ) -> None:
        self._models, self._rule, self._stopping, self._recovery = models, rule, stopping, recovery
        self._last, self._maxiter = last, maxiter
        self._observers, self._is_observed = observers, bool(observers)

    @property
    def point(self) -> Point:
        """The last accepted point. It is whole whenever an exception interrupts the loop."""
        return self._last.point if self._is_moving else self._models.problem.here

    def iterate(self, compiled_as: type | None) -> NoReturn:
        """Advance until something raises ``Halt``.

        The loop is compiled unless the key is None. Runs with one key share that code.
        """
        proceed = _proceed if compiled_as is None else _COMPILED.choose(self, compiled_as)
        try:
            while True:
                try:
                    proceed(self)
                except Stall as stall:
                    self._recover(stall)
        finally:
            entry.iterations_left -= 0 if compiled_as is None else self.nit

    def proceed(self) -> None:
        """Advance until a stall, or the end."""
        here, last = self._models.problem.here, self._last
        while True:
            self._recovery.watch(here, last)
            has_detour = self._stopping.review(here, last)
            if self.nit >= self._maxiter:
                self._run_out()
            if not (has_detour or self._rule.advance(here, last)):
                raise Stall
            self._take(last)

    def _recover(self, stall: Stall) -> None:
        self._last.is_known = False
        if way := self._recovery.recover(self._models.problem.here, stall):
            if self.nit >= self._maxiter:
                self._run_out()
            self._last.adopt(way)
            self._take(self._last)

    def _take(self, last: Outcome) -> None:
        self.nit += 1
        if last.accepted:
            self._is_moving = True
            self._models.arrive(last.point, last.length)
            self._is_moving = False
        if self._is_observed:
            self._observe()

    @python
    def _observe(self) -> None:
        iteration = self._last.as_iteration(self._models.problem.here)
        for observe in self._observers:
            observe(iteration)

    @python
    def _run_out(self) -> None:
        raise Halt(
            Status.LIMIT,
            f"Iteration limit reached: nit = maxiter = {self._maxiter:g}, with max|g| = "
            f"{self.point.g_max:.3g}. Raise `maxiter`, or go on from `x`.",
        ) from None


def _proceed(run: Run) -> None:
    run.proceed()


_COMPILED = entry.Entry(_proceed)
