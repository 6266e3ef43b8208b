"""Bounds that guard a singularity, as 1e-20 does in x·log x.

The slope on such a bound holds over no distance that f can show, so it would pass for a kink or a
wrong gradient. The run keeps a negligible margin from that bound instead.
"""

from collections.abc import Callable

import numpy as np

from .._kernels.jit import Array
from .box import Box
from .comparisons import TOLERANCE
from .precision import ESTIMATED_SHARE, MEASURED_SHARE
from .returns import quietly

SHARP = 1e-5  # of f's scale over a width; a smooth slope changes by about MEASURED_SHARE of that


def clear_of_singularities(
    box: Box,
    x: Array,
    g: Array,
    widths: Array,
    scale: float,
    gradient_at: Callable[[Array], Array],
) -> Array | None:
    """x, moved by a margin from each bound where its slope leaps. None if there is no such bound.

    A margin is worth a negligible share of f's ``scale``. This takes at most one gradient.
    """
    below, above = box.room(x)
    inward, gaps = np.where(below <= above, 1.0, -1.0), np.minimum(below, above)
    with quietly():
        margins = MEASURED_SHARE * np.fmin(scale / np.abs(g), widths)
    is_pressed = (gaps == 0.0) & (inward * g >= 0.0)
    is_suspect = ~is_pressed & (gaps < 0.5 * margins) & (2.0 * margins < below + above)
    if not is_suspect.any():
        return None
    moved = np.where(is_suspect, x + inward * (margins - gaps), x)
    leaps = inward * (gradient_at(moved) - g)
    is_singular = is_suspect & (leaps > np.maximum(TOLERANCE * np.abs(g), SHARP * scale / widths))
    is_singular &= leaps * margins <= ESTIMATED_SHARE * scale
    return np.where(is_singular, moved, x) if is_singular.any() else None
