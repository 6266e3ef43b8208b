"""What the loop asks of a rule, and what it gets back."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from ..problem.point import AnyPoint, Point


class Iteration(NamedTuple):
    """What one iteration tried, and whether x moved."""

    point: AnyPoint  # where the run stands afterwards
    accepted: bool
    kind: int
    length: float  # ‖s‖₂
    decrease: float  # of f, at the trial point
    shift: float = 0.0  # λ
    sigma: float = 0.0  # λ/‖s‖
    shortened: bool = False  # by a failed trial, or mostly by regularisation
    doubt: int = 0  # how strongly the step speaks against the Hessian
    is_taken: bool = False  # whether the rule has already counted it, moved and told the observers

    @property
    def rho(self) -> float:
        """The paper's ratio of decrease to ‖s‖³."""
        if self.length == 0.0:
            return math.nan
        return self.decrease / self.length / self.length / self.length


Observer: TypeAlias = Callable[[Iteration], None]


class Rule(Protocol):
    """A way to advance a run by one iteration."""

    def advance(self, point: Point) -> Iteration:
        """Try one step, or search one line. Raise ``Stall`` if there is none left to try.

        A rule may take uneventful iterations itself, and then returns the last.
        """

    def restart(self) -> None:
        """Forget what failed steps have taught, because the derivatives have changed."""
