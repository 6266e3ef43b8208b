"""A point of a constrained run."""

from .._kernels.jit import NOTHING, Array
from .._kernels.records import record
from .._problem.point import Point
from .matrices import AnyMatrix


@record
class Site(Point):
    """A point of a constrained run, and what is known there.

    It starts with x and the constraints' values c. f, g and the Jacobian are added when needed.
    Its arrays are replaced and never written to, so sites may share them.
    """

    has_value: bool
    surprises: bool  # whether f fell far more on the way to it than the model had promised
    teaches: bool  # whether the step to it is short and exact enough to learn curvature from

    def __init__(self, x: Array, c: Array = NOTHING) -> None:
        super().__init__(x)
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
