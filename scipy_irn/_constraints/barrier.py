"""Interior-point steps, for a large problem whose active set is not yet known.

They follow Wächter and Biegler's Ipopt: one factor for each step, and a filter to accept it.
"""

import math

import numpy as np

from .._curvature import kinds
from .._kernels.jit import Array
from .._kernels.vectors import dot
from .._problem.point import Point
from .._steps.rule import Iteration
from .._steps.search import LEAST_SHRINK
from .interior import Direction, InteriorPoint
from .model import Arrival, Lagrangian
from .sqp import Sqp, step_to

PUSH = 1e-2  # of each width or size: the least distance from a limit, at the start
# Shares of f's scale, for the duality gap: the barrier's weight times the number of limits.
FIRST_GAP, LAST_GAP = 0.1, 1e-8
VANISHING = 1e-3  # of the larger of those two: the least that the other counts as
NEEDS_CENTRAL = 1e4  # times the last gap; from here, forward differences are too rough
SLOWEST, FASTEST, ACCELERATION = 0.2, 0.02, 0.25  # it falls by its own share to that power
MOST_REDUCTIONS = 4  # on one factor
WILD_SHIFT = 1e2  # in the scales; so large a shift feeds the multipliers that called for it
IDLE, MOST_IDLE = 1e-3, 3  # steps in a row that are cut below this share have jammed
SPREAD = 1e10  # the most that a dual may differ from its value on the central path
MOST_TRIALS = 16
MOST_VIOLATION = 1e4  # times the first
MARGIN = 1e-5  # of the violation, by which a point must beat another


def _negligible(f: float, total_change: float) -> float:
    """A duality gap. Either of f and its total change may be about 0."""
    return LAST_GAP * max(min(abs(f), total_change), VANISHING * max(abs(f), total_change))


class Barrier:
    """The fast rule. While the QP solver defers, it takes interior-point steps; else those of SQP.

    The QP solver defers at most once. It resumes when the duality gap is negligible, so that the
    run lands on its active limits; or when these steps fail, as its own can be elastic.
    """

    def __init__(self, model: Lagrangian) -> None:
        self._model, self._sqp = model, Sqp(model)
        self._path: CentralPath | None = None

    def advance(self, point: Point, offered: Iteration | None) -> Iteration:
        model = self._model
        if offered or not model.solver.defers:
            return self._sqp.advance(point, offered)
        if self._path is None:
            path = self._path = CentralPath(model)
            trial = path.enter(point)
            trial = path.follow() if trial is point else trial
        else:
            trial = (path := self._path).follow()
        if trial is not None:
            return step_to(point, trial, kinds.INTERIOR)
        model.solver.resume(path.stiffness, _negligible(point.f, model.total_change))
        model.sides = path.sides
        model.plan()
        return self._sqp.advance(model.problem.here, None)


class CentralPath:
    """Holds the barrier's weight, the rows' slacks and the limits' duals, in the caller's units.

    ``sides`` is its guess at the working set. ``stiffness`` is the barrier's last curvature.
    """

    stiffness: Array | None = None

    def __init__(self, model: Lagrangian) -> None:
        self._model, self._problem, self.sides = model, model.problem, model.sides
        low, high = self._problem.limits
        self._moves, self._has_stepped, self._idle = low < high, False, 0
        self._exists = np.isfinite([low, high]) & self._moves
        self._count = max(1, int(np.count_nonzero(self._exists)))

    def enter(self, point: Point) -> Point | None:
        """The point, moved off its bounds. None if the functions are not finite there."""
        model, (low, high), m = self._model, self._problem.limits, point.rows.size
        widths, sizes, f_scale = model.scales
        margins = PUSH * np.minimum(np.append(sizes, widths), high - low)
        x = np.clip(point.x, (low + margins)[m:], (high - margins)[m:])
        if (most := self._problem.metric.max_step) is not None:
            x = np.clip(x, point.x - most, point.x + most)
        trial: Point | None = point
        if (x != point.x).any():
            trial = self._problem.evaluate(x)
            trial, model.arrival = trial and self._problem.with_slopes(trial), Arrival.ENTRY
        if trial is None:
            return None
        self._slacks = np.clip(trial.rows, (low + margins)[:m], (high - margins)[:m])
        self._scale = max(f_scale, dot(np.abs(trial.g), widths))
        self._mu = FIRST_GAP * self._scale / self._count
        self._duals = self._exists * self._mu / self._gaps(x, self._slacks)
        self._start_filter(trial)
        self._first_violation = max(1.0, self._violation(trial, self._slacks))
        return trial

    def follow(self) -> Point | None:
        """The next point. None at the end of the path, or if no step is found."""
        model, negligible = self._model, _negligible(self._problem.here.f, self._model.total_change)
        if self._count * self._mu <= NEEDS_CENTRAL * negligible:
            model.refine_differences()
        point, (widths, sizes, f_scale) = self._problem.here, model.scales
        units, values = np.append(sizes, widths), np.append(self._slacks - point.rows, 0.0 * widths)
        state = values / units, self._duals * units / f_scale, model.y * sizes / f_scale
        if (here := model.solver.interior_point(*state)) is None or here.shift > WILD_SHIFT:
            return None
        for _ in range(MOST_REDUCTIONS):
            found = here.direction(self._mu / f_scale)
            error = f_scale * here.error(found)
            if not self._has_stepped and self._scale < error < math.inf:
                return self._rescaled(error)  # f must move that much to meet the rows
            gap = self._count * self._mu
            if max(error, gap) <= negligible or (error <= gap and not self._exists.any()):
                self.sides, self.stiffness = here.sides(), here.stiffness * f_scale / units**2
                return None
            if error > gap or gap <= negligible:
                break
            self._mu *= min(SLOWEST, max(FASTEST, (gap / self._scale) ** ACCELERATION))
            self._start_filter(point)
        else:
            found = here.direction(self._mu / f_scale)
        self._has_stepped = True
        return self._search(point, here, found, units)

    def _rescaled(self, scale: float) -> Point | None:
        factor, self._scale, self._has_stepped = scale / self._scale, scale, True
        self._mu, self._duals = factor * self._mu, factor * self._duals
        return self.follow()

    def _start_filter(self, point: Point) -> None:
        """An inequality far from its limit may have next to no slope, so that gap is its size."""
        rows, self._filter = self._problem.rows, list[tuple[float, float]]()
        gaps = np.minimum(np.abs(point.rows - rows.low), np.abs(point.rows - rows.high))
        self._sizes = np.maximum(self._model.scales.sizes, np.where(rows.is_equality, 0.0, gaps))

    def _gaps(self, x: Array, slacks: Array) -> Array:
        values, (low, high) = np.append(slacks, x), self._problem.limits
        return np.where(self._exists, [values - low, high - values], 1.0)

    def _violation(self, point: Point, slacks: Array) -> float:
        return float(np.abs((point.rows - slacks) / self._sizes).sum())

    def _measures(self, point: Point, slacks: Array) -> tuple[float, float]:
        """The violation, and f with the barrier."""
        barrier = self._mu * np.log(self._gaps(point.x, slacks)).sum()
        return self._violation(point, slacks), point.f - barrier

    def _search(
        self, point: Point, here: InteriorPoint, found: Direction, units: Array
    ) -> Point | None:
        """Backtrack until the violation or the barrier function falls, and the filter agrees."""
        model, problem, m = self._model, self._problem, point.rows.size
        start, before = np.append(self._slacks, point.x), self._measures(point, self._slacks)
        step = found.values * units * self._moves
        share = min(here.longest(found)[0], problem.metric.permitted(step[m:]))
        for _ in range(MOST_TRIALS):
            slacks, x = np.split(start + share * step, [m])
            trial = problem.evaluate(problem.box.clip(x))
            if trial and self._accepts(before, self._measures(trial, slacks)):
                if taken := problem.with_slopes(trial):
                    break
            share *= LEAST_SHRINK
        else:
            return None
        here.move(found, share, here.longest(found)[1])
        central, f_scale = self._mu / self._gaps(taken.x, slacks), model.scales.f_scale
        duals = np.clip(here.duals * f_scale / units, central / SPREAD, central * SPREAD)
        self._slacks, self._duals = slacks, duals * self._exists
        self._idle = self._idle + 1 if share < IDLE else 0
        if self._idle >= MOST_IDLE:
            return None
        model.multipliers = here.y * f_scale / units[:m]
        return taken

    def _accepts(self, before: tuple[float, float], reached: tuple[float, float]) -> bool:
        (violation, value), f_error = before, self._problem.here.error
        worth = violation * self._scale / self._count
        is_new = all(reached[0] < v or reached[1] < f + f_error for v, f in self._filter)
        if not (is_new and reached[0] <= MOST_VIOLATION * self._first_violation):
            return False
        entry = (1.0 - MARGIN) * violation, value - MARGIN * worth
        if is_better := reached[0] <= entry[0] or reached[1] <= entry[1] + f_error:
            self._filter.append(entry)
        return is_better and math.isfinite(reached[1])
