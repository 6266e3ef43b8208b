"""How exactly f and the constraints are known, and so when a point counts as feasible."""

from typing import NamedTuple

import numpy as np

from .._kernels import constraints as kernels
from .._kernels.constraints import ACCURACIES, IS_KEPT, NOISE
from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._kernels.vectors import largest_ratio
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import largest_entries
from .._problem.noise import deviation, seeded_vector
from .._problem.noise_estimator import POINTS
from .iterate import Iterate
from .problem import Constrained
from .scales import Scales

SPACING = 1e-6  # of the widths, between the points that measure noise
CLEARANCE = 1e-3  # of the distance to a bound, likewise
STRIDE, UNCHANGED = 0.1, 30.0  # of the widths, and times a row's noise, to find it idle
IDLE_MARGIN = 1e3  # on such a row's noise, which grows with terms that no slope shows
NEWS = 10.0  # times what was allowed for
NOISIEST = 1e-4  # relative accuracy, for choosing steps


class Optimality(NamedTuple):
    """How near a point is to meeting the optimality conditions, with given multipliers."""

    g_max: float  # of the Lagrangian
    steepest: float  # max|g| of f
    x_max: float
    level: float  # the size of the Lagrangian's terms, which sets its rounding
    row_noise: float  # the part of its noise that comes from the constraints
    violation: float  # the largest
    worth: float  # of all the violations, by their multipliers
    distance: float  # scaled: from the limits that are violated, or in the working set
    is_feasible: bool
    is_nearly_feasible: bool  # which is enough at a stall


class ConstrainedPrecision:
    """Says how large a violation, or a change in the Lagrangian, counts as none.

    Noise is a standard deviation: declared for f, or measured at a stall. ``rows`` is the table
    that kernels take as ``accuracy``.
    """

    def __init__(self, problem: Constrained, noise: float) -> None:
        self._problem, self.noise = problem, noise
        self.rows = np.zeros((ACCURACIES, problem.rows.first.size))
        self.rows[IS_KEPT] = problem.rows.is_kept

    def optimality(self, point: Iterate, y: Array, sides: Array, scales: Scales) -> Optimality:
        found = kernels.optimality(
            point.x, point.f, point.g, point.c, point.entries,
            y, sides, self._problem.limits, scales.widths, scales.sizes, self.rows,
        )  # fmt: skip
        return Optimality(*found)

    def errors(self, point: Iterate, y: Array) -> tuple[float, float]:
        """The size of the Lagrangian's terms, and its error beyond the rounding of doubles."""
        level, row_noise = kernels.level(point.f, point.x, y, point.entries, self.rows)
        return level, self.noise_in_f(point) + row_noise

    def noise_in_f(self, point: Iterate) -> float:
        functions = self._problem.functions
        if functions.eps > DOUBLE_EPS and functions.nfev > POINTS:
            return max(self.noise, 0.5 * functions.eps * abs(point.f))
        return self.noise

    def f_error(self, point: Iterate, y: Array) -> float:
        return f_error(*self.errors(point, y))

    def accuracy(
        self, point: Iterate, scales: Scales | None = None, curvature: float = 0.0
    ) -> float:
        """The relative error of the functions that are differenced.

        ``curvature`` is what H adds to f over the widths. At a minimum it alone sets f's scale.
        """
        if scales is None:
            in_f, in_rows = self.noise / (max(abs(point.f), curvature) or np.inf), 0.0
            if self.rows[NOISE].any():
                terms = abs(point.jacobian) @ np.where(point.x != 0.0, np.abs(point.x), 1.0)
                in_rows = largest_ratio(self.rows[NOISE] * (terms > 0.0), terms + np.abs(point.c))
        else:
            in_f, in_rows = 0.0, largest_ratio(self.rows[NOISE], scales.sizes)
            if not self._problem.functions.has_gradient:
                noise = self.noise_in_f(point) / scales.f_scale
                in_f = max(noise, DOUBLE_EPS * abs(point.f) / scales.f_scale)
        return min(NOISIEST, max(DOUBLE_EPS, in_f, in_rows))

    def allowance(self, point: Iterate, scales: Scales, stalled: bool) -> Array:
        """The violation of each row that counts as none."""
        return self._allowances(point, scales)[int(stalled)]

    def row_errors(self, point: Iterate, scales: Scales) -> Array:
        """The change in each row that its values cannot vouch for."""
        return self._allowances(point, scales)[2]

    def nearby_errors(self, point: Iterate, scales: Scales) -> Array:
        """In f and in each row, also where differences move x from 0."""
        terms = abs(point.f) + np.abs(point.g) @ np.abs(point.x) + scales.f_scale
        in_rows = self.row_errors(point, scales) + DOUBLE_EPS * scales.sizes
        return np.append(f_error(terms, self.noise_in_f(point)), in_rows)

    def _allowances(self, point: Iterate, scales: Scales) -> Array:
        parts = point.x, point.c, point.entries, scales.widths, scales.sizes, self.rows
        return kernels.allowances(*parts)

    def is_feasible(self, point: Iterate, scales: Scales, stalled: bool = False) -> bool:
        excess = np.abs(self._problem.rows.excess(point.c))
        return bool((excess <= self.allowance(point, scales, stalled)).all())

    def measure(self, point: Iterate, widths: Array) -> bool:
        """Measure the noise in f and in each row, along a line; return whether it is news.

        Steps are short beside the distance to a bound, where a term such as x·log x is singular.
        """
        problem, x = self._problem, point.x
        direction = seeded_vector(x.size) * np.minimum(widths, problem.max_step)
        room = np.minimum(*problem.box.room(x))
        most = CLEARANCE * room if room.any() else np.inf
        step = problem.box.fit(x, POINTS * np.clip(SPACING * direction, -most, most)) / POINTS
        base = problem.kept.inside(x, POINTS * np.abs(step), True)
        values = []
        for j in range(POINTS):
            if (near := problem.evaluate(problem.box.clip(base + (j + 1) * step))) is None:
                return False
            values.append(np.append(near.f, near.c))
        columns = np.array(values).T
        terms = np.append(
            abs(point.f) + np.abs(point.g) @ np.abs(x),
            abs(point.jacobian) @ np.abs(x) + np.abs(point.c),
        )
        known = np.append(self.noise, self.rows[NOISE])
        least, found = NEWS * np.maximum(known, DOUBLE_EPS * terms), np.zeros(known.size)
        for k in np.flatnonzero(np.abs(np.diff(columns, 5)).max(axis=1) > least):
            found[k] = deviation(columns[k])
        is_news = found > least
        known = np.where(is_news, found, known)
        self.noise, self.rows[NOISE] = float(known[0]), known[1:]
        has_idle = self._find_idle_rows(point, problem.box.fit(x, STRIDE * direction))
        return has_idle or bool(is_news.any())

    def allow_for_fixed_variables(self, point: Iterate) -> None:
        """Differences cannot show their terms in a row. If it has no others, assume unit slopes."""
        problem = self._problem
        if problem.rows.is_differenced and (is_fixed := problem.lower == problem.upper).any():
            is_constant = largest_entries(point.jacobian, 1) == 0.0
            self.rows[NOISE, is_constant] = DOUBLE_EPS * np.abs(point.x[is_fixed]).sum()

    def wake_violated_rows(self, point: Iterate) -> bool:
        """Return whether any idle row has proved not to be. Its noise is then unknown again."""
        is_idle = self._problem.is_idle
        assert is_idle is not None
        is_woken = is_idle & (np.abs(self._problem.rows.excess(point.c)) > self.rows[NOISE])
        is_idle[is_woken], self.rows[NOISE, is_woken] = False, 0.0
        return bool(is_woken.any())

    def _find_idle_rows(self, point: Iterate, stride: Array) -> bool:
        """A row that holds, and that a long step changes only by its noise, has no slope.

        Return whether there are any new ones.
        """
        problem, noise = self._problem, self.rows[NOISE]
        known = np.zeros(noise.size, dtype=bool) if problem.is_idle is None else problem.is_idle
        is_idle = ~known & (np.abs(problem.rows.excess(point.c)) < IDLE_MARGIN * noise)
        stride = stride / max(1.0, largest_ratio(stride, problem.max_step))
        if not (
            is_idle.any()
            and (far := problem.evaluate(problem.box.clip(point.x + stride), needs_f=False))
        ):
            return False
        is_idle &= np.abs(far.c - point.c) < UNCHANGED * noise
        noise[is_idle] *= IDLE_MARGIN
        problem.is_idle = known | is_idle
        return bool(is_idle.any())


def f_error(level: float, noise: float) -> float:
    """The change in the Lagrangian that its values cannot vouch for."""
    return ROUNDINGS * DOUBLE_EPS * level + DEVIATIONS * noise
