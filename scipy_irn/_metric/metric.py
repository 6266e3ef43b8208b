"""What the rest of the solver may ask of a metric."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import NOTHING, Array, Indices, Rows
from .._kernels.records import Record, record
from .._kernels.vectors import (
    copy,
    fill,
    invert,
    keep_least,
    largest_ratio,
    norm,
    scaled_norm,
    spread_curvature,
)
from .inverse import Inverse, Product

LEAST_SIZE = 1e-5  # of |x|, so that a small share of a size still changes x
GROWTH = 30.0  # of a step, over the recent ones that worked
FADING = 0.7  # of their length, from each step to the next
REACH = 10.0  # times a variable's size: as far as a probe goes without a reason


class Directions(NamedTuple):
    """One direction of about unit curvature for each variable; see ``_kernels.stencil``."""

    rows: Array
    pivots: Indices


class Learned(NamedTuple):
    """All that a metric knows. Results store these fields, so none may change its meaning."""

    diagonal: Array | None  # None if no curvature is known
    widths: Array | None
    proven: float
    root: Array | None = None  # of a frame
    pairs: Array | None = None  # steps and their changes of gradient, the oldest first


def axes(lengths: Array) -> Directions:
    return Directions(lengths.reshape(-1, 1), np.arange(lengths.size))


@record
class Metric(Record):
    """An approximate inverse Hessian, and a size for each variable.

    Empty bounds mean that there are none, and ``free`` holds 1 or 0 for each variable.
    """

    x0: Array
    proven: float  # the length of the recent steps that worked
    diagonal: Array  # about 1 over each variable's own curvature
    learned: bool  # whether the curvature has the units of f
    has_widths: bool
    _widths: Array
    _limits: Array  # on a step; empty if there are none
    _room: Array  # scratch

    def __init__(self, x0: Array, max_step: Array | None = None) -> None:
        self.x0, self.max_step, self.diagonal = x0, max_step, np.ones(x0.size)
        self._limits = NOTHING if max_step is None else max_step
        self._widths, self._room = np.empty(x0.size), np.empty(x0.size)

    @property
    def widths(self) -> Array | None:
        """The distances over which f changes, if they are known."""
        return self._widths if self.has_widths else None

    @widths.setter
    def widths(self, widths: Array | None) -> None:
        self.has_widths = widths is not None
        if widths is not None:
            self._widths[:] = widths

    def assume_width(self, width: float) -> None:
        fill(self._widths, width)
        self.has_widths = True

    @property
    def is_calibrated(self) -> bool:
        """Whether the curvature is good enough to set the steps of differences."""
        return self.learned and self.has_widths

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        """Start afresh from the curvature and the width that f shows along each variable."""
        self._start_from(curvatures)
        invert(self.diagonal, curvatures)
        copy(self._widths, widths)
        self.learned, self.has_widths, self.proven = True, True, 0.0

    def forget(self) -> None:
        self.diagonal[:], self.learned = 1.0, False
        self._start_from(self.diagonal)

    def _start_from(self, curvatures: Array) -> None:
        """Forget all but these."""
        raise NotImplementedError

    def recall(self, known: Learned) -> None:
        """Start from what an earlier run learned. Its arrays are left as they are."""
        self.widths, self.proven = known.widths, known.proven
        if known.diagonal is not None:
            self.diagonal[:], self.learned = known.diagonal, True

    def learned_so_far(self) -> Learned:
        return Learned(self.diagonal if self.learned else None, self.widths, self.proven)

    def reach(self, x: Array) -> Array:
        """How far each variable may move in a probe."""
        reach = np.empty(x.size)
        self.fill_reach(x, self._widths if self.has_widths else self.sizes(x), reach)
        return reach

    def fill_reach(self, x: Array, widths: Array, out: Array) -> None:
        self._fill_unlimited_reach(x, widths, out)
        keep_least(out, 0.5, self._limits)

    def fill_calibrated_reach(self, x: Array, out: Array) -> None:
        self.fill_reach(x, self._widths, out)

    def _fill_unlimited_reach(self, x: Array, widths: Array, out: Array) -> None:
        raise NotImplementedError

    def permitted(self, step: Array, scale: float = 1.0) -> float:
        """The share of scale·step, at most 1, that the caller's ``max_step`` permits."""
        if self._limits.size == 0:
            return 1.0
        return 1.0 / max(1.0, abs(scale) * largest_ratio(step, self._limits))

    def allowed(self, step: Array, x: Array) -> float:
        """The share of a step, at most 1, that is within reach and not far longer than the last."""
        excess = self.length(step) / (GROWTH * (self.proven or self.span(x)))
        if self.has_widths:
            self._fill_unlimited_reach(x, self._widths, self._room)
            excess = max(excess, largest_ratio(step, self._room))
        return 1.0 / excess if 1.0 < excess < math.inf else 1.0

    def length(self, v: Array) -> float:
        """A norm for steps that changes slowly from point to point."""
        return scaled_norm(v, self._widths) if self.has_widths else norm(v)

    def note_step(self, length: float) -> None:
        """Take note of the length of an accepted step."""
        self.proven = max(length, FADING * self.proven)

    def grain(self, x: Array) -> float:
        """The curvature along a relative change of 1 in each variable apart; 0 if unknown."""
        return spread_curvature(x, self.diagonal) if self.is_calibrated else 0.0

    def sizes(self, x: Array) -> Array:
        """For each variable, a distance over which f may change its shape."""
        sizes = np.empty(x.size)
        self.fill_sizes(x, sizes)
        return sizes

    def fill_sizes(self, x: Array, out: Array) -> None:
        raise NotImplementedError

    def span(self, x: Array) -> float:
        """The ``length`` of a step as long as the variables' sizes."""
        raise NotImplementedError

    def curvature(self, v: Array) -> float:
        """About v·Hv."""
        raise NotImplementedError

    def new_directions(self) -> Directions:
        """Room for ``fill_directions``."""
        raise NotImplementedError

    def fill_directions(
        self, x: Array, lower: Array, upper: Array, length: float, rows: Rows, pivots: Indices
    ) -> None:
        """Where to take differences, by steps of this length."""
        raise NotImplementedError

    def rescale(self, directions: Directions, curvatures: Array) -> None:
        """Take in the curvature that differences found along each of those."""
        raise NotImplementedError

    def step(self, g: Array, x: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        """The quasi-Newton step, and the decrease that it promises."""
        step = np.empty(g.size)
        return step, self.fill_step(g, x, lower, upper, step)

    def promise(self, g: Array, x: Array, lower: Array, upper: Array) -> float:
        """That decrease alone."""
        return self.fill_step(g, x, lower, upper, self._room)

    def fill_step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        raise NotImplementedError

    def step_over(
        self, first: Product, g: Array, x: Array, lower: Array, upper: Array
    ) -> Array | None:
        """The same step, with ``first`` as the inverse that BFGS starts from.

        None if that proves not to be positive definite.
        """
        raise NotImplementedError

    def decrease(self, g: Array, free: Array) -> float:
        """The decrease that this gradient promises on a face."""
        raise NotImplementedError

    def inverse(self, free: Array) -> Inverse:
        """The inverse on a face, for a Krylov solve. Its arrays are the same at every call."""
        raise NotImplementedError

    def prepare_inverse(self, free: Array) -> int:
        """Bring those arrays up to date, and return the slot of the newest pair."""
        raise NotImplementedError

    def learn(self, fresh: Array) -> None:
        """Take in pairs (p, H p)."""
        raise NotImplementedError

    def learn_move(self, move: Rows) -> None:
        """Take in an accepted step and its change of gradient."""
        raise NotImplementedError
