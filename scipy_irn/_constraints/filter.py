"""Which steps count as progress, and so when the safe rule takes over."""

import numpy as np

from .._kernels.constraints import violation
from .iterate import Iterate
from .model import Lagrangian

MARGIN = 1e-2  # of the violation, by which a point must beat an earlier one
ELASTIC_MARGIN = 0.1  # the same, after a step that could not meet the linearised constraints
SLIGHT = 1e-13  # of |f|


class Filter:
    """A filter: a point is progress unless an earlier one had no more f and no more violation."""

    def __init__(self, model: Lagrangian) -> None:
        self._model = model
        self.count = 0  # of such points

    def begin(self) -> None:
        """Start again from the run's point, with the rows' sizes as they are there."""
        self._sizes = self._model.scales.sizes
        self._entries = [(self._model.point.f, self.violation(self._model.point))]
        self._best = self._model.point.copy()
        self._best.y = self._model.y

    def violation(self, point: Iterate) -> float:
        problem, sizes = self._model.problem, self._sizes
        sizes = sizes if problem.is_idle is None else np.where(problem.is_idle, np.inf, sizes)
        return violation(point.c, problem.limits, sizes)

    @property
    def best(self) -> Iterate:
        """The latest point that was progress, with its multipliers."""
        point = self._best.copy()
        point.y = self._best.y
        return point

    def keep(self, trial: Iterate) -> None:
        self._best = trial

    def admits(self, point: Iterate, is_elastic: bool = False) -> bool:
        f, own = point.f, self.violation(point)
        if is_elastic and own > (1.0 - ELASTIC_MARGIN) * self.violation(self._best):
            return False
        gain = max(SLIGHT * abs(f), self._model.noise)
        unbeaten = [(f, own)]
        for earlier_f, earlier in self._entries:
            if f >= earlier_f - gain and own >= (1.0 - MARGIN) * earlier:
                return False
            if earlier_f < f or earlier < own:
                unbeaten.append((earlier_f, earlier))
        self._entries, self._best, self.count = unbeaten, point, self.count + 1
        return True
