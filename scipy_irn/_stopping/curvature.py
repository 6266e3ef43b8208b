"""A measured Hessian, as values of f have found it to be."""

from typing import NamedTuple

import numpy as np

from .._curvature.frame import Frame
from .._kernels import shapes
from .._kernels.jit import Array
from .walks import Walker, principal_axes, without


class Curvature(NamedTuple):
    """A measured Hessian, as directions with the curvature along each.

    The directions are conjugate, and are stored by rows.
    """

    frame: Frame  # of |H|
    firm: Array  # the directions of curvature 1
    flat: Array
    falling: Array  # the directions of curvature -1
    shape: int

    @property
    def is_regular(self) -> bool:
        return len(self.flat) + len(self.falling) == 0

    def sorted_by_shape(self, walker: Walker, x: Array) -> "Curvature":
        """The same, once f has been tried along the firm directions one by one."""
        if len(self.firm) == 0:
            return self
        sizes = self.frame.sizes(x)
        firm = principal_axes(
            without(self.firm, np.vstack([self.flat, self.falling]), sizes), sizes
        )
        found = np.array([walker.shape(z) for z in firm])
        flat = np.vstack([self.flat, firm[found == shapes.FLAT]])
        return self._replace(firm=firm[found != shapes.FLAT], flat=flat, shape=int(found.max()))

    def flattened(self, level: list[bool]) -> "Curvature":
        """The same, with no curvature along the falling directions where f is level after all."""
        chosen = np.array(level, dtype=bool)
        flat = np.vstack([self.flat, self.falling[chosen]]) if chosen.any() else self.flat
        shape = max(self.shape, shapes.FLAT) if len(flat) else self.shape
        return self._replace(flat=flat, falling=self.falling[~chosen], shape=shape)


def classify(
    directions: Array, values: Array, frame: Frame, walker: Walker
) -> tuple[Curvature, float]:
    """A direction is flat if its curvature is unresolved, or too slight to show within reach.

    Also return the smallest size of an eigenvalue within reach, which is 0 if one is unresolved.
    """
    within, positive = np.array([walker.can_reach(z) for z in directions], dtype=bool), values > 0.0
    firm, beyond = walker.split_by_reach(directions[positive], directions[~positive & ~within])
    bent = (values < 0.0) & within
    flat = np.vstack([beyond, directions[~positive & ~bent]])
    found = Curvature(frame.copy(), firm, flat, directions[bent], shapes.QUADRATIC)
    return found, float(np.abs(values[within]).min(initial=1.0))
