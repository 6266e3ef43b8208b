"""The quadratic program of one step, in variables and rows that are free of units."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.quadratic_program import LOWER, working_set
from .._kernels.vectors import largest
from .._problem.matrices import AnyMatrix


class Program(NamedTuple):
    """Minimise slope·u + u·Bu/2, with the rows of (normals; I)·u between ``low`` and ``high``.

    The limits on u are hard. A row of ``normals`` may miss by d, at a cost of penalty·d²/2.
    """

    slope: Array
    normals: AnyMatrix
    inverse_penalty: Array
    low: Array
    high: Array
    guess: Array  # of the rows' multipliers; solving for their change keeps more digits

    def checked(self, sides: Array) -> Array:
        """A copy of a guess at the working set, with every equality and no infinite limit."""
        return working_set(sides, self.low, self.high)

    def ends(self, sides: Array) -> Array:
        """The limit at which each working row is held, and 0 for the others."""
        return np.where(sides == 0.0, 0.0, np.where(sides == LOWER, self.low, self.high))

    def misses(self, step: Array) -> Array:
        """How far each row is beyond its limits, as they were before the guess moved them."""
        values, m = self.normals @ step - self.inverse_penalty * self.guess, self.guess.size
        return values - np.clip(values, self.low[:m], self.high[:m])

    def moved(self, shifts: Array) -> "Program":
        """With this added to the limits of each row."""
        shifts = np.append(shifts, np.zeros(self.slope.size))
        return self._replace(low=self.low + shifts, high=self.high + shifts)


class Solution(NamedTuple):
    """The step that solves a ``Program``. Its multipliers and sides are as its limits are."""

    step: Array
    multipliers: Array  # positive at an upper limit
    sides: Array
    curvature: float  # step·B·step
    length: float  # of the step's longest component
    heaviest: float  # the size of the rows' largest multiplier
    elasticity: float = 0.0  # the inverse penalty, if it gave up on meeting the rows


def solution(step: Array, multipliers: Array, sides: Array, curvature: float) -> Solution:
    heaviest = largest(multipliers[: -step.size])
    return Solution(step, multipliers, sides, curvature, largest(step), heaviest)


def pulled(program: Program, sides: Array, stiffening: float) -> Program:
    """With the slope that makes the squares of ``convexified`` pull each row to its limit."""
    ends, m = program.ends(sides), program.guess.size
    pull = ends[:m] @ program.normals + ends[m:]
    return program._replace(slope=program.slope - stiffening * pull)
