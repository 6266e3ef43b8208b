"""A size for each variable, each row and f, so that no step depends on anyone's units."""

from typing import NamedTuple

import numpy as np

from .._kernels import constraints as kernels
from .._kernels.constraints import Jacobian
from .._kernels.jit import Array
from .iterate import Iterate

# At the tip of a cone, the widths would shrink for ever.
MOST_REMEASURINGS, NARROWEST = 3, 1e-6


class Scales(NamedTuple):
    """The units in which a step is computed.

    A step of ``widths`` changes each row by about its size, and f by about ``f_scale``.
    """

    widths: Array
    sizes: Array
    f_scale: float


class ScaleTracker:
    """Keeps the scales up to date along a run.

    A width is the one last measured, or the distance moved since then if that is longer.
    """

    def __init__(self, limits: Array, accuracy: Array) -> None:
        self._limits, self._accuracy, self._remeasurings = limits, accuracy, 0

    def set(self, point: Iterate, widths: Array) -> None:
        self._measured, self._steepest = np.array([point.x, widths]), 0.0
        if not self._remeasurings:
            self.narrowest = NARROWEST * widths

    def widths_at(self, point: Iterate) -> Array:
        return kernels.widths_at(point.x, self._measured)

    def scales_at(self, point: Iterate, curvatures: Array) -> Scales:
        widths, sizes, f_scale, self._steepest = kernels.scales(
            point.x, point.f, point.g, point.c, point.entries,
            self._limits, self._measured, curvatures, self._steepest, self._accuracy,
        )  # fmt: skip
        return Scales(widths, sizes, f_scale)

    def is_too_wide(self, step: Array, turn: Jacobian, sides: Array, scales: Scales) -> bool:
        """Whether the widths must be measured again, after this change in the Jacobian."""
        if self._remeasurings == MOST_REMEASURINGS:
            return False
        is_sharp = kernels.turns_sharply(step, turn, sides, scales.widths, scales.sizes)
        self._remeasurings += is_sharp
        return is_sharp
