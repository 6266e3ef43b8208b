"""What an examination of a point finds: a minimum, a step to take, or nothing yet."""

from typing import Final, Protocol, TypeAlias

from ..._kernels.jit import Array
from ..._problem.endings import Finding
from ..problem.point import Point
from ..steps.rule import Iteration

MINIMUM: Final = True
GO_ON: Final = False
Found: TypeAlias = Iteration | bool

CURED = Finding.ROUNDING | Finding.NOISE | Finding.WRONG_HESSIAN  # so that a test may now pass


class Treat(Protocol):
    """Diagnoses a point where f does not confirm its model, and applies the finding's remedy."""

    def __call__(
        self, point: Point, suspects: Finding, size: float = 0.0, along: Array | None = None
    ) -> Finding: ...
