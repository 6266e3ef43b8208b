"""What the rest of the solver may ask of a metric. Nothing else knows the size of a variable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._kernels.jit import NOTHING, Array, Indices
from .._kernels.vectors import largest, largest_ratio, norm, scaled_norm, widened
from .box import Box
from .point import Point
from .returns import quietly

Product: TypeAlias = Callable[[Array], Array]

LEAST_SIZE = 1e-5  # of |x|, so that a small share of a size still changes x
GROWTH = 30.0  # of a step, over the recent ones that worked
REACH = 10.0  # times a variable's size: as far as a probe goes without a reason
NO_EXTENT = 1e-100  # an x this small says nothing of the variables' sizes


def are_alike(one: Array, other: Array, factor: float) -> bool:
    with quietly():
        return bool(np.all(np.maximum(one / other, other / one) <= factor))


class Learned(NamedTuple):
    """All that a metric knows. Results store these fields, so none may change its meaning."""

    diagonal: Array | None  # None if no curvature is known
    widths: Array | None
    proven: float
    root: Array | None = None  # of a frame
    pairs: Array | None = None  # steps and their changes of gradient, the oldest first


class Metric(ABC):
    """An approximate inverse Hessian, and a size for each variable.

    ``free`` holds 1 for each variable that may move, else 0.
    """

    is_dense: bool
    learned = False  # whether the curvature has the units of f
    widths: Array | None = None  # the distances over which f changes, if they are known
    least_size = 0.0  # of any variable, as far as that is known without a pass over them
    proven = 0.0  # the length of the recent steps that worked
    is_inherited = False  # from an earlier run, and not yet checked against f
    diagonal: Array  # about 1 over each variable's own curvature
    # The ``step`` from the run's point, its decrease and its ``allowed`` share, if they are known.
    ahead: tuple[Array, float, float] | None = None

    def __init__(self, x0: Array, max_step: Array | None) -> None:
        self.x0, self.max_step = x0, max_step
        self.forget()

    @property
    def is_calibrated(self) -> bool:
        """Whether the curvature is good enough to set the steps of differences."""
        return self.learned and self.widths is not None

    def sizes(self, x: Array) -> Array:
        """For each variable, a distance over which f may change its shape. |x| is a first guess."""
        if self.widths is not None:
            return widened(self.widths, x, self.x0 if self.is_dense else NOTHING, LEAST_SIZE, 1.0)
        if self.is_dense:
            return np.abs(x) + (x == 0.0)
        extent = max(largest(self.x0), largest(x))  # many variables are taken to share their units
        return np.maximum(np.abs(x), min(1.0, extent) if extent > NO_EXTENT else 1.0)

    def reach(self, x: Array) -> Array:
        """How far each variable may move in a probe. Two such moves are within ``max_step``."""
        widths = self.sizes(x) if self.widths is None else self.widths
        reach = widened(widths, x, self.x0 if self.is_dense else NOTHING, 1.0, REACH)
        return reach if self.max_step is None else np.minimum(reach, 0.5 * self.max_step)

    def length(self, v: Array) -> float:
        """A norm for steps that changes slowly from point to point."""
        return norm(v) if self.widths is None else scaled_norm(v, self.widths)

    def span(self, x: Array) -> float:
        """The length of a step as long as the variables' sizes."""
        if self.is_dense:
            return 1.0 if x is self.x0 else max(1.0, self.length(x - self.x0))
        return max(1.0, self.length(x))

    def permitted(self, step: Array, scale: float = 1.0) -> float:
        """The share of scale·step, at most 1, that the caller's ``max_step`` permits."""
        if self.max_step is None:
            return 1.0
        return 1.0 / max(1.0, abs(scale) * largest_ratio(step, self.max_step))

    def allowed(self, step: Array, x: Array) -> float:
        """The share of a step, at most 1, that is within reach and not far longer than the last."""
        widths = self.widths
        length = norm(step) if widths is None else scaled_norm(step, widths)
        excess = length / (GROWTH * (self.proven or self.span(x)))
        if widths is not None and length > REACH:
            reach = widened(widths, x, self.x0 if self.is_dense else NOTHING, 1.0, REACH)
            excess = max(excess, largest_ratio(step, reach))
        return 1.0 / excess if 1.0 < excess < math.inf else 1.0

    @abstractmethod
    def calibrate(self, curvatures: Array, widths: Array) -> None:
        """Start afresh from the curvature and the width that f shows along each variable."""

    @abstractmethod
    def forget(self) -> None:
        """Forget all but the widths."""

    def recall(self, known: Learned) -> None:
        """Start from what an earlier run learned. Its arrays are left as they are."""
        self.widths = None if known.widths is None else np.array(known.widths)
        self.least_size, self.proven, self.is_inherited = 0.0, float(known.proven), True
        if known.diagonal is not None:
            self.diagonal, self.learned = np.array(known.diagonal), True

    @abstractmethod
    def learned_so_far(self) -> Learned: ...

    @abstractmethod
    def curvature(self, v: Array) -> float:
        """About v·Hv."""

    @abstractmethod
    def directions(self, x: Array, box: Box, length: float) -> tuple[Array, Indices]:
        """Directions of unit curvature, with their pivots, for differences of this length."""

    @abstractmethod
    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        """Take in the curvature that differences found along each of those directions."""

    @abstractmethod
    def step(self, g: Array, x: Array, box: Box) -> tuple[Array, float]:
        """The quasi-Newton step, and the decrease that it predicts."""

    @abstractmethod
    def step_over(self, first: Product, g: Array, x: Array, box: Box) -> Array | None:
        """The same step, with ``first`` as the inverse that BFGS starts from.

        None if that proves not to be positive definite.
        """

    @abstractmethod
    def decrease(self, g: Array, free: Array) -> float:
        """The decrease that this gradient predicts on a face."""

    @abstractmethod
    def inverse(self, free: Array) -> Product:
        """The inverse on a face. It holds until the metric learns more."""

    @abstractmethod
    def learn(self, pairs: Array) -> None:
        """Take in pairs (p, H p)."""

    @abstractmethod
    def learn_move(self, there: Point, sharpening: float, box: Box) -> None:
        """Take in the accepted step to ``there``, and its change of gradient.

        ``sharpening`` is the curvature at the end of the step, over its mean.
        """
