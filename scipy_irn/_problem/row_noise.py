"""The noise in each constraint and in f, which sets the violation that counts as none."""

import math

import numpy as np

from .._kernels.constraints import ACCURACIES, FLOOR, MARGIN, ROUNDING, WEIGHT
from .._kernels.jit import NOTHING, Array
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._kernels.vectors import largest_ratio
from .constrained import Constrained
from .functions import DOUBLE_EPS
from .matrices import largest_entries
from .noise import deviation, seeded_vector
from .noise_estimator import POINTS
from .point import Point
from .slopes import Scales, Steps, plain_steps

SPACING = 1e-6  # of the widths, between the points that measure noise
CLEARANCE = 1e-3  # of the distance to a bound, likewise
STRIDE, UNCHANGED = 0.1, 30.0  # of the widths, and times a row's noise, to find it idle
IDLE_MARGIN = 1e3  # on such a row's noise, which grows with terms that no slope shows
NEWS = 10.0  # times what was allowed for
LEAST_STEP = 1e-3  # of a plain step for differences, however sharp the curvature
NOISIEST = 1e-4  # relative accuracy, for choosing steps
# Of its terms: steps aim this far inside a row that no evaluation may violate, so that rounding
# stays so. A few such margins count as its error.
KEPT_MARGIN, KEPT_ERROR = 16 * DOUBLE_EPS, 64 * DOUBLE_EPS


def first_accuracy(problem: Constrained) -> float:
    """The relative error in f at the start, by what the caller has declared."""
    return min(
        NOISIEST, max(DOUBLE_EPS, problem.declared.value / (abs(problem.here.f) or math.inf))
    )


class RowNoise:
    """``levels`` are standard deviations: of the rows, and last of f. They are measured at a stall.

    ``table`` holds the terms of ``error_in`` for each, as the kernels take them.
    """

    _measured_at = NOTHING  # an x

    def __init__(self, problem: Constrained) -> None:
        self.problem, is_kept = problem, problem.rows.is_kept
        self.levels, self.table = (
            np.zeros(is_kept.size + 1),
            np.zeros((ACCURACIES, is_kept.size + 1)),
        )
        self.levels[-1], self.table[ROUNDING] = problem.declared.value, ROUNDINGS * DOUBLE_EPS
        self.table[WEIGHT] = 1.0
        if problem.region:
            self.table[[ROUNDING, MARGIN], np.flatnonzero(is_kept)[:, None]] = (
                KEPT_ERROR,
                KEPT_MARGIN,
            )
        if problem.rows.is_differenced and problem.bounded:
            # Differences cannot show the terms of fixed variables. If a row has no others, assume
            # unit slopes.
            fixed = problem.here.x[np.equal(*problem.box)]
            is_constant = largest_entries(problem.here.jacobian, 1) == 0.0
            self.levels[:-1][is_constant] = DOUBLE_EPS * np.abs(fixed).sum()
        self.table[FLOOR] = DEVIATIONS * self.levels

    def of_sum(self, point: Point, y: Array, weight: float = 1.0) -> tuple[float, float]:
        """The size of the terms of weight·f + y·c, which sets its rounding; and its noise."""
        y = np.abs(y)
        level = max(abs(point.f) if weight else 0.0, y @ (abs(point.jacobian) @ np.abs(point.x)))
        return float(level), float(y @ self.levels[:-1] + weight * self.levels[-1])

    def accuracy(self, sizes: Array, f_scale: float) -> float:
        """The relative error of the functions that are differenced, if they have these sizes."""
        problem, in_f = self.problem, 0.0
        if f_scale and not problem.functions.has_gradient:
            in_f = max(self.levels.item(-1), DOUBLE_EPS * abs(problem.here.f)) / f_scale
        return min(NOISIEST, max(DOUBLE_EPS, in_f, largest_ratio(self.levels[:-1], sizes)))

    def first_accuracy(self, curvature: float) -> float:
        """The same before any size is known. ``curvature`` is what H adds to f over the widths."""
        if not self.levels.any():
            return DOUBLE_EPS
        point = self.problem.here
        terms = abs(point.jacobian) @ np.where(point.x != 0.0, np.abs(point.x), 1.0)
        sizes = np.where(terms > 0.0, terms + np.abs(point.rows), math.inf)
        return self.accuracy(sizes, max(abs(point.f), curvature))

    def steps(self, scales: Scales, level: float, y: Array, curvatures: Array) -> Steps:
        """For differences, to balance the error in the Lagrangian against its curvatures."""
        widths, forward, central = plain_steps(
            scales.widths, accuracy := self.accuracy(*scales[1:])
        )
        error = max(level * accuracy, self.levels[-1] + np.abs(y) @ self.levels[:-1])
        shares = np.maximum(np.fmin(2.0 * np.sqrt(error / curvatures) / forward, 1.0), LEAST_STEP)
        return Steps(widths, shares * forward, shares * central)

    def errors(self, sizes: Array, f_scale: float) -> Array:
        """In each row and in f, also where differences move x from 0."""
        terms = self._terms() + np.append(sizes / ROUNDINGS, f_scale)
        return self.table[ROUNDING] * terms + self.table[FLOOR]

    def measure(self, widths: Array) -> bool:
        """Along a line, once at each point. Return whether it is more than was allowed for.

        Steps are short beside the distance to a bound, where a term such as x·log x is singular.
        """
        problem, x, before = self.problem, self.problem.here.x, self._measured_at
        if x is before:
            return False
        self._measured_at, direction = x, seeded_vector(x.size) * widths
        room = np.minimum(*problem.box.room(x))
        most = CLEARANCE * room if room.any() else np.inf
        step = problem.box.fit(x, POINTS * np.clip(SPACING * direction, -most, most)) / POINTS
        step *= problem.metric.permitted(step, POINTS)
        base, values = problem.inside(x, POINTS * np.abs(step), True), []
        for j in range(POINTS):
            if (near := problem.evaluate(problem.box.clip(base + (j + 1) * step))) is None:
                return False
            values.append(np.append(near.rows, near.f))
        columns, is_news = np.array(values).T, False
        least = NEWS * np.maximum(self.levels, DOUBLE_EPS * self._terms())
        for k in np.flatnonzero(np.abs(np.diff(columns, 5)).max(axis=1) > least):
            if (found := deviation(columns[k])) > least[k]:
                self.levels[k], is_news = found, True
        is_news |= self._find_idle_rows(problem.box.fit(x, STRIDE * direction))
        self.table[FLOOR] = DEVIATIONS * self.levels
        return is_news

    def wake_violated_rows(self, is_idle: np.ndarray) -> bool:
        """Return whether any idle row has proved not to be. Its noise is then unknown again."""
        excess = self.problem.rows.excess(self.problem.here.rows)
        woken = np.flatnonzero(is_idle & (np.abs(excess) > self.levels[:-1]))
        is_idle[woken], self.levels[woken], self.table[FLOOR, woken] = False, 0.0, 0.0
        return woken.size > 0

    def _terms(self) -> Array:
        x, f, g, *_, c, jacobian = self.problem.here
        return np.append(abs(jacobian) @ np.abs(x) + np.abs(c), abs(f) + np.abs(g) @ np.abs(x))

    def _find_idle_rows(self, stride: Array) -> bool:
        """A row that holds, and that a long step changes only by its noise, has no slope.

        Return whether there are any new ones.
        """
        problem, point, noise = self.problem, self.problem.here, self.levels[:-1]
        known = np.zeros(noise.size, dtype=bool) if problem.is_idle is None else problem.is_idle
        is_idle = ~known & (np.abs(problem.rows.excess(point.rows)) < IDLE_MARGIN * noise)
        if not (is_idle.any() and (far := problem.beside(point, stride, needs_f=False))):
            return False
        is_idle &= np.abs(far.rows - point.rows) < UNCHANGED * noise
        noise[is_idle] *= IDLE_MARGIN
        problem.is_idle = known | is_idle
        return bool(is_idle.any())
