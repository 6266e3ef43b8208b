"""What the loop asks of a rule, and the record that it gets back."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

from .._kernels.records import Record, python, record
from .._problem.endings import Stall, Symptom
from .._problem.point import Point


class Iteration(NamedTuple):
    """What one iteration tried, and whether x moved."""

    point: Point  # where the run stands afterwards
    accepted: bool
    kind: int
    length: float  # ‖s‖₂
    decrease: float  # of f, at the trial point
    shift: float = 0.0  # λ
    sigma: float = 0.0  # λ/‖s‖
    shortened: bool = False  # by a failed trial, or mostly by regularisation
    doubt: int = 0  # how strongly the step speaks against the Hessian

    @property
    def rho(self) -> float:
        """The paper's ratio of decrease to ‖s‖³."""
        if self.length == 0.0:
            return math.nan
        return self.decrease / self.length / self.length / self.length


@record
class Outcome(Record):
    """The latest iteration, where compiled code can read and write it.

    Its point is valid only until the run has moved there.
    """

    is_known: bool  # False at the start, and after a stall
    point: Point
    accepted: bool
    kind: int
    length: float
    decrease: float
    shift: float
    sigma: float
    shortened: bool
    doubt: int

    def __init__(self, room: Point) -> None:
        self.point = room
        self.stall: type[Stall] = Stall  # why the last rule that was asked had no step

    def adopt(self, iteration: Iteration) -> None:
        point, self.accepted, self.kind, self.length, self.decrease = iteration[:5]
        self.shift, self.sigma, self.shortened, self.doubt = iteration[5:]
        self.is_known = True
        if self.accepted:
            self.point = point

    def as_iteration(self, here: Point) -> Iteration:
        sizes = self.length, self.decrease, self.shift, self.sigma
        return Iteration(here, self.accepted, self.kind, *sizes, self.shortened, self.doubt)


class Rule(Protocol):
    """A way to advance a run by one iteration."""

    def advance(self, point: Point, outcome: Outcome) -> bool:
        """Try one step, or search one line. Return False if there is none left to try."""

    def restart(self) -> None:
        """Forget what failed steps have taught, because the derivatives have changed."""


@record
class InPython(Record):
    """A rule that is built when it is first needed, and is never compiled. It may raise a stall."""

    _is_used: bool

    def __init__(self, build: Callable[[], Rule]) -> None:
        self._build = build

    @cached_property
    def _rule(self) -> Rule:
        self._is_used = True
        return self._build()

    @python
    def advance(self, point: Point, outcome: Outcome) -> bool:
        try:
            return self._rule.advance(point, outcome)
        except Symptom:
            raise
        except Stall as stall:
            outcome.stall = type(stall)
            return False

    def restart(self) -> None:
        if self._is_used:
            self._restart()

    @python
    def _restart(self) -> None:
        self._rule.restart()
