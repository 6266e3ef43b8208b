"""The interval of a function of the parameters: its least and greatest values over the region.

The function is taken to be cheaper than f, so it is sampled freely, and f only checks the samples.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import pairwise, product, takewhile
from typing import Any

import numpy as np

from .._kernels.jit import Array
from .._problem.endings import Status
from .aims import Along, Derived, along_parameter, value_of
from .direct import CONFIRMED, by_quasi_newton, by_sqp, pushed
from .minimum import Minimum
from .refits import NoEnd, Profile, end_point

PROBES, SAMPLES = 16, 400  # directions that test for a bend; and points that look for the extremes
BENT = 0.2  # of the change along its slope. With less from its bend, the function has one extreme
MOST_TESTS, STARTS, APART = 40, 3, 0.5  # of samples against f; and searches, this many errors apart
GRID, ZOOMS = 9, 20  # points on a segment; and rounds, which narrow it to 1e-12
STILL_GROWING, SETTLED = 0.1, 1e-2  # of the spread of the samples
DISTANCES = 10.0 ** np.arange(1, 8)  # of points along a way that has no end, in its own scale
NEARING = np.array([1e-1, 1e-3, 1e-5, 0.0])  # shares of the way from a pole to another point
KEEPS_UP, CLEAR = 0.9, 1e-6  # a rise over one of those steps: of the last one, and of the value
MOST_CALLS = 200  # of one search, for each parameter


class Region:
    """The points that are connected to the minimum, and have at most the target's rise."""

    def __init__(self, minimum: Minimum, function: Callable[[Array], Any], target: float) -> None:
        self._minimum, self._function, self._target = minimum, function, target
        self._rng, self._sigmas = np.random.default_rng(0), math.sqrt(2.0 * target)
        x, moves = minimum.x, np.diag(minimum.scales * ~minimum.is_fixed)
        near = x + 0.1 * self._rng.uniform(-1.0, 1.0, x.size) @ moves  # where no factor is 0
        ahead, behind = (self._values(near + sign * moves) for sign in (1.0, -1.0))
        self._is_used = (ahead != (middle := self._values(near[None]))) | (behind != middle)
        axes = np.nan_to_num(minimum.axes)
        turn = np.linalg.qr((axes / minimum.scales)[:, self._is_used])[0]
        is_apart = (minimum.is_held | minimum.is_undetermined) & self._is_used
        # The axes of the quadratic's region, as far as the function sees them.
        self._ways = self._sigmas * np.vstack([turn.T @ axes, moves[is_apart]])
        self._best = value_of(function, minimum.best)

    def end(self, side: float) -> float:
        """NaN if it cannot be found."""
        if not len(self._ways):
            return self._best
        minimum, aim, x = self._minimum, Derived(self._minimum, self._function, side), None
        if self._is_nearly_linear:
            x = (by_quasi_newton if minimum.has_model else by_sqp)(minimum, aim, self._target)
        if x is None or not self._rises_all_the_way(side, x):
            return side * self._greatest(aim, side)
        return value_of(self._function, x)

    def _values(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([value_of(self._function, z) for z in self._minimum.box.clip(points)])

    def _directions(self, count: int) -> Array:
        draws = self._rng.normal(size=(count, len(self._ways)))
        return draws / np.linalg.norm(draws, axis=1, keepdims=True) @ self._ways

    @cached_property
    def _is_nearly_linear(self) -> bool:
        minimum, count = self._minimum, len(self._ways)
        ways = np.vstack([self._ways, self._directions(PROBES * (count > 1))])
        ahead, behind = (self._values(minimum.x + sign * ways) - self._best for sign in (1.0, -1.0))
        slope = np.linalg.norm((ahead - behind)[:count])
        is_straight = (np.abs(ahead + behind) < BENT * slope).all()
        return bool(is_straight and not minimum.runs_off[self._is_used].any())

    def _rises_all_the_way(self, side: float, x: Array) -> bool:
        return bool(
            (side * np.diff(self._values(np.linspace(self._minimum.x, x, GRID))) > 0.0).all()
        )

    def _holds(self, x: Array) -> bool:
        rise = self._minimum.feasible_rise(x) if self._minimum.is_feasible(x) else math.inf
        return rise <= self._target + CONFIRMED * self._sigmas

    @cached_property
    def _landmarks(self) -> tuple[Array, list[Array]]:
        """The minimum, and the ends of the intervals of the parameters that the function uses.

        An interval that has no end gives a path instead, of points that are ever further out.
        """
        minimum, points, paths = self._minimum, [self._minimum.x], []
        for j, side in product(np.flatnonzero(self._is_used).tolist(), (-1.0, 1.0)):
            aim = along_parameter(minimum, j, side)
            try:
                points += [x for x in [end_point(minimum, aim, self._target)] if x is not None]
            except NoEnd:
                paths.append(self._path(aim))
        return np.array(points), paths

    def _path(self, aim: Along) -> Array:
        minimum, profile = self._minimum, Profile(self._minimum, aim)
        if aim.runs_off:  # f is all rounding out there, but the fit has shown the way
            return minimum.x + np.outer(DISTANCES, minimum.best - minimum.x)
        allowed = takewhile(lambda distance: profile(distance) <= self._target, DISTANCES)
        return np.array([minimum.x, *(profile.points[distance] for distance in allowed)])

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Points that are likely to be in the region, and the function's values there."""
        marks, radii = self._landmarks[0], self._rng.random((SAMPLES, 1)) ** 0.5
        between = self._rng.dirichlet(np.full(len(marks), 1.0 / len(marks)), SAMPLES) @ marks
        points = np.vstack([marks, between, marks[0] + radii * self._directions(SAMPLES)])
        points = np.array(
            [x for x in self._minimum.box.clip(points) if self._minimum.is_feasible(x)]
        )
        values = self._values(points)
        return points[~np.isnan(values)], values[~np.isnan(values)]

    def _greatest(self, aim: Derived, side: float) -> float:
        """Of the function times the side, where it may turn, jump or have a pole."""
        (points, values), minimum = self._samples, self._minimum
        spread = float(np.subtract(*np.quantile(np.nan_to_num(values), [0.75, 0.25]))) or aim.scale
        starts, sure = self._starts(points[np.argsort(-side * values)]), [-math.inf]
        marks, paths = self._landmarks
        seen = [
            side * self._best,
            *np.fmax(side * self._values(np.vstack([starts, marks])), -math.inf),
        ]
        for path in paths:
            with np.errstate(all="ignore"):
                along = np.fmax([side * value_of(self._function, x) for x in path], -math.inf)
            is_growing = (
                along[-1] > max(*seen, *along[: len(along) // 2 + 1]) + STILL_GROWING * spread
            )
            sure.append(math.inf if is_growing else along.max())
        for other in (points[np.argmin(side * values)], *marks):
            sure.append(self._on_segment(side, starts[0], other))
        if math.inf in (*sure, *seen) or self._is_pole(side, starts[0], marks):
            return math.inf

        def objective(x: Array) -> float:
            return -float(np.arcsinh(aim(x) / spread))  # which stays mild near a pole

        for start in starts:
            found = pushed(minimum, objective, start, self._target, [], MOST_CALLS * start.size)
            if self._holds(found.x):
                if self._is_pole(side, found.x, marks):
                    return math.inf
                value = side * value_of(self._function, found.x)
                is_over = found.success or found.status == Status.KINK
                (sure if is_over else seen).append(value)
                if not found.success:  # as at the tip of a cone, or at a pole
                    sure.append(self._on_segment(side, start, 2.0 * found.x - start))
        return float(max(*sure, *seen)) if max(sure) >= max(seen) - SETTLED * spread else math.nan

    def _starts(self, points: Array) -> list[Array]:
        """The first few that are in the region, and are not beside an earlier one."""
        starts: list[Array] = []
        tests, nearest = 0, APART * self._minimum.scales
        for x in points:
            if len(starts) == STARTS or tests == MOST_TESTS:
                break
            if not any((np.abs(x - other) <= nearest).all() for other in starts):
                tests, starts = tests + 1, [*starts, x] if self._holds(x) else starts
        return starts or [self._minimum.x]

    def _is_pole(self, side: float, x: Array, others: Iterable[Array]) -> bool:
        """Whether the function rises no more slowly as x is neared, from one of the others."""
        for other in others:
            values = side * self._values(x + np.outer(NEARING, other - x))
            first, second, last = (float(b) - float(a) for a, b in pairwise(values))
            if last >= 0.0 and second >= KEEPS_UP * first > CLEAR * abs(values[1]):
                return True
        return False

    def _on_segment(self, side: float, *ends: Array) -> float:
        """The greatest value strictly between them. It is -inf if that is not in the region."""
        start, end = ends
        for _ in range(ZOOMS):
            grid = np.linspace(start, end, GRID)
            values = np.fmax(side * self._values(grid), -math.inf)
            start, peak, end = grid[np.clip(np.argmax(values) + np.arange(-1, 2), 0, GRID - 1)]
        if any((peak == each).all() for each in ends) or not self._holds(peak):
            return -math.inf
        return math.inf if self._is_pole(side, peak, ends) else float(values.max())
