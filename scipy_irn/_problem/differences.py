"""The gradient by differences of f along the metric's directions, never leaving the box."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._kernels import stencil as at
from .._kernels.jit import Array, portable
from .._kernels.records import Record, python, record
from .._kernels.vectors import copy_multiple, root_multiple
from .._metric.metric import Metric
from .box import NO_BOUNDS, Box
from .functions import Functions, Map
from .point import Point
from .returns import as_array
from .stencil import Stencil, Window

BATCH_BYTES = 2**24  # of the points that workers are given at one time
RETRIES = (-1.0, -1e-3, -1.0)  # each times the last forward step: f may be undefined on one side
LEEWAY = 100.0  # a central step is resized if its bend is this far from the aim
LEAST_BEND = 300.0  # times the noise
STEEP = 1e4  # times the bend aimed at; a slope this large is well resolved with no bend at all
COMPLEX_STEP = 1e-20  # of a variable's size
UNUSED = Stencil.for_axes(0, NO_BOUNDS)  # where the gradient is given


@dataclass(frozen=True)
class Differencing:
    """How the caller wants differences to be taken.

    The caller's choices. A scheme of None starts forward and turns central.
    """

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None
    workers: Map | None = None

    @property
    def sets_steps(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def steps(self, x: Array, default: Array) -> Array:
        """The caller's steps where they change x, else the default ones.

        Given both kinds, scipy takes the absolute ones, unless a scheme is named.
        """
        chosen = self.absolute
        if self.relative is not None and (chosen is None or self.scheme):
            chosen = self.relative * np.abs(x)
        return default if chosen is None else np.where(x + chosen != x, chosen, default)


def quietly() -> contextlib.AbstractContextManager[object]:
    """For our own array arithmetic. The user's functions keep the user's settings."""
    return np.errstate(all="ignore")


@portable
def bend_window(aim: float, noise: float) -> Window:
    low = min(aim / 3.0, max(aim / LEEWAY, LEAST_BEND * noise))
    return Window(low, aim, LEEWAY * aim, STEEP * aim)


@record
class Differences(Record):
    """Estimates the gradient from values of f.

    Readings of f around a point. Lengths are in the metric, where they have the units of √f.
    """

    _functions: Functions
    _metric: Metric
    stencil: Stencil  # along the metric's directions
    axes: Stencil
    _bent_at: int  # the stamp of the point whose parabolas are in the stencil, or 0
    _aim: float  # of those
    _x: Array
    _sets_steps: bool
    has_workers: bool

    def __init__(
        self, functions: Functions, box: Box, choices: Differencing, metric: Metric
    ) -> None:
        self._functions, self._box, self._choices, self._metric = functions, box, choices, metric
        self._sets_steps, self.has_workers = choices.sets_steps, choices.workers is not None
        n = metric.x0.size
        self._batch, self._x = max(1, BATCH_BYTES // (8 * n)), np.empty(n)
        self.stencil = UNUSED if functions.has_gradient else Stencil.for_metric(metric, box)
        self.axes = UNUSED if functions.has_gradient else Stencil.for_axes(n, box)

    def values(self, points: Array) -> list[float]:
        """f at each row, from the workers."""
        assert self._choices.workers is not None
        return self._functions.values(points, self._choices.workers) if len(points) else []

    def read(self, point: Point, stencil: Stencil, row: int) -> None:
        """That row of the table, NEAR or FAR, gets the change in f along each pending direction."""
        if self.has_workers:
            self._read_together(point, stencil, row)
            return
        table = stencil.table
        for j in range(table.shape[1]):
            if table[at.PENDING, j] > 0.0:
                stencil.place(j, row, self._x)
                table[row, j] = self._functions.value(self._x) - point.f

    @python
    def _read_together(self, point: Point, stencil: Stencil, row: int) -> None:
        pending = stencil.pending
        for start in range(0, pending.size, self._batch):
            which = pending[start : start + self._batch]
            values = self.values(stencil.points(which, row))
            stencil.table[row, which] = [f - point.f for f in values]

    def read_once(self, point: Point, stencil: Stencil, jump: float) -> None:
        """The change in f at each offset, which is turned or shortened at a wall or a ``jump``."""
        retries = 0
        while stencil.fit():
            self.read(point, stencil, at.NEAR)
            if retries == len(RETRIES) or not at.retry(stencil.table, jump, RETRIES[retries]):
                break
            retries += 1

    def read_parabolas(self, point: Point, stencil: Stencil, window: Window) -> None:
        """Slopes and bends from two values each, at lengths that put the bends in the window."""
        while stencil.next_round(window):
            self.read(point, stencil, at.NEAR)
            self.read(point, stencil, at.FAR)
            at.read_parabolas(stencil.table)

    def take_parabolas(self, point: Point, least: float, most: float) -> bool:
        """Whether ``stencil`` holds the point's parabolas, aimed at a bend in this range.

        The caller may then change it.
        """
        suits = self._bent_at == point.stamp and least <= self._aim <= most
        self._bent_at = 0
        return suits

    def forward(self, point: Point, noise: float, jump: float, g: Array) -> float:
        """Fill in g, and return its rounding error. The steps balance noise against curvature."""
        stencil, length, self._bent_at = self.stencil, 2.0 * math.sqrt(noise), 0
        if self._sets_steps or not self._metric.is_calibrated:
            self._align_axes(point, length, math.sqrt(self._functions.value_eps))
            self.read_once(point, self.axes, jump)
            self.axes.fill_gradient(at.NEAR, g)
            return self.axes.error(noise)
        stencil.align(point.x, self._metric, length)
        self.read_once(point, stencil, jump)
        at.read_slopes(stencil.table)
        stencil.fill_gradient(at.SLOPE, g)
        return stencil.error(noise)

    def central(self, point: Point, noise: float, aim: float, g: Array) -> float:
        """The same. The metric learns from any step that had to be resized."""
        stencil, self._bent_at = self.stencil, 0
        if self._sets_steps or not self._metric.is_calibrated:
            stencil = self.axes
            self._align_axes(point, math.sqrt(aim), self._functions.value_eps ** (1 / 3))
            self.read_parabolas(point, stencil, Window(0.0, 0.0, math.inf, 0.0))
        else:
            stencil.align(point.x, self._metric, math.sqrt(aim))
            self.read_parabolas(point, stencil, bend_window(aim, noise))
            self._bent_at, self._aim = point.stamp, aim
            if at.was_resized(stencil.table):
                self._learn(stencil, aim)
        stencil.fill_gradient(at.SLOPE, g)
        return stencil.error(noise)

    @python
    def complex_step(self, x: Array, g: Array) -> None:
        for i, step in enumerate(COMPLEX_STEP * self._metric.sizes(x)):
            z = x.astype(complex)
            z[i] += 1j * step
            g[i] = complex_slope("fun", self._functions.complex_value(z), (), step)

    def choose_steps(self, x: Array, steps: Array) -> None:
        """Replace the default steps by the caller's, where those change x."""
        if self._sets_steps:
            self._take_callers_steps(x, steps)

    @python
    def _take_callers_steps(self, x: Array, steps: Array) -> None:
        steps[:] = self._choices.steps(x, steps)

    def _align_axes(self, point: Point, length: float, share: float) -> None:
        """The caller's steps; else the metric's, or before it has any, this share of x."""
        metric, steps = self._metric, self._x
        if metric.is_calibrated:
            root_multiple(steps, length, metric.diagonal)
        else:
            metric.fill_sizes(point.x, steps)
            copy_multiple(steps, share, steps)
        self.choose_steps(point.x, steps)
        self.axes.align_axes(point.x, steps, steps)

    @python
    def _learn(self, stencil: Stencil, aim: float) -> None:
        table = stencil.table
        resized = (table[at.TOO_SHORT] > 0.0) | (table[at.TOO_LONG] < np.inf)
        resized &= (table[at.CRAMPED] == 0.0) & np.isfinite(stencil.bends)
        if resized.any():
            with quietly():
                found = np.maximum(np.abs(stencil.bends), aim / LEEWAY) / stencil.lengths**2
            self._metric.rescale(stencil.directions, np.where(resized, found, 1.0))


def complex_slope(name: str, returned: object, shape: tuple[int, ...], step: float) -> Array:
    value = as_array(name, returned, shape, kinds="fiubc")
    if value.dtype.kind != "c":
        raise ValueError(f"Complex steps ('cs') need `{name}` to return complex for complex x.")
    with quietly():
        return np.array(value.imag / step, dtype=float)
