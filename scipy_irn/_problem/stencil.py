"""Offsets from a point along a set of directions, resized until f bends as wanted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import stencil as at
from .._kernels.jit import Array, Indices
from .._metric.metric import Directions
from .box import Box

MOST_ROUNDS = 14  # enough to cross 40 decades, and then to close a bracket


class Window(NamedTuple):
    """The bends that are acceptable, and a slope that excuses a low one."""

    low: float
    aim: float
    high: float
    steep: float


class Stencil:
    """The layout of ``table`` is that of ``_kernels.stencil``. No offset leaves the box."""

    def __init__(
        self, x: Array, directions: Directions, length: Array | float, box: Box, reach: Array
    ) -> None:
        self.x, self.directions, self._box, self._reach = x, directions, box, reach
        self.offsets = np.zeros(directions.rows.shape)
        self.table = table = np.zeros((at.TABLE_ROWS, x.size))
        table[at.LENGTH] = length
        at.begin(table)

    @property
    def slopes(self) -> Array:
        return self.table[at.SLOPE]

    @property
    def bends(self) -> Array:
        return self.table[at.BEND]

    @property
    def lengths(self) -> Array:
        return self.table[at.LENGTH]

    def fit(self) -> Indices:
        """Make the pending offsets; return which directions they belong to."""
        at.fit(self.x, *self.directions, self._reach, *self._box, self.table, self.offsets)
        return self.table[at.PENDING].nonzero()[0]

    def points(self, which: Indices, multiples: Array) -> Array:
        """x plus its multiple of each chosen offset, by rows."""
        points = np.empty((which.size, self.x.size))
        at.place(self.x, self.offsets, self.directions.pivots, which, multiples, *self._box, points)
        return points

    def settle(self, read: Callable[[Indices], None], window: Window) -> None:
        """``read`` fills in the slopes and bends of some directions. Repeat until all suit."""
        for rounds_left in reversed(range(MOST_ROUNDS)):
            which = self.fit()
            if which.size == 0:
                return
            read(which)
            if rounds_left:
                at.resize(self.table, *window)

    def gradient(self, slopes: Array) -> Array:
        g = np.empty(self.x.size)
        at.gradient(self.offsets, self.directions.pivots, slopes, g)
        return g
