"""A point of a constrained run."""

import math

from .._kernels.jit import NOTHING, Array
from .._problem.metric import Product
from .._problem.point import Iterate
from .matrices import AnyMatrix


class Site(Iterate):
    """A point of a constrained run, and what is known there.

    It starts with x and the constraints' values c. f, g and the Jacobian are added when needed.
    Its arrays are replaced and never written to, so sites may share them.
    """

    f = g_max = x_max = math.nan
    g = NOTHING
    has_value = has_gradient = False
    surprises = False  # whether f fell far more on the way to it than the model had promised
    teaches = False  # whether the step to it is short and exact enough to learn curvature from
    hessian: Product | None = None  # of f

    def __init__(self, x: Array, c: Array = NOTHING) -> None:
        self.x = x
        self.c, self.y = c, NOTHING  # the multipliers come with an accepted site
        self.jacobian: AnyMatrix = None

    def take(self, other: "Site") -> None:
        self.x, self.c, self.f, self.has_value = other.x, other.c, other.f, other.has_value
        self.g, self.jacobian, self.has_gradient = other.g, other.jacobian, other.has_gradient
        self.hessian = other.hessian

    def twin(self) -> "Site":
        twin = Site(self.x)
        twin.take(self)
        return twin
