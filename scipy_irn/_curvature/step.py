"""What a rule asks of the model, and what it gets back."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._kernels.jit import Array


class Request(NamedTuple):
    """Solve (H + λM) s = -g with ‖s‖ = radius + slope·λ, or less at the least shift."""

    slope: float
    radius: float
    least_shift: float


NEWTON = Request(0.0, math.inf, 0.0)


def cubic(sigma: float) -> Request:
    """Minimise q(s) + (σ/3)‖s‖³, so that λ = σ‖s‖."""
    return Request(1.0 / sigma, 0.0, 0.0)


def within(radius: float) -> Request:
    return Request(0.0, radius, 0.0)


def shifted(shift: float) -> Request:
    return Request(0.0, math.inf, shift)


class Accuracy(NamedTuple):
    """When a solve ends, in terms of its residual r = g + (H + λM) s.

    The first three fields make one test, of which both halves must hold:
    ‖r‖ ≤ max(forcing·‖g‖, λ‖s‖) and ‖r‖ ≤ shift_share·λ‖s‖ + step_share·‖s‖².
    Each of the others is enough alone.
    """

    forcing: float = math.inf
    shift_share: float = 0.0
    step_share: float = math.inf
    enough: float = 0.0  # ‖r‖∞ is below this
    progress: float = 0.0  # Nash's test: the last vector gave under this share of the mean gain
    ceiling: float = math.inf  # the model's decrease is above this
    limit: float = math.inf  # the space has this many vectors


@dataclass(slots=True)
class Step:
    """A step, and what the model says of it."""

    s: Array
    shift: float  # λ
    length: float  # ‖s‖, in the preconditioner's norm
    descent: float  # -g·s
    decrease: float  # of the quadratic model
    kind: int

    @property
    def curvature(self) -> float:
        """s·Hs."""
        return 2.0 * (self.descent - self.decrease)

    @property
    def sigma(self) -> float:
        """λ/‖s‖, the ratio that Algorithm 1's window bounds."""
        return self.shift / self.length
