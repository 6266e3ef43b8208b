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
        self.keep(self._model.point, self._model.y)

    def violation(self, point: Iterate) -> float:
        problem, sizes = self._model.problem, self._sizes
        sizes = sizes if problem.is_idle is None else np.where(problem.is_idle, np.inf, sizes)
        return violation(point.c, problem.limits, sizes)

    def keep(self, point: Iterate, y: np.ndarray) -> None:
        self.best = point.copy()
        self.best.y = y

    def admits(self, point: Iterate, is_elastic: bool = False) -> bool:
        f, own = point.f, self.violation(point)
        if is_elastic and own > (1.0 - ELASTIC_MARGIN) * self.violation(self.best):
            return False
        gain = max(SLIGHT * abs(f), self._model.noise)
        if any(f >= g - gain and own >= (1.0 - MARGIN) * v for g, v in self._entries):
            return False
        self._entries = [(g, v) for g, v in self._entries if g < f or v < own]
        self._entries.append((f, own))
        self.count += 1
        self.keep(point, point.y)
        return True
