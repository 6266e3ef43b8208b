"""The augmented Lagrangian, which measures progress in f and in the constraints together."""

from typing import NamedTuple

from .._kernels import merit as kernels
from .._kernels.jit import Array
from .iterate import Iterate


class Merit(NamedTuple):
    """The function that a step under constraints must lower.

    weight·f + y·r + Σ r²/(2δ), where r is c less its best value within the limits, and δ is
    the ``inverse_penalty``.

    At a feasible point it is no more than weight·f. So if it has a minimum at one, and equals f
    there, that is a minimum of the constrained problem.
    """

    limits: Array
    y: Array
    inverse_penalty: Array
    weight: float = 1.0

    def value(self, point: Iterate) -> float:
        penalty = kernels.penalty(point.c, self.limits, self.y, self.inverse_penalty)
        return point.f + penalty if self.weight else penalty

    def multipliers(self, c: Array) -> Array:
        """The slope of the penalty in each row."""
        return kernels.derivatives(c, self.limits, self.y, self.inverse_penalty)[0]

    def stiffness(self, c: Array) -> Array:
        """Its curvature."""
        return kernels.derivatives(c, self.limits, self.y, self.inverse_penalty)[1]

    def gradient(self, point: Iterate) -> Array:
        of_rows = self.multipliers(point.c) @ point.jacobian
        return point.g + of_rows if self.weight else of_rows

    def tangent(self, point: Iterate, step: Array) -> tuple[float, float]:
        """The value, and the slope along a step, for a weight of 1."""
        penalty, slope = kernels.tangent(point.g, point.c, point.entries, *self[:3], step)
        return point.f + penalty, slope
