"""The gradient by differences of f along the metric's directions."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import stencil as kernels
from .._kernels.jit import NOTHING, Array
from .box import Box
from .choices import COMPLEX_STEP, RETRIES, Differencing
from .functions import Functions
from .metric import Metric
from .precision import Precision
from .probe import Aim, Reading, probe
from .returns import complex_slope, quietly
from .stencil import Stencil

FORWARD, CENTRAL, COMPLEX = "2-point", "3-point", "cs"
LEEWAY = 100.0  # a central step is resized if its second difference is this far from the aim
LEAST_SECOND = 300.0  # times the noise
STEEP = 1e4  # times that aim; so large a slope is well resolved with no curvature at all
WALL_SHARE, WALL_NOISES = 0.1, 1e4  # of f's scale and times its noise: no forward step changes more
UNIT_BEND = 0.5  # the change in f over a step of length 1 that its unit curvature accounts for
REUSABLE = 10.0  # how far the aim of earlier parabolas may be from ours, for them to serve


class Parabolas(NamedTuple):
    """A parabola through x along each of a metric's directions."""

    stencil: Stencil
    reading: Reading
    aim: float


class Differences:
    """Estimates gradients from values of f, by steps that balance its noise against its curvature.

    The steps lie along the axes if the caller gives them, or until the metric is calibrated.
    """

    noise = 0.0  # as the latest gradient assumed it
    aim = 0.0  # of the latest central gradient's second differences
    _latest: Parabolas | None = None  # of that gradient
    _reach: tuple[Array | None, Array] = None, NOTHING  # some widths, and their reach

    def __init__(
        self,
        functions: Functions,
        box: Box,
        choices: Differencing,
        precision: Precision,
        metric: Metric,
    ) -> None:
        self._functions, self._box, self._choices = functions, box, choices
        self._precision, self._metric = precision, metric
        self.scheme, self._sets_steps = choices.scheme or FORWARD, choices.sets_steps
        self._has_fixed = box.lower.size > 0 and bool((box.lower == box.upper).any())

    def gradient(
        self, x: Array, f: float, grain: float, like: float | None = None
    ) -> tuple[Array, float]:
        """g and its rounding error. The steps suit a point with this grain, and with f ``like``."""
        functions, precision, metric = self._functions, self._precision, self._metric
        if self.scheme == COMPLEX:
            return self._by_complex_steps(x), 0.0
        noise = self.noise = precision.likely_noise(f if like is None else like, grain)
        is_aligned = metric.learned and metric.widths is not None and not self._sets_steps
        if self.scheme == CENTRAL:
            self.aim = precision.second_difference(f if like is None else like, noise)
            return self.from_slopes(*self._central(x, f, noise, is_aligned), f)
        length, functions.njev = 2.0 * math.sqrt(noise), functions.njev + 1
        error = 0.5 * max(functions.eps * abs(f), precision.noise.value)
        spread = max(abs(f), precision.first_value - f)
        wall = max(WALL_SHARE * spread, WALL_NOISES * precision.noise.value)
        if not is_aligned:
            stencil = self._axes(x, length, math.sqrt(functions.eps))
            wall = math.inf if self._sets_steps else wall
            g, shortest = self._forward(stencil, f, None, wall, 0.0)
            return g, error / shortest
        if self._reach[0] is not metric.widths:  # such short steps need no later one
            self._reach = metric.widths, metric.reach(x)
        directions, pivots = metric.directions(x, self._box, length)
        reach, changes = self._reach[1], None
        if metric.is_dense and not self._has_fixed:  # the usual case, in as few calls as can be
            steps, table, ends = kernels.forward(directions, pivots, x, *self._box, reach, length)
            changes = np.array(functions.changes(ends, f, self._choices.workers))
            g, shortest, total = kernels.gradient(steps, pivots, changes, table, UNIT_BEND)
            if total < wall:
                return g, error / shortest
        stencil = Stencil(x, self._box, reach, directions, pivots, length)
        g, shortest = self._forward(stencil, f, changes, wall, UNIT_BEND)
        return g, error / shortest

    def from_slopes(self, stencil: Stencil, slopes: Array, f: float) -> tuple[Array, float]:
        """The g with these slopes along the steps, and its error where the box left them whole."""
        g, shortest, _ = kernels.gradient(stencil.steps, stencil.pivots, slopes, stencil.table, 0.0)
        return g, 0.5 * max(self._functions.eps * abs(f), self._precision.noise.value) / shortest

    def parabolas(self, x: Array, f: float, metric: Metric, aim: float, noise: float) -> Parabolas:
        """Along this metric's directions. Those of the latest gradient serve once, if they suit."""
        known, self._latest = self._latest, None
        if known and known.stencil.x is x and metric is self._metric:
            if aim / REUSABLE <= known.aim <= aim * REUSABLE:
                return known
        self._functions.njev += 1
        length, high = math.sqrt(aim), LEEWAY * aim
        stencil = Stencil(
            x, self._box, metric.reach(x), *metric.directions(x, self._box, length), length
        )
        low = min(aim / 3.0, max(aim / LEEWAY, LEAST_SECOND * noise))
        calls = {"functions": self._functions, "workers": self._choices.workers}
        read = partial(stencil.parabolas, f=f, usual=high, **calls)  # type: ignore[arg-type]
        return Parabolas(stencil, probe(read, stencil, Aim(low, aim, high, STEEP * aim)), aim)

    def _central(self, x: Array, f: float, noise: float, is_aligned: bool) -> tuple[Stencil, Array]:
        if not is_aligned:
            stencil = self._axes(x, math.sqrt(self.aim), self._functions.eps ** (1 / 3))
            calls = self._functions, self._choices.workers
            self._functions.njev += 1
            return stencil, stencil.parabolas(stencil.every, f, math.inf, *calls)[0]
        self._latest = None
        self._latest = self.parabolas(x, f, self._metric, self.aim, noise)
        stencil, reading, aim = self._latest
        if reading.resized is not None:  # that shows where the metric is wrong
            with quietly():
                found = np.maximum(np.abs(reading.seconds), aim / LEEWAY) / stencil.lengths**2
                # A step that a wall has cut short shows nothing, unless f curved over it.
                is_shown = (found < 1.0) | (np.abs(reading.seconds) >= aim / LEEWAY)
            is_news = reading.resized & is_shown & (stencil.cramped == 0.0) & np.isfinite(found)
            if is_news.any():
                self._metric.rescale(
                    stencil.directions, stencil.pivots, np.where(is_news, found, 1.0)
                )
        return stencil, reading.slopes

    def _axes(self, x: Array, length: float, share: float) -> Stencil:
        """The caller's steps; else the metric's, or before it has any, this share of each size."""
        metric = self._metric
        with quietly():
            if metric.learned and metric.widths is not None:
                steps = length * np.sqrt(metric.diagonal)
            else:
                steps = share * metric.sizes(x)
        steps = self._choices.steps(x, steps) if self._sets_steps else steps
        return Stencil(x, self._box, steps, None, None, steps)

    def _forward(
        self, stencil: Stencil, f: float, changes: Array | None, wall: float, bend: float
    ) -> tuple[Array, float]:
        """Turn round, and then shorten, each step that changes f by as much as a ``wall``."""
        calls = self._functions, self._choices.workers
        changes = stencil.changes(stencil.every, f, *calls) if changes is None else changes
        for factor in RETRIES:
            if (is_clear := np.abs(changes) < (wall or math.inf)).all():
                break
            failed = stencil.resize(np.flatnonzero(~is_clear), factor)
            changes[failed] = stencil.changes(failed, f, *calls)
        return kernels.gradient(stencil.steps, stencil.pivots, changes, stencil.table, bend)[:2]

    def _by_complex_steps(self, x: Array) -> Array:
        g = np.empty(x.size)
        for i, step in enumerate(COMPLEX_STEP * self._metric.sizes(x)):
            z = x.astype(complex)
            z[i] += 1j * step
            g[i] = complex_slope("fun", self._functions.complex_value(z), (), step)
        self._functions.njev += 1
        return g
