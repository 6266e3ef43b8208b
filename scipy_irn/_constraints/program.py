"""The quadratic program of one step, in variables and rows that are free of units."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.quadratic_program import LOWER, working_set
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
        """The limit at which each working row is held."""
        return np.where(sides == LOWER, self.low, self.high)


class Solution(NamedTuple):
    """The step that solves a ``Program``, with its multipliers.

    For the rows and then the variables: multipliers are positive at an upper limit.
    """

    step: Array
    multipliers: Array
    sides: Array
    curvature: float  # step·B·step
