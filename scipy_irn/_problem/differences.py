"""The gradient by differences of f along the metric's directions, never leaving the box."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._kernels import stencil as at
from .._kernels.jit import Array, Indices
from .._metric.frame import Frame
from .._metric.metric import Directions, Metric, axes
from .box import Box
from .functions import Functions, Map
from .point import Point
from .returns import as_array
from .stencil import Stencil, Window

BATCH_BYTES, SHARED_BATCH_BYTES = 2**14, 2**24  # of points; workers need many at a time
RETRIES = (-1.0, -1e-3, -1.0)  # each times the last forward step: f may be undefined on one side
LEEWAY = 100.0  # a central step is resized if its bend is this far from the aim
LEAST_BEND = 300.0  # times the noise
STEEP = 1e4  # times the bend aimed at; a slope this large is well resolved with no bend at all
COMPLEX_STEP = 1e-20  # of a variable's size
ANY_BEND = Window(0.0, 0.0, math.inf, 0.0)


@dataclass(frozen=True)
class Differencing:
    """The caller's choices. A scheme of None starts forward and turns central."""

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None
    workers: Map | None = None

    @property
    def sets_steps(self) -> bool:
        return self.absolute is not None or self.relative is not None

    def steps(self, x: Array, default: Array) -> Array:
        """The caller's steps where they change x, else the default ones."""
        chosen = self.absolute if self.relative is None else self.relative * np.abs(x)
        return default if chosen is None else np.where(x + chosen != x, chosen, default)


def quietly() -> contextlib.AbstractContextManager[object]:
    """For our own array arithmetic. The user's functions keep the user's settings."""
    return np.errstate(all="ignore")


def bend_window(aim: float, noise: float) -> Window:
    low = min(aim / 3.0, max(aim / LEEWAY, LEAST_BEND * noise))
    return Window(low, aim, LEEWAY * aim, STEEP * aim)


class Differences:
    """Readings of f around a point. Lengths are in the metric, where they have the units of √f."""

    def __init__(
        self, functions: Functions, box: Box, choices: Differencing, metric: Metric
    ) -> None:
        self._functions, self._box, self._choices, self._metric = functions, box, choices, metric
        n = metric.x0.size
        room = BATCH_BYTES if choices.workers is None else SHARED_BATCH_BYTES
        self._batch, self._ones = max(1, min(n, room // (8 * n))), np.ones(n)

    def stencil(self, x: Array, directions: Directions, length: Array | float) -> Stencil:
        return Stencil(x, directions, length, self._box, self._metric.reach(x))

    def values(self, points: Array) -> Array:
        """f at each row."""
        values: list[float] = []
        for start in range(0, len(points), self._batch):
            batch = points[start : start + self._batch]
            values += self._functions.values(batch, self._choices.workers)
        return np.array(values)

    def changes(self, point: Point, stencil: Stencil, which: Indices, multiples: Array) -> Array:
        """The change in f at its multiple of each chosen offset."""
        changes: list[float] = []
        for start in range(0, which.size, self._batch):
            points = stencil.points(which[start : start + self._batch], multiples)
            changes += [f - point.f for f in self._functions.values(points, self._choices.workers)]
        return np.array(changes)

    def read_once(self, point: Point, stencil: Stencil, jump: float) -> Array:
        """The change in f at each offset, which is turned or shortened at a wall or a ``jump``."""
        table, retries = stencil.table, iter(RETRIES)
        while (which := stencil.fit()).size:
            table[at.NEAR, which] = self.changes(point, stencil, which, self._ones)
            if (factor := next(retries, None)) is None or not at.retry(table, jump, factor):
                break
        return table[at.NEAR]

    def read_twice(self, point: Point, stencil: Stencil, which: Indices) -> None:
        """The slope and the bend along some directions, from two values each."""
        table = stencil.table
        table[at.NEAR, which] = self.changes(point, stencil, which, self._ones)
        table[at.FAR, which] = self.changes(point, stencil, which, table[at.RATIO])
        at.read_parabolas(table)

    def parabolas(self, point: Point, metric: Metric, aim: float, noise: float) -> Stencil:
        """Slopes and bends along the metric's directions, at lengths where f bends by ``aim``."""
        length = math.sqrt(aim)
        stencil = self.stencil(point.x, metric.directions(point.x, *self._box, length), length)
        window = bend_window(aim, noise)
        stencil.settle(lambda which: self.read_twice(point, stencil, which), window)
        return stencil

    def forward(self, point: Point, noise: float, jump: float) -> tuple[Array, float]:
        """g and its rounding error. The steps balance the noise against the curvature."""
        x, metric, length = point.x, self._metric, 2.0 * math.sqrt(noise)
        if self._choices.sets_steps or not metric.is_calibrated:
            stencil = self._along_axes(point, length, 1 / 2)
            return stencil.gradient(self.read_once(point, stencil, jump)), self.error(
                stencil, noise
            )
        stencil = self.stencil(x, metric.directions(x, *self._box, length), length)
        self.read_once(point, stencil, jump)
        at.read_slopes(stencil.table)
        return stencil.gradient(stencil.slopes), self.error(stencil, noise)

    def central(self, point: Point, noise: float, aim: float) -> tuple[Array, float]:
        """g and its rounding error. The metric learns from any step that had to be resized."""
        if self._choices.sets_steps or not self._metric.is_calibrated:
            stencil = self._along_axes(point, math.sqrt(aim), 1 / 3)
            stencil.settle(lambda which: self.read_twice(point, stencil, which), ANY_BEND)
        else:
            stencil = self.parabolas(point, self._metric, aim, noise)
            if isinstance(self._metric, Frame):  # a measured Hessian can use them again
                point.parabolas = aim, stencil
            self._learn(stencil, aim)
        return stencil.gradient(stencil.slopes), self.error(stencil, noise)

    def complex_step(self, x: Array) -> Array:
        g = np.empty(x.size)
        for i, step in enumerate(COMPLEX_STEP * self._metric.sizes(x)):
            z = x.astype(complex)
            z[i] += 1j * step
            g[i] = complex_slope("fun", self._functions.complex_value(z), (), step)
        return g

    def error(self, stencil: Stencil, noise: float) -> float:
        """What the noise does to the gradient's largest component. Cramped steps do not count."""
        return at.gradient_error(*stencil.directions, stencil.table, noise)

    def _along_axes(self, point: Point, length: float, power: float) -> Stencil:
        """The caller's steps; else the metric's, or before it has any, a share of x."""
        x, metric = point.x, self._metric
        if not metric.is_calibrated:
            default = self._functions.value_eps**power * metric.sizes(x)
        else:
            default = length * np.sqrt(metric.diagonal)
        steps = self._choices.steps(x, default)
        return Stencil(x, axes(steps), 1.0, self._box, steps)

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
