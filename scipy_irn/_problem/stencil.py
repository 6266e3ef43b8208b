"""Offsets from a point along a set of directions, resized until f bends as wanted."""

from typing import NamedTuple

import numpy as np

from .._kernels import stencil as at
from .._kernels.jit import Array, Indices, Rows
from .._kernels.records import Record, record
from .._kernels.vectors import copy
from .._metric.metric import Directions, Metric, axes
from .box import Box

MOST_ROUNDS = 14  # enough to cross 40 decades, and then to close a bracket


class Window(NamedTuple):
    """The bends that are acceptable, and a slope that excuses a low one."""

    low: float
    aim: float
    high: float
    steep: float


@record
class Stencil(Record):
    """Holds the offsets at which f is probed around a point, and what was found there.

    The layout of ``table`` is that of ``_kernels.stencil``. No offset leaves the box.
    """

    x: Array
    rows: Rows
    pivots: Indices
    offsets: Rows
    table: Rows
    _reach: Array
    _lower: Array
    _upper: Array
    _rounds: int

    def __init__(self, directions: Directions, box: Box) -> None:
        (self.rows, self.pivots), (self._lower, self._upper), n = (
            directions,
            box,
            len(directions.rows),
        )
        self.x, self._reach = np.empty(n), np.empty(n)
        self.offsets, self.table = np.empty(self.rows.shape), np.empty((at.TABLE_ROWS, n))

    @classmethod
    def for_metric(cls, metric: Metric, box: Box) -> "Stencil":
        """One to ``align``."""
        return cls(metric.new_directions(), box)

    @classmethod
    def for_axes(cls, n: int, box: Box) -> "Stencil":
        """One to ``align_axes``."""
        return cls(axes(np.ones(n)), box)

    def align_axes(self, x: Array, lengths: Array, reach: Array) -> None:
        """Start afresh at x, with steps of these lengths along the variables."""
        copy(self.x, x)
        copy(self._reach, reach)
        at.begin(self.table, self.offsets, 0.0)
        copy(self.table[at.LENGTH], lengths)
        self._rounds = 0

    def align(self, x: Array, metric: Metric, length: float) -> None:
        """Start afresh at x, with steps of this length along a calibrated metric's directions."""
        copy(self.x, x)
        metric.fill_directions(x, self._lower, self._upper, length, self.rows, self.pivots)
        metric.fill_calibrated_reach(x, self._reach)
        at.begin(self.table, self.offsets, length)
        self._rounds = 0

    @property
    def directions(self) -> Directions:
        return Directions(self.rows, self.pivots)

    @property
    def bends(self) -> Array:
        return self.table[at.BEND]

    @property
    def lengths(self) -> Array:
        return self.table[at.LENGTH]

    @property
    def pending(self) -> Indices:
        return self.table[at.PENDING].nonzero()[0]

    def fit(self) -> bool:
        """Make the pending offsets; return whether there are any."""
        lower, upper = self._lower, self._upper
        return at.fit(
            self.x, self.rows, self.pivots, self._reach, lower, upper, self.table, self.offsets
        )

    def next_round(self, window: Window) -> bool:
        """Resize what was read and does not suit; return whether there is more to read."""
        self._rounds += 1
        if self._rounds > MOST_ROUNDS:
            return False
        if self._rounds > 1:
            at.resize(self.table, window.low, window.aim, window.high, window.steep)
        return self.fit()

    def place(self, j: int, row: int, out: Array) -> None:
        """``out`` gets the point where f is read for that row of the table: NEAR or FAR."""
        multiple = float(self.table[at.RATIO, j]) if row == at.FAR else 1.0
        at.place(self.x, self.offsets, self.pivots, j, multiple, self._lower, self._upper, out)

    def points(self, which: Indices, row: int) -> Array:
        points = np.empty((which.size, self.x.size))
        for j, point in zip(which.tolist(), points, strict=True):
            self.place(j, row, point)
        return points

    def fill_gradient(self, row: int, g: Array) -> None:
        """The gradient that has that row of the table as its slopes along the offsets."""
        at.gradient(self.offsets, self.pivots, self.table[row], g)

    def error(self, noise: float) -> float:
        """What the noise does to the gradient's largest component. Cramped steps do not count."""
        return at.gradient_error(self.rows, self.pivots, self.table, noise)
