"""What the loop asks of a rule, and what it gets back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._problem.point import Point


class Iteration(NamedTuple):
    """What one iteration tried, and whether x moved."""

    point: Point  # where the run stands afterwards
    accepted: bool
    kind: int
    length: float  # ‖s‖₂
    decrease: float  # of f, at the trial point
    shortened: bool = False  # by a failed trial, or mostly by regularisation
    shift: float = 0.0  # λ
    sigma: float = 0.0  # λ/‖s‖
    doubt: int = 0  # how strongly the step speaks against the Hessian

    @property
    def rho(self) -> float:
        """The paper's ratio of decrease to ‖s‖³."""
        if self.length == 0.0:
            return math.nan
        return self.decrease / self.length / self.length / self.length


Observer: TypeAlias = Callable[[Iteration], None]


class Rule(ABC):
    """A way to advance a run by one iteration."""

    keeps_bound = False  # whether its next step keeps the paper's bound by itself, with no watchdog

    @abstractmethod
    def advance(self, point: Point) -> Iteration:
        """Try one step, or search one line. Raise ``Stall`` if there is none left to try."""

    @abstractmethod
    def restart(self) -> None:
        """Forget what failed steps have taught, because the derivatives have changed."""
