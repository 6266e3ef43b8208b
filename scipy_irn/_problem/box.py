"""Bounds on the variables."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array


class Box(NamedTuple):
    """Lower and upper bounds; both are empty when no variable has one."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.lower.size else x

    def room(self, x: Array) -> tuple[Array, Array]:
        """How far each variable can fall, and how far it can rise."""
        if self.lower.size:
            return x - self.lower, self.upper - x
        return np.full(x.size, np.inf), np.full(x.size, np.inf)

    def tighten(self, x: Array, moved: Array) -> None:
        """Bring each bound that a variable has moved away from up to its new place."""
        self.lower[moved > x], self.upper[moved < x] = moved[moved > x], moved[moved < x]

    def fit(self, x: Array, offsets: Array) -> Array:
        """The offsets, with each one that would leave the box turned round or shortened."""
        if not self.lower.size:
            return offsets.copy()
        below, above = self.room(x)
        ahead, behind = np.where(offsets > 0, above, below), np.where(offsets > 0, below, above)
        turn = (np.abs(offsets) > ahead) & (behind > ahead)
        return np.clip(np.where(turn, -offsets, offsets), -below, above)


NO_BOUNDS = Box(np.empty(0), np.empty(0))
