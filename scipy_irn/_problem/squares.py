"""A sum of squares as the solver sees it: the run's point, and the residuals behind it."""

import math
from typing import Any

import numpy as np

from .._kernels.jit import Array, Flags
from .._kernels.points import error_in
from .._kernels.squares import ERROR, NORM
from .._kernels.vectors import projected_gradient
from .box import Box
from .choices import Differencing
from .functions import DOUBLE_EPS
from .point import Point
from .residual_slopes import ResidualSlopes
from .residuals import Residuals, Sample

UNKNOWN = np.full(1, math.nan)


class Squares:
    """``here`` is the last accepted point, and ``sample`` holds its residuals.

    Only one Jacobian is held at a time, and that is the one at ``linearised``.
    """

    linearised: Sample | None = None

    def __init__(self, functions: Residuals, x0: Array, box: Box) -> None:
        self.functions, self.x0, self.box, self.bounded = functions, x0, box, box.lower.size > 0
        self.here = Point(x0, math.nan, UNKNOWN, UNKNOWN)
        self.sample = Sample(x0, UNKNOWN, math.nan, UNKNOWN)

    def start(self, x0: Array, choices: Differencing, pattern: Any) -> None:
        """Evaluate the first point, and differentiate it if its cost is finite."""
        self.x0, self.sample = x0, self.functions.sample(x0)
        self.here, self.first_value = Point(x0, self.sample.f, UNKNOWN, UNKNOWN), self.sample.f
        self.slopes = ResidualSlopes(self.functions, x0, self.box, choices, pattern)
        self.here = self.differentiate(self.sample) or self.here

    def differentiate(self, sample: Sample) -> Point | None:
        """Its point, if the cost and the Jacobian are finite."""
        if not sample.f < math.inf:
            return None
        (x, r, f, *_), self.linearised = sample, None
        g = self.slopes.at(sample)
        self.linearised = sample
        projected = projected_gradient(g, x, *self.box) if self.bounded else g
        g_norm, rounding = math.sqrt(projected.dot(projected)), self.slopes.rounding
        if not (g_norm < math.inf or np.isfinite(g).all()):
            return None
        error = error_in(f, 0.0, 0.0, 0.0, DOUBLE_EPS, self.slopes.deviation + rounding * rounding)
        g_max = float(np.abs(projected).max())
        return Point(x, f, g, projected, g_max, g_norm, error=error, rows=r)

    def linearise(self) -> None:
        """Make sure that the Jacobian is the one at the run's point."""
        if self.linearised is not self.sample:
            self.here = self.differentiate(self.sample) or self.here

    def sharpen(self) -> bool:
        """As ``ResidualSlopes.sharpen``, with a new Jacobian at the run's point."""
        self.linearise()
        if is_new := self.slopes.sharpen(self.sample):
            self.here = self.differentiate(self.sample) or self.here
        return is_new

    @property
    def held(self) -> Flags:
        """The variables that are fixed, or pressed against a bound."""
        return (self.here.projected != self.here.g) | np.equal(*self.box)

    @property
    def norms(self) -> Array:
        """Of the Jacobian's columns; 0 for one that is only rounding."""
        return np.where(self.slopes.table[ERROR] < 1.0, self.slopes.table[NORM], 0.0)
