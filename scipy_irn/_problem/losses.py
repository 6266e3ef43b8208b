"""scipy's robust losses. Each maps squared residuals to ρ and its first two derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.jit import Array

Loss = Callable[[Array], Any]


def soft_l1(z: Array) -> Any:
    root = np.sqrt(1.0 + z)
    return 2.0 * z / (1.0 + root), 1.0 / root, -0.5 / root / (1.0 + z)


def huber(z: Array) -> Any:
    root, is_inside = np.sqrt(np.maximum(z, 1.0)), z <= 1.0
    curvature = np.where(is_inside, 0.0, -0.5 / root**3)
    return np.where(is_inside, z, 2.0 * root - 1.0), 1.0 / root, curvature


def cauchy(z: Array) -> Any:
    slope = 1.0 / (1.0 + z)
    return np.log1p(z), slope, -slope * slope


def arctan(z: Array) -> Any:
    slope = 1.0 / (1.0 + z * z)
    return np.arctan(z), slope, -2.0 * z * slope * slope


LOSSES: dict[str, Loss | None] = {"linear": None}
LOSSES |= {loss.__name__: loss for loss in (soft_l1, huber, cauchy, arctan)}
