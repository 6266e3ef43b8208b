"""The caller's tolerances, each with the meaning that it has in the scipy method that owns it."""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Array
from .._problem.point import Point
from .._problem.returns import quietly
from .messages import SHORT_STEP, SMALL_GAIN

NEAR = 1e-7  # of their sizes: how far from its constraints a point may be, for a verdict on it


@dataclass(frozen=True)
class Tolerances:
    """A gtol of None asks for the default rule; the tests of a step never pass at 0."""

    gtol: float | None = None
    norm: float = math.inf
    ftol: float = 0.0
    xtol: float = 0.0
    xrtol: float = 0.0
    strict: bool = True  # False lets a confirmed minimum excuse a gtol that is out of reach
    wants_digits: bool = False  # whether there is an xtol, even of 0, to pursue past that rule

    def by_gradient(self, point: Point) -> str | None:
        """The message of a success, if the gradient and its own error are within gtol."""
        size, name = point.g_max, "max|g|"
        if self.norm != math.inf:
            with quietly():
                size = float(np.linalg.norm(point.projected, self.norm))
            name = f"norm(g, {self.norm:g})"
        if self.gtol is None or not max(size, point.g_error) <= self.gtol:
            return None
        return f"Converged: the gradient is small. {name} = {size:.3g} <= gtol = {self.gtol:.3g}."

    def by_lagrangian(self, point: Point, error: float) -> str | None:
        """The same under constraints, where the gradient has this error."""
        size = float(np.linalg.norm(point.projected, self.norm))
        if self.gtol is None or not max(size, error) <= self.gtol:
            return None
        numbers = f"It is {size:.3g} <= gtol = {self.gtol:.3g}."
        return f"Converged: the Lagrangian's gradient is small. {numbers}"

    def by_two_steps(self, change: float, scale: float, length: float, miss: float) -> str | None:
        """SLSQP's `ftol` and trust-constr's `xtol`, for the last step and the next.

        x must ``miss`` its constraints by no more. A ``scale`` below 1 makes `ftol` relative.
        """
        if change < self.ftol * min(1.0, scale) and miss <= self.ftol:
            return f"{SMALL_GAIN} The change in f = {change:.3g} < ftol = {self.ftol:.3g}."
        if length < self.xtol and miss <= min(self.xtol, NEAR):
            return f"{SHORT_STEP} Its length = {length:.3g} < xtol = {self.xtol:.3g}."
        return None

    def by_step(self, f: float, x: Array, point: Point) -> str | None:
        """The same, if the move to the point from this f and x is within any of the others."""
        decrease = (f - point.f) / max(abs(f), abs(point.f), 1.0)
        if self.ftol > 0.0 and decrease <= self.ftol:
            return f"{SMALL_GAIN} Its relative decrease = {decrease:.3g} <= ftol = {self.ftol:.3g}."
        if self.xtol == self.xrtol == 0.0:
            return None
        with quietly():
            sizes = np.abs(point.x - x)
            mean, relative = sizes.mean(), sizes.max() / (self.xrtol + point.x_max)
        if self.xtol > 0.0 and mean <= self.xtol:
            return f"{SHORT_STEP} mean|step| = {mean:.3g} <= xtol = {self.xtol:.3g}."
        if self.xrtol > 0.0 and relative <= self.xrtol:
            return f"{SHORT_STEP} Its relative size = {relative:.3g} <= xrtol = {self.xrtol:.3g}."
        return None
