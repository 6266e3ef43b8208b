"""A size for each variable, each row and f, so that no step depends on anyone's units."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest, largest_ratio
from .matrices import largest_entries, scaled
from .rows import Rows
from .site import Site

FLATTEST = 1e-3  # of a row's violation: its size, if its gradient is smaller than that
MOST_BEND = 10.0  # times f's steepest slope, for its height
SHARPEST = 1e-2  # of the widths: the least radius of curvature, before they are measured again
CLEAR_TURN = 1e-2  # of a row's gradient; less may be the error of differences
# At the tip of a cone, the widths would shrink for ever.
MOST_REMEASURINGS, NARROWEST = 3, 1e-6


class Scales(NamedTuple):
    """The units in which a step is planned.

    A step of ``widths`` changes each row by about its size, and f by about ``height``.
    """

    widths: Array
    sizes: Array
    height: float


class Ruler:
    """Keeps the scales up to date along a run.

    A width is the one last measured, or the distance moved since then if that is longer.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self._remeasurings = rows, 0

    def set(self, site: Site, widths: Array) -> None:
        self._origin, self._widths, self._steepest = site.x, widths, 0.0
        if not self._remeasurings:
            self.narrowest = NARROWEST * widths

    def widths_at(self, site: Site) -> Array:
        return np.maximum(self._widths, np.abs(site.x - self._origin))

    def scales_at(self, site: Site, curvatures: Array | float) -> Scales:
        """A learned curvature follows the multipliers, which follow the height, so it is capped."""
        widths, excess = self.widths_at(site), np.abs(self._rows.excess(site.c))
        slope = largest(site.g * widths)
        self._steepest = max(self._steepest, slope)
        bend = min(largest(curvatures * widths * widths), MOST_BEND * self._steepest or math.inf)
        height = max(slope, bend)
        sizes = largest_entries(scaled(site.jacobian, np.ones(excess.size), widths), 1)
        sizes = np.maximum(sizes, FLATTEST * excess)
        if not sizes.all():
            sizes = np.where(sizes > 0.0, sizes, np.where(site.c != 0.0, np.abs(site.c), 1.0))
        return Scales(widths, sizes, height if 0.0 < height < math.inf else abs(site.f) or 1.0)

    def is_too_wide(self, start: Site, end: Site, scales: Scales, is_working: np.ndarray) -> bool:
        """Whether a working row turned so fast in this step that the widths must be measured."""
        length = largest_ratio(end.x - start.x, scales.widths)
        if length >= SHARPEST or self._remeasurings == MOST_REMEASURINGS:
            return False
        turns = scaled(end.jacobian - start.jacobian, is_working / scales.sizes, scales.widths)
        is_sharp = largest(largest_entries(turns, 1)) > max(CLEAR_TURN, length / SHARPEST)
        self._remeasurings += is_sharp
        return is_sharp
