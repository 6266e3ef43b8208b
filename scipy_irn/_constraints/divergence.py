"""Whether f falls without limit over the feasible points."""

import math
from typing import cast

import numpy as np

from .._kernels.constraints import violation
from .._kernels.vectors import largest, largest_ratio
from .._problem.point import Point
from .._stopping.messages import unbounded
from .._stopping.stopping import FAR, FAR_AT_A_STALL
from .model import Lagrangian

FEASIBLE_ENOUGH = 1e-6  # of the sizes
# Rounding and differences can stop a run long before FAR. So from this multiple of the first
# scales, a run that has slowed down for so many iterations is tested along its way so far.
DISTANT, PAUSE = 1e5, 8
SIDEWAYS = 1e-3  # of that way: a slower approach to a limit may be the start's own offset
KEEPS_FALLING = 0.9  # of f's decrease, when that way is doubled


class Divergence:
    """Halts a run whose f appears to have no lower bound."""

    has_run_off = False  # if the run goes on from there, x is not feasible

    def __init__(self, model: Lagrangian) -> None:
        self._model, self._start, (widths, _, f_scale) = model, model.point.copy(), model.scales
        x, f = self._start.x, self._start.f
        self._far = FAR * max(1.0, largest(x), largest(widths))
        self._floor = -FAR * max(1.0, abs(f), f_scale)
        self._widths, self._low = widths, f - math.sqrt(DISTANT) * max(abs(f), f_scale)
        self._doubled_to, self._wait = 0.0, PAUSE  # f's decrease, and the iterations before a test

    def watch(self, is_stalled: bool) -> None:
        model, point = self._model, self._model.point
        self.has_run_off = point.f < self._floor or point.x_max > self._far
        if not (point.f < self._low or point.x_max > self._far):
            return
        decrease = self._start.f - point.f
        self._wait -= 1
        if decrease > 2.0 * self._doubled_to:
            self._doubled_to, self._wait = decrease, PAUSE
        if violation(point.c, model.problem.limits, model.scales.sizes) <= FEASIBLE_ENOUGH:
            has_slowed = is_stalled or self._wait % PAUSE == 1
            least = DISTANT if has_slowed else FAR_AT_A_STALL
            if self.has_run_off or self._goes_on(decrease, least):
                raise unbounded(cast(Point, point))

    def _goes_on(self, decrease: float, least: float) -> bool:
        """Whether f falls as much again twice as far from the start, with no limit any nearer."""
        problem, point, sizes = self._model.problem, self._model.point, self._model.scales.sizes
        way = point.x - self._start.x
        if (length := largest_ratio(way, self._widths)) < least:
            return False
        if largest_ratio(way, problem.max_step) > 1.0:
            return False
        if (far := problem.evaluate(problem.box.clip(point.x + way))) is None:
            return False
        moves = np.append((far.c - point.c) / sizes, way / self._widths / length)
        is_limited = np.isfinite(np.where(moves > 0.0, problem.limits[1], problem.limits[0]))
        is_in_the_way = is_limited & (np.abs(moves) > SIDEWAYS)
        return point.f - far.f >= KEEPS_FALLING * decrease and not is_in_the_way.any()
