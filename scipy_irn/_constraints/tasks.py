"""Problems with bounds alone, which a constrained run hands to the same loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._problem.box import Box
from .._problem.endings import Status, Verdict
from .._problem.metric import Learned

BY_VALUES_UP_TO = 12  # unknowns; with more, a gradient that needs a differenced Jacobian is cheaper


class Task(NamedTuple):
    """A problem with bounds alone, for the unconstrained solver.

    It goes on from a run that came from ``origin``, and changed f by ``total_change``.
    """

    fun: Callable[[Array], float]
    jac: Callable[[Array], Array] | None
    start: Array
    box: Box
    max_step: Array
    origin: Array
    total_change: float
    steepest: float  # max|g|, at its largest on that way
    noise: float
    learned: Learned | None  # None for a cold start
    is_over: Callable[[Array, float], bool]  # asked at each point, to end the task early
    hessp: Callable[[Array, Array], Array] | None = None
    preconditioner: Any = None
    is_verdict: bool = False  # whether it starts at what should be the minimum


class Answer(NamedTuple):
    """What the unconstrained solver found for a ``Task``, or the reduced Hessian in its place."""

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


Solve = Callable[[Task], Answer]
