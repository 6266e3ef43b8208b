"""Which points count as progress, and which feasible one was the lowest."""

import numpy as np

from .._curvature import kinds
from .._kernels.constraints import WEIGHT
from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.point import Point
from .._problem.precision import ESTIMATED_SHARE
from .._stopping.conditions import Grounds, Value
from .model import Lagrangian

MARGIN = 1e-2  # of the violation, by which a point must beat an earlier one
ELASTIC_MARGIN = 0.1  # the same, after a step that could not meet the linearised constraints
SLIGHT = 1e-13  # of |f|
SAFE = kinds.SUBPROBLEM, kinds.RESTORATION  # steps that make progress by a measure of their own


class Filter:
    """A point is progress unless an earlier one had no more f and no more violation."""

    count = unproductive = 0  # points that were progress; and steps in a row to others
    # The first feasible point whose f no later one has clearly beaten, and what it may violate.
    _lowest: tuple[Value, Array] | None = None

    def __init__(self, model: Lagrangian) -> None:
        """It weighs the rows by their sizes at the start."""
        self._model, point = model, model.problem.here
        self._weights = model.noise.table[WEIGHT, :-1]
        self._weights /= model.scales.sizes
        self._entries = [(point.f, self.violation(point))]
        self.best = point, model.y, self._entries[0][1]  # the latest that was progress

    def violation(self, point: Point) -> float:
        return float(np.linalg.norm(self._model.problem.rows.excess(point.rows) * self._weights))

    def note(self, kind: int | None) -> None:
        """Take in the run's point, and the kind of any step that led to it."""
        model, point, found = self._model, self._model.problem.here, self._model.optimality
        negligible = ESTIMATED_SHARE * max(abs(point.f), model.total_change)
        self._value = Value(point.f, point.error + found.worth + negligible)
        lowest, violation = self._lowest and self._lowest[0], found.infeasibility
        if found.is_nearly_feasible and (not lowest or point.f < lowest.f - lowest.error):
            self._lowest = self._value, found.errors[2]
        if kind is None:
            return
        is_progress = kind != kinds.ELASTIC or violation <= (1.0 - ELASTIC_MARGIN) * self.best[2]
        worst = point.f + max(SLIGHT * abs(point.f), point.error)
        for f, earlier in self._entries:
            is_progress &= worst < f or violation < (1.0 - MARGIN) * earlier
        if is_progress:
            self._entries.append((point.f, violation))
            self.count += 1
        is_productive = is_progress or kind in SAFE or kind == kinds.INTERIOR
        self.unproductive = 0 if is_productive else self.unproductive + 1
        self.best = (point, model.y, violation) if is_progress or kind in SAFE else self.best

    def grounds(self, excused: float) -> Grounds:
        """What a success here rests on, if so much of f and of a violation is let pass."""
        problem, here, drift = self._model.problem, self._value, 0.0
        if self._lowest is None:
            return Grounds(here, [], False)
        lowest, allowed = self._lowest[0], np.maximum(self._lowest[1], excused)
        if here.f >= lowest.f - lowest.error and (allowed < self._model.optimality.violation).any():
            drift = largest_ratio(problem.rows.excess(problem.here.rows), allowed)
        earlier = Value(lowest.f, lowest.error + here.error + excused)
        return Grounds(here, [earlier], False, violation=drift)
