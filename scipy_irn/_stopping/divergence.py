"""Whether f falls without limit over the feasible points."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio, norm
from .._problem.constrained import Constrained
from .._problem.slopes import Scales
from .messages import unbounded
from .stopping import FAR, FAR_AT_A_STALL

FEASIBLE_ENOUGH = 1e-6  # of the sizes
# Rounding and differences can stop a run long before FAR. So from this multiple of the first
# scales, a run that has slowed down for so many iterations is tested along its way so far.
DISTANT, PAUSE = 1e5, 8
SIDEWAYS = 1e-3  # of that way: a slower approach to a limit may be the start's own offset
KEEPS_FALLING = 0.9  # of f's decrease, when that way is doubled


class Divergence:
    """Halts a run whose f appears to have no lower bound.

    There is nothing to watch until f is below ``low``, or x is beyond ``far``.
    """

    _doubled_to, _wait = 0.0, PAUSE  # f's decrease, and the iterations before a test

    def __init__(self, problem: Constrained, scales: Scales) -> None:
        widths, _, f_scale = scales
        self._problem, self._widths, start = problem, widths, problem.here
        self._start, self._floor = start, -FAR * max(1.0, abs(start.f), f_scale)
        self.far = FAR * max(1.0, start.x_max, widths.max())
        self.low = start.f - math.sqrt(DISTANT) * max(abs(start.f), f_scale)

    def has_run_off(self, scales: Scales, is_stalled: bool) -> bool:
        """If so, and the run is not halted, x is not feasible."""
        point, sizes = self._problem.here, scales.sizes
        decrease, self._wait = self._start.f - point.f, self._wait - 1
        has_run_off = point.f < self._floor or point.x_max > self.far
        if decrease > 2.0 * self._doubled_to:
            self._doubled_to, self._wait = decrease, PAUSE
        if norm(self._problem.rows.excess(point.rows) / sizes) <= FEASIBLE_ENOUGH:
            has_slowed = is_stalled or self._wait % PAUSE == 1
            if has_run_off or self._goes_on(
                sizes, decrease, DISTANT if has_slowed else FAR_AT_A_STALL
            ):
                raise unbounded(point)
        return has_run_off

    @property
    def is_lost(self) -> bool:
        """Whether x has fallen so far that only its rounding can make f seem to level off."""
        point = self._problem.here
        is_far = largest_ratio(point.x - self._start.x, self._widths) > FAR_AT_A_STALL
        return is_far and point.f < self.low

    def _goes_on(self, sizes: Array, decrease: float, least: float) -> bool:
        """Whether f falls as much again twice as far from the start, with no limit any nearer."""
        problem, point = self._problem, self._problem.here
        way = point.x - self._start.x
        if (length := largest_ratio(way, self._widths)) < least or not (
            far := problem.beside(point, way)
        ):
            return False
        moves = np.append((far.rows - point.rows) / sizes, way / self._widths / length)
        is_limited = np.isfinite(np.where(moves > 0.0, problem.limits[1], problem.limits[0]))
        is_in_the_way = is_limited & (np.abs(moves) > SIDEWAYS)
        return point.f - far.f >= KEEPS_FALLING * decrease and not is_in_the_way.any()
