"""Regular fits of one model, advanced together so that each call of it serves many rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._fitting.checks import ACCURATE, is_partly_explored
from .._fitting.marquardt import EXACT, FIRST_RADIUS, GOOD, GROWTH, LEAP, POOR, SHRINK
from .._kernels import fits
from .._kernels.jit import Array, Flags, Indices
from .._kernels.squares import ERROR, NEXT_STEP, NORM, STEP, TABLE_ROWS, linearise_rows
from .._problem.functions import DOUBLE_EPS
from .._problem.precision import ESTIMATED_SHARE
from .._steps.search import SUFFICIENT
from .._stopping.spot_checks import GOLDEN

MOST_ROUNDS = 50  # a row that needs more is better off with ``curve_fit``
BLOCK = 2**15  # values in one call of the model, so that its temporaries stay in the cache
SAME = 1e-12  # of the largest value: vector code and scalar code may round differently
RIDGE, MOST_INFLATION = 1e-12, 1e8  # of JᵀJ's diagonal; and of a variance, by its correlations


class Data(NamedTuple):
    """Each has a row for each fit."""

    seen: Array
    sigma: Array
    starts: Array
    lower: Array
    upper: Array


class Solved(NamedTuple):
    """The rows that proved regular, with the inverse of each one's JᵀJ."""

    rows: Indices
    x: Array
    cost: Array
    inverses: Array


class MixesRows(Exception):
    """The model gives other values for columns of parameters than for numbers."""


class Lockstep:
    """The steps and the test for success are those of ``curve_fit``, less all that is rare.

    ``model`` takes the parameters alone. Each attribute that is an array has a row for each fit.
    """

    def __init__(self, model: Callable[..., Any], data: Data) -> None:
        self._model, self._data, (count, n) = model, data, data.starts.shape
        self._x, self._costs = data.starts.copy(), np.full(count, np.inf)
        self._grams, self._scales = np.empty((count, n + 1, n + 1)), np.zeros((count, n))
        self._trials, self._tables = data.starts.copy(), np.zeros((count, TABLE_ROWS, n))
        self._tables[:, NEXT_STEP] = np.sqrt(DOUBLE_EPS) * (np.abs(self._x) + (self._x == 0.0))
        self._first_costs, self._radii, self._lengths, self._predicted = np.zeros((4, count))
        # J is checked at these shares of its steps, where it expects these values of the model.
        self._shares = 0.3 + 0.3 * (GOLDEN * np.arange(n) % 1.0)
        self._expected, self._roundings = np.empty(data.seen.shape), np.empty(count)

    def solve(self) -> Solved:
        live, finished = np.arange(len(self._x)), []
        self._compare(self._points(live[:1])[0])
        for _ in range(MOST_ROUNDS):
            grams, is_due = self._linearise(live)
            is_better = self._judge(live, 0.5 * grams[:, -1, -1])
            is_waiting = is_better & is_due  # the same trial comes back, with better differences
            self._arrive(live[is_better & ~is_due], grams[is_better & ~is_due])
            is_moving = ~is_waiting & (self._costs[live] < np.inf)
            is_over = self._propose(moving := live[is_moving]) & is_better[is_moving]
            finished.append(moving[is_over])
            if not (live := np.concatenate((live[is_waiting], moving[~is_over]))).size:
                break
        rows, inverses = self._confirmed(np.concatenate(finished))
        ends, costs = self._trials[rows], np.maximum(self._costs - self._predicted, 0.0)[rows]
        if rows.size:  # a model may mix its rows only at some values
            self._compare(ends[np.unique([ends.argmin(axis=0), ends.argmax(axis=0)])])
        return Solved(rows, ends, costs, inverses)

    def _judge(self, rows: Indices, costs: Array) -> Flags:
        """Whether each trial gains enough. This adapts the radii."""
        lengths, predicted = self._lengths[rows], self._predicted[rows]
        ratios = np.where(predicted >= 0.0, (self._costs[rows] - costs) / predicted, np.nan)
        growth = np.where(np.abs(ratios - 1.0) < EXACT, LEAP, GROWTH) * (ratios > GOOD)
        radii = np.maximum(self._radii[rows], growth * lengths)
        self._radii[rows] = np.where(ratios > POOR, radii, SHRINK * lengths)
        return ratios > SUFFICIENT

    def _arrive(self, rows: Indices, grams: Array) -> None:
        new, tables = rows[self._costs[rows] == np.inf], self._tables[rows]
        self._x[rows], self._costs[rows] = self._trials[rows], 0.5 * grams[:, -1, -1]
        norms, self._grams[rows] = np.where(tables[:, ERROR] < 1.0, tables[:, NORM], 0.0), grams
        self._scales[rows] = np.maximum(self._scales[rows], norms)
        if new.size:
            self._first_costs[new] = costs = self._costs[new]
            sizes = np.linalg.norm(self._scales[new] * self._x[new], axis=1)
            self._radii[new] = np.maximum(sizes, FIRST_RADIUS * np.sqrt(2.0 * costs))

    def _propose(self, rows: Indices) -> Flags:
        """Set the next trials, and return whether the decrease that is left is negligible."""
        known = self._grams, self._scales, self._x, self._radii, self._data.lower, self._data.upper
        found = fits.steps(*(part[rows] for part in known))
        self._trials[rows], self._lengths[rows], self._predicted[rows], left = found
        sizes = np.minimum(costs := self._costs[rows], self._first_costs[rows] - costs)
        return left <= np.maximum(ESTIMATED_SHARE * sizes, self._roundings[rows] ** 2)

    def _confirmed(self, rows: Indices) -> tuple[Indices, Array]:
        """Those that are regular and pass the checks of ``curve_fit``, with their inverses."""
        (seen, sigma, starts, lower, upper), x = self._data, self._x[rows]
        steps, norms = self._tables[rows, STEP], self._tables[rows, NORM]
        is_free, misses = lower[rows] < upper[rows], np.empty(rows.size)
        for part in self._blocks(rows.size, 1):
            values = self._values(x[part] + self._shares * steps[part])
            miss = (values - self._expected[rows[part]]) / sigma[rows[part]]
            misses[part] = np.einsum("ij,ij->i", miss, miss)
        units, eye = np.where(norms > 0.0, norms, 1.0), np.eye(x.shape[1])
        products = units[:, None] * units[..., None]
        ridges = eye * np.where(is_free, RIDGE, 1.0)[:, None]
        scaled = np.linalg.inv(self._grams[rows, :-1, :-1] / products + ridges) * is_free[:, None]
        inflations = scaled.diagonal(axis1=1, axis2=2)
        variances = misses * np.nansum(inflations / (units * steps) ** 2, axis=1)
        ways = np.where(is_free, np.abs(x - starts[rows]) * norms, np.nan)
        is_sound = (np.abs(inflations) < MOST_INFLATION).all(axis=1) & (variances <= ACCURATE**2)
        is_sound &= ~is_partly_explored(ways, np.sqrt(self._costs[rows] / seen.shape[1]))
        return rows[is_sound], (scaled / products)[is_sound]

    def _linearise(self, rows: Indices) -> tuple[Array, Flags]:
        """At the trials: the square of each [J r], and whether its differences are due again."""
        points, (seen, sigma, *_) = self._points(rows), self._data
        grams, is_due = np.empty((rows.size, *self._grams.shape[1:])), np.empty(rows.size, bool)
        known = self._trials, self._x, seen, sigma, self._shares, DOUBLE_EPS
        filled = self._tables, self._roundings, self._expected
        for part in self._blocks(*points.shape[:2]):
            values = self._values(points[part].reshape(-1, points.shape[2]))
            linearise_rows(values, rows[part], *known, *filled, grams[part], is_due[part])
        return grams, is_due

    def _points(self, rows: Indices) -> Array:
        """For each row, the end of each difference, and then the trial. This notes the steps."""
        lower, upper, x = self._data.lower[rows], self._data.upper[rows], self._trials[rows]
        steps, n = self._tables[rows, NEXT_STEP], x.shape[1]
        is_turned = np.where(steps > 0.0, upper - x, x - lower) < np.abs(steps)
        ends = np.clip(x + np.where(is_turned, -steps, steps), lower, upper)
        self._tables[rows, STEP], points = ends - x, np.repeat(x[:, None], n + 1, axis=1)
        points[:, np.arange(n), np.arange(n)] = ends
        return points

    def _blocks(self, count: int, points: int) -> list[slice]:
        size = max(1, BLOCK // (points * self._data.seen.shape[1]))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _values(self, points: Array) -> Array:
        """Each parameter is given as a column."""
        values = self._model(*points.T.copy()[..., None])
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise MixesRows
        return np.require(values, float, ["C", "W", "E"]).reshape(
            len(points), self._data.seen.shape[1]
        )

    def _compare(self, points: Array) -> None:
        together, alone = self._values(points), np.array([self._model(*p) for p in points])
        most = SAME * np.abs(alone).max(initial=0.0, where=np.isfinite(alone))
        if not np.allclose(together, alone, rtol=0.0, atol=most, equal_nan=True):
            raise MixesRows
