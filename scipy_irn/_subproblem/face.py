"""Which variables a step may move."""

import numpy as np

from .._kernels.jit import Array
from .._kernels.records import Record, record
from .._kernels.vectors import dot, fill, split_face
from .._problem.point import Point
from .._problem.problem import Problem


@record
class Face(Record):
    """The free variables at a point, and how the others reach their bounds."""

    free: Array  # 1 or 0
    size: int  # how many are free
    landing: Array  # the move that puts each held variable on its bound
    landing_descent: float  # -g·landing

    def make_room(self, problem: Problem) -> None:
        self.free, self.size = np.ones(problem.n), problem.n
        self.landing = np.empty(problem.lower.size)

    def find(self, problem: Problem, point: Point, exact: bool) -> None:
        """Unless ``exact``, also hold each variable that its own Newton step carries to a bound.

        Left free, a variable just short of its bound would clip every step and jam the run.
        """
        if not problem.bounded:
            return
        reach, lower, upper = problem.metric.diagonal, problem.lower, problem.upper
        if exact or not problem.metric.learned:
            reach = self.landing
            fill(reach, 0.0)
        self.size = split_face(point.g, point.x, lower, upper, reach, self.free, self.landing)
        self.landing_descent = -dot(point.g, self.landing)


def exact_face(problem: Problem, point: Point) -> Face:
    """Holds just the variables that the gradient presses against their bounds."""
    face = Face()
    face.make_room(problem)
    face.find(problem, point, True)
    return face
