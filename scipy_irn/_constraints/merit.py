"""The augmented Lagrangian, which measures progress in f and in the constraints together."""

from typing import NamedTuple

from .._kernels import merit as kernels
from .._kernels.jit import Array
from .site import Site


class Merit(NamedTuple):
    """The function that a step under constraints must lower.

    weight·f + y·r + Σ r²/(2·softness), where r is c less its best value within the limits.

    At a feasible point it is no more than weight·f. So if it has a minimum at one, and equals f
    there, that is a minimum of the constrained problem.
    """

    limits: Array
    y: Array
    softness: Array
    weight: float = 1.0

    def value(self, site: Site) -> float:
        penalty = kernels.penalty(site.c, self.limits, self.y, self.softness)
        return site.f + penalty if self.weight else penalty

    def multipliers(self, c: Array) -> Array:
        """The slope of the penalty in each row."""
        return kernels.derivatives(c, self.limits, self.y, self.softness)[0]

    def stiffness(self, c: Array) -> Array:
        """Its curvature."""
        return kernels.derivatives(c, self.limits, self.y, self.softness)[1]

    def gradient(self, site: Site) -> Array:
        pull = self.multipliers(site.c) @ site.jacobian
        return site.g + pull if self.weight else pull

    def tangent(self, site: Site, step: Array) -> tuple[float, float]:
        """The value, and the slope along a step, for a weight of 1."""
        penalty, slope = kernels.tangent(site.g, site.c, site.entries, *self[:3], step)
        return site.f + penalty, slope
