"""What the loop asks of a rule, and the record that it gets back."""

import math
from typing import NamedTuple, Protocol

from .._problem.point import Point


class Iteration(NamedTuple):
    point: Point  # where the run stands afterwards
    accepted: bool
    kind: str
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


class Rule(Protocol):
    def advance(self, point: Point) -> Iteration:
        """Try one step, or search one line. Raise ``Stall`` if there is none left to try."""

    def restart(self) -> None:
        """Forget what failed steps have taught, because the derivatives have changed."""
