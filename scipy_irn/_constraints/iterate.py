"""A point of a constrained run."""

import math
from typing import cast

import numpy as np

from .._kernels.constraints import Jacobian
from .._kernels.jit import NOTHING, Array
from .._kernels.vectors import norm
from .._problem.matrices import AnyMatrix, entries
from .._problem.metric import Product
from .._problem.point import Point
from .._steps.rule import Iteration


class Iterate:
    """A point of a constrained run, and what is known there.

    It starts with x, f and the constraints' values c. g and the Jacobian are added when needed.
    Its arrays are replaced and never written to, so points may share them.
    """

    f = g_max = x_max = math.nan
    c = g = y = NOTHING  # the multipliers come with an accepted point
    has_gradient = False
    jacobian: AnyMatrix = None
    entries: Jacobian = entries(np.empty((0, 1)))  # the same, for kernels
    hessian: Product | None = None  # of f
    resets_hessian = False  # whether f fell far more on the way to it than the model predicted
    is_advance = False  # whether the step to it made progress by a measure of its own
    is_for_bfgs = False  # whether the step to it is short and exact enough to learn curvature from

    def __init__(self, x: Array) -> None:
        self.x = x

    def take(self, other: "Iterate") -> None:
        self.x, self.c, self.f, self.hessian = other.x, other.c, other.f, other.hessian
        self.g, self.has_gradient = other.g, other.has_gradient
        self.jacobian, self.entries = other.jacobian, other.entries

    def copy(self) -> "Iterate":
        """With no multipliers, and nothing of the step that led to it."""
        copy = Iterate(self.x)
        copy.take(self)
        return copy

    def step_to(self, trial: "Iterate", kind: int, shortened: bool = True) -> Iteration:
        """The iteration that accepts the trial. The loop reads only x, f and ``g_max``."""
        length = norm(trial.x - self.x)
        return Iteration(cast(Point, trial), True, kind, length, self.f - trial.f, shortened)
