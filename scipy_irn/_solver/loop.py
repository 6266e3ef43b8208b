"""The solver loop. It names no method."""

from collections.abc import Callable, Sequence

from .._kernels import entry
from .._kernels.records import Record, python, record
from .._metric.pairs import Pairs
from .._problem.endings import Halt, Stall, Status, Verdict
from .._problem.point import Point
from .._steps.rule import Iteration, Outcome, Rule
from .._steps.secant import Secant
from .._steps.tuned import Tuned
from .._stopping.stopping import Stopping
from .._stopping.verdict import MINIMUM, STEP
from .._subproblem.model import Model
from .opening import Opening
from .recovery import Recovery


@record
class Run(Record):
    """The whole state of a run, and the loop over it."""

    nit: int
    _model: Model
    _opening: Opening
    _rule: Rule
    _stopping: Stopping
    _recovery: Recovery
    _last: Outcome
    _maxiter: float
    _is_open: bool
    _is_observed: bool
    _is_moving: bool

    def __init__(
        self,
        model: Model,
        opening: Opening,
        rule: Rule,
        stopping: Stopping,
        recovery: Recovery,
        last: Outcome,
        observers: Sequence[Callable[[Iteration], None]],
        maxiter: float,
    ) -> None:
        self._model, self._rule, self._stopping, self._recovery = model, rule, stopping, recovery
        self._opening, self._last, self._maxiter = opening, last, maxiter
        self._observers, self._is_observed = observers, bool(observers)

    @property
    def point(self) -> Point:
        """The last accepted point. It is whole whenever an exception interrupts the loop."""
        return self._last.point if self._is_moving else self._model.point

    def iterate(self) -> Verdict:
        """Advance until a success, or until something raises ``Halt``."""
        metric, fast = type(self._model.metric), type(getattr(self._rule, "fast", self._rule))
        is_compiled = issubclass(fast, Secant | Tuned)  # any other would only call Python
        way_in = _PROCEED if metric is Pairs else _OPEN
        if metric is Pairs:  # that path's opening is not worth compiling
            self.open()
        proceed = way_in.choose(self, (metric, fast)) if is_compiled else way_in.function
        try:
            while True:
                try:
                    proceed(self)
                    return self._stopping.success()
                except Stall as stall:
                    self._recover(stall)
        finally:
            entry.iterations_left -= self.nit * is_compiled

    def open(self) -> None:
        if not self._is_open:
            start, self._is_open = self._model.point, True
            self._opening.evaluate()
            self._opening.find_scales()
            self._stopping.begin(start, self._last.point.x)
            self._recovery.begin(start)

    def proceed(self) -> None:
        """Advance until a success. A stall or a failure raises."""
        here, last = self._model.point, self._last
        while True:
            self._recovery.watch(here, last)
            found = self._stopping.review(here, last)
            if found == MINIMUM:
                return
            if self.nit >= self._maxiter:
                self._run_out()
            if not (found == STEP or self._rule.advance(here, last)):
                self._stall()
            self._take(last)

    def _recover(self, stall: Stall) -> None:
        self._last.is_known = False
        self._recovery.recover(self._model.point, stall)
        if self._last.is_known:
            if self.nit >= self._maxiter:
                self._run_out()
            self._take(self._last)

    def _take(self, last: Outcome) -> None:
        self.nit += 1
        if last.accepted:
            self._is_moving = True
            self._model.arrive(last.point, last.length)
            self._is_moving = False
        if self._is_observed:
            self._observe()

    @python
    def _stall(self) -> None:
        raise self._last.stall

    @python
    def _observe(self) -> None:
        iteration = self._last.as_iteration(self._model.point)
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


def _open(run: Run) -> None:
    run.open()
    run.proceed()


_PROCEED, _OPEN = entry.Entry(_proceed), entry.Entry(_open)
