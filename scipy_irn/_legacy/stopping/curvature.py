"""A measured Hessian, as values of f have found it to be."""

from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Array
from ..curvature.frame import Frame
from ..kernels import shapes
from .walks import Walker, principal_axes, without


class Curvature(NamedTuple):
    """A measured Hessian, as directions with the curvature along each.

    The directions are conjugate, and are stored by rows.
    """

    frame: Frame  # of |H|
    positive: Array  # the directions of curvature 1
    null: Array
    negative: Array  # the directions of curvature -1
    shape: int

    @property
    def is_regular(self) -> bool:
        return len(self.null) + len(self.negative) == 0

    def sorted_by_shape(self, walker: Walker, x: Array) -> "Curvature":
        """The same, once f has been tried along the positive directions one by one."""
        if len(self.positive) == 0:
            return self
        sizes = self.frame.sizes(x)
        positive = principal_axes(
            without(self.positive, np.vstack([self.null, self.negative]), sizes), sizes
        )
        found = np.array([walker.shape(z) for z in positive])
        null = np.vstack([self.null, positive[found == shapes.FLAT]])
        return self._replace(
            positive=positive[found != shapes.FLAT], null=null, shape=int(found.max())
        )

    def flattened(self, level: list[bool]) -> "Curvature":
        """The same, with no curvature along the negative directions where f is level after all."""
        chosen = np.array(level, dtype=bool)
        null = np.vstack([self.null, self.negative[chosen]]) if chosen.any() else self.null
        shape = max(self.shape, shapes.FLAT) if len(null) else self.shape
        return self._replace(null=null, negative=self.negative[~chosen], shape=shape)


def classify(
    directions: Array, values: Array, frame: Frame, walker: Walker
) -> tuple[Curvature, float]:
    """A direction is flat if its curvature is unresolved, or too slight to show within reach.

    Also return the smallest size of an eigenvalue within reach, which is 0 if one is unresolved.
    """
    within, upward = np.array([walker.can_reach(z) for z in directions], dtype=bool), values > 0.0
    positive, beyond = walker.split_by_reach(directions[upward], directions[~upward & ~within])
    downward = (values < 0.0) & within
    null = np.vstack([beyond, directions[~upward & ~downward]])
    found = Curvature(frame.copy(), positive, null, directions[downward], shapes.QUADRATIC)
    return found, float(np.abs(values[within]).min(initial=1.0))
