"""What a subproblem or the reduced Hessian has found."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._problem.endings import Status, Verdict


class Answer(NamedTuple):
    """A verdict on a merit function, and the point at which it was reached."""

    verdict: Verdict
    x: Array
    fields: dict[str, Any]  # of the result
    least: float = math.nan  # the merit function there
    y: Array = NOTHING  # and the multipliers
    directions: Array | None = None  # conjugate tangents, if the verdict measured them
    tolerance: float = 0.0  # the decrease that it found negligible

    @property
    def is_minimum(self) -> bool:
        return self.verdict.status == Status.SUCCESS

    @property
    def least_curvature(self) -> float:
        if self.directions is None:
            return self.fields.get("min_curvature", math.inf)
        return float(np.linalg.norm(self.directions, 2) ** -2) if self.directions.size else math.inf

    @property
    def is_trouble(self) -> bool:
        return self.verdict.status in (Status.STALLED, Status.KINK)
