"""What the rest of the solver may ask of a metric. Nothing else knows the size of a variable."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Array, Indices
from ..._problem.metric import Learned, Product
from ..kernels import metric as kernels
from ..kernels.metric import MetricState

NO_ROOT = np.empty((0, 0))
_NO_PAIRS = np.empty((0, 2, 1))
_NO_WEIGHTS = np.empty((2, 0))


class Inverse(NamedTuple):
    """M⁻¹ for a Krylov solve: a diagonal with BFGS pairs over it, or else ``solve``."""

    diagonal: Array
    pairs: Array = _NO_PAIRS
    weights: Array = _NO_WEIGHTS
    newest: int = 0
    solve: Product | None = None


class Metric(MetricState, ABC):
    """An approximate inverse Hessian, and a size for each variable. Kernels take its ``arrays``.

    Empty bounds mean that there are none, and ``free`` holds 1 or 0 for each variable.
    """

    ring: tuple[Array, Array] | None = None  # its pairs and their weights, if it has any
    is_inherited = False  # from an earlier run, and not yet checked against f

    def __init__(self, x0: Array, max_step: Array | None, root: Array) -> None:
        super().__init__()
        vectors = np.zeros((kernels.ROWS, x0.size))
        self.arrays: kernels.Metric = self.array, vectors, root
        self.x0, self.diagonal = vectors[kernels.X0], vectors[kernels.DIAGONAL]
        self.x0[:], self.diagonal[:], self.max_step = x0, 1.0, max_step
        self.is_dense = root.size > 0
        if max_step is not None:
            vectors[kernels.LIMITS], self.has_limits = max_step, True

    @property
    def widths(self) -> Array | None:
        """The distances over which f changes, if they are known."""
        return self.arrays[1][kernels.WIDTHS] if self.has_widths else None

    @widths.setter
    def widths(self, widths: Array | None) -> None:
        self.has_widths = widths is not None
        if widths is not None:
            self.arrays[1][kernels.WIDTHS] = widths

    @property
    def is_calibrated(self) -> bool:
        return kernels.is_calibrated(self)

    def sizes(self, x: Array) -> Array:
        return kernels.sizes(self.arrays, x)

    def reach(self, x: Array) -> Array:
        widths = self.widths
        return kernels.reach(self.arrays, x, self.sizes(x) if widths is None else widths)

    def permitted(self, step: Array, scale: float = 1.0) -> float:
        return 1.0 if self.max_step is None else kernels.permitted(self.arrays, step, scale)

    def allowed(self, step: Array, x: Array) -> float:
        return kernels.allowed(self.arrays, step, x)

    def length(self, v: Array) -> float:
        return kernels.length(self.arrays, v)

    def span(self, x: Array) -> float:
        return kernels.span(self.arrays, x)

    def recall(self, known: Learned) -> None:
        """Start from what an earlier run learned. Its arrays are left as they are."""
        self.widths, self.proven = known.widths, known.proven
        self.is_inherited = True
        if known.diagonal is not None:
            self.diagonal[:], self.learned = known.diagonal, True

    def learned_so_far(self) -> Learned:
        """Copies, as a view would keep all the metric's vectors alive."""
        diagonal, widths = self.diagonal.copy() if self.learned else None, self.widths
        return Learned(diagonal, None if widths is None else widths.copy(), self.proven)

    @abstractmethod
    def calibrate(self, curvatures: Array, widths: Array) -> None:
        """Start afresh from the curvature and the width that f shows along each variable."""

    @abstractmethod
    def forget(self) -> None:
        """Forget all but the widths."""

    @abstractmethod
    def curvature(self, v: Array) -> float:
        """About v·Hv."""

    @abstractmethod
    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        """Take in the curvature that differences found along each of a stencil's directions."""

    @abstractmethod
    def step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        """``out`` gets the quasi-Newton step. Return the decrease that it predicts."""

    @abstractmethod
    def step_over(
        self, first: Product, g: Array, x: Array, lower: Array, upper: Array
    ) -> Array | None:
        """The same step, with ``first`` as the inverse that BFGS starts from.

        None if that proves not to be positive definite.
        """

    @abstractmethod
    def decrease(self, g: Array, free: Array) -> float:
        """The decrease that this gradient predicts on a face."""

    @abstractmethod
    def inverse(self, free: Array) -> Inverse:
        """The inverse on a face. It holds until the metric changes, or is asked again."""

    @abstractmethod
    def learn(self, fresh: Array) -> None:
        """Take in pairs (p, H p)."""

    @abstractmethod
    def learn_move(self, move: Array) -> None:
        """Take in an accepted step and its change of gradient."""
