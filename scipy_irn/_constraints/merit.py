"""The augmented Lagrangian, which measures progress in f and in the constraints together."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .site import Site


class Merit(NamedTuple):
    """The function that a step under constraints must lower.

    weight·f + y·r + Σ r²/(2·softness), where r is c less its best value within the limits.

    At a feasible point it is no more than weight·f. So if it has a minimum at one, and equals f
    there, that is a minimum of the constrained problem.
    """

    low: Array
    high: Array
    y: Array
    softness: Array
    weight: float = 1.0

    def value(self, site: Site) -> float:
        misses = self._misses(site.c)[0]
        penalty = float(misses @ (self.y + 0.5 * misses / self.softness))
        return site.f + penalty if self.weight else penalty

    def multipliers(self, c: Array) -> Array:
        """The slope of the penalty in each row."""
        misses, is_held = self._misses(c)
        return (self.y + misses / self.softness) * is_held

    def stiffness(self, c: Array) -> Array:
        """Its curvature."""
        return self._misses(c)[1] / self.softness

    def gradient(self, site: Site) -> Array:
        pull = self.multipliers(site.c) @ site.jacobian
        return site.g + pull if self.weight else pull

    def _misses(self, c: Array) -> tuple[Array, np.ndarray]:
        shifted = c + self.softness * self.y
        is_held = (shifted <= self.low) | (shifted >= self.high)
        ends = np.where(shifted <= self.low, self.low, self.high)
        return np.where(is_held, c - ends, -self.softness * self.y), is_held


class Unpenalised(NamedTuple):
    """f + y·(c - targets): what f would be on the targets, to first order."""

    targets: Array
    y: Array
    weight: float = 1.0

    def value(self, site: Site) -> float:
        return site.f + float(self.y @ (site.c - self.targets))

    def gradient(self, site: Site) -> Array:
        return site.g + self.y @ site.jacobian
