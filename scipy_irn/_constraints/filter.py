"""Which points count as progress, and so when the safe rule takes over."""

from .._curvature import kinds
from .._kernels.constraints import WEIGHT
from .._kernels.vectors import norm
from .._problem.point import Point
from .model import Lagrangian

MARGIN = 1e-2  # of the violation, by which a point must beat an earlier one
ELASTIC_MARGIN = 0.1  # the same, after a step that could not meet the linearised constraints
SLIGHT = 1e-13  # of |f|


class Filter:
    """A point is progress unless an earlier one had no more f and no more violation."""

    count = 0  # of such points

    def __init__(self, model: Lagrangian) -> None:
        self._model = model
        self.begin()

    def begin(self) -> None:
        """Start again from the run's point, and weigh the rows by their sizes there."""
        model, point, is_idle = self._model, self._model.problem.here, self._model.problem.is_idle
        self._weights = model.noise.table[WEIGHT, :-1]
        self._weights[:] = (1.0 if is_idle is None else ~is_idle) / model.scales.sizes
        self._entries = [(point.f, own := self.violation(point))]
        self.best = point, model.y, own  # the latest that was progress

    def violation(self, point: Point) -> float:
        return norm(self._model.problem.rows.excess(point.rows) * self._weights)

    def note(self, kind: int) -> bool:
        """Take in the run's point, and return whether the step to it made progress."""
        model = self._model
        point, violation = model.problem.here, model.optimality.infeasibility
        is_progress = kind != kinds.ELASTIC or violation <= (1.0 - ELASTIC_MARGIN) * self.best[2]
        worst = point.f + max(SLIGHT * abs(point.f), point.error)
        for earlier_f, earlier in self._entries:
            is_progress &= worst < earlier_f or violation < (1.0 - MARGIN) * earlier
        if is_progress:
            self._entries.append((point.f, violation))
            self.count += 1
        if is_progress or kind in (kinds.SUBPROBLEM, kinds.RESTORATION):
            self.best = point, model.y, violation
        return is_progress or kind in (kinds.SUBPROBLEM, kinds.RESTORATION, kinds.INTERIOR)
