"""The metric for many variables: a limited-memory BFGS inverse over a learned diagonal."""

import math

import numpy as np

from .._kernels import pairs as kernels
from .._kernels.frame import guess_sizes, sizes
from .._kernels.jit import Array, Indices, Rows, Stack
from .._kernels.records import record
from .._kernels.vectors import (
    dot,
    fill,
    largest,
    split_face,
    spread_curvature,
)
from .inverse import Inverse, Product
from .metric import LEAST_SIZE, REACH, Directions, Learned, Metric, axes


@record
class Pairs(Metric):
    """A limited-memory BFGS inverse Hessian, for many variables.

    The last few steps and their changes of gradient. Sizes are guessed until calibrated.
    """

    pairs: Stack
    weights: Rows
    newest: int
    free: Array  # the face that the pairs are restricted to
    _scratch: Stack
    _extent: float  # max|x0|

    def __init__(self, x0: Array, slots: int, max_step: Array | None = None) -> None:
        super().__init__(x0, max_step)
        self.pairs = np.empty((slots, 2, x0.size))
        self.weights = np.zeros((2, slots))
        self.free = np.ones(x0.size)
        self._scratch = np.empty((1, 2, x0.size))
        self._extent = largest(x0)

    def _start_from(self, curvatures: Array) -> None:
        fill(self.weights[0], 0.0)

    def recall(self, known: Learned) -> None:
        super().recall(known)
        if known.pairs is not None and (count := min(len(known.pairs), len(self.pairs))):
            self.pairs[:count], self.newest = known.pairs[-count:], count - 1
            curvatures = np.array([dot(s, y) for s, y in self.pairs[:count]])
            self.weights[0, :count] = 1.0 / np.where(curvatures > 0.0, curvatures, np.inf)

    def learned_so_far(self) -> Learned:
        return super().learned_so_far()._replace(pairs=self.stored(self.free)[0])

    def fill_sizes(self, x: Array, out: Array) -> None:
        if self.has_widths:
            sizes(x, x, self._widths, LEAST_SIZE, 1.0, out)
            return
        extent = max(self._extent, largest(x))
        least = min(1.0, extent) if extent > 1e-100 else 1.0
        guess_sizes(x, least, least, out)

    def span(self, x: Array) -> float:
        return max(1.0, self.length(x))

    def curvature(self, v: Array) -> float:
        return spread_curvature(v, self.diagonal)

    def _fill_unlimited_reach(self, x: Array, widths: Array, out: Array) -> None:
        sizes(x, x, widths, 1.0, REACH, out)

    def new_directions(self) -> Directions:
        return axes(np.empty(self.x0.size))

    def fill_directions(
        self, x: Array, lower: Array, upper: Array, length: float, rows: Rows, pivots: Indices
    ) -> None:
        kernels.axes(self.diagonal, rows)

    def rescale(self, directions: Directions, curvatures: Array) -> None:
        self.diagonal /= curvatures

    def fill_step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        return kernels.newton_step(
            self.pairs, self.weights, self.newest, self.diagonal, self.free,
            g, x, lower, upper, self._scratch[0], out,
        )  # fmt: skip

    def step_over(
        self, first: Product, g: Array, x: Array, lower: Array, upper: Array
    ) -> Array | None:
        free, landing = np.ones(g.size), np.zeros(g.size)
        if lower.size:
            split_face(g, x, lower, upper, self.diagonal * self.learned, free, landing)
            self._restrict(free)
        ring, rest, scale = (self.pairs, self.weights, self.newest), g.copy(), 1.0
        if weight := self.weights.item(0, self.newest):  # fit the scale to the latest pair
            y = self.pairs[self.newest, 1] * free
            scale = weight * dot(y, first(y))
        oldest = kernels.unwind(*ring, rest)
        s = first(rest := rest * free)
        if not (0.0 < scale < math.inf and 0.0 <= dot(s, rest) < math.inf):
            return None
        with np.errstate(all="ignore"):
            s *= free / scale
            if oldest >= 0:
                kernels.rewind(*ring, oldest, dot(self.pairs[oldest, 1], s), s)
            return landing - s

    def decrease(self, g: Array, free: Array) -> float:
        return 0.5 * dot(g * free, self._solve(g * free, self.diagonal * free))

    def inverse(self, free: Array) -> Inverse:
        return Inverse(self.diagonal, self.pairs, self.weights, self.prepare_inverse(free))

    def prepare_inverse(self, free: Array) -> int:
        self._restrict(free)
        return self.newest

    def stored(self, free: Array) -> tuple[Array, Array]:
        """A copy of the inverse on a face: the pairs, oldest first, and the diagonal."""
        self._restrict(free)
        slots = (np.arange(len(self.pairs)) + self.newest + 1) % len(self.pairs)
        return self.pairs[slots[self.weights[0, slots] > 0]], self.diagonal * free

    def learn(self, fresh: Array) -> None:
        self.newest = kernels.remember(
            self.pairs, self.weights, self.newest, self.diagonal, self.free, fresh
        )
        self.learned = self.learned or bool(self.weights[0, self.newest])

    def learn_move(self, move: Rows) -> None:
        self.newest = kernels.remember_move(
            self.pairs, self.weights, self.newest, self.diagonal, self.free, self._scratch, move
        )
        self.learned = self.learned or bool(self.weights[0, self.newest])

    def _restrict(self, free: Array) -> None:
        kernels.restrict(self.pairs, self.weights, self.free, free)

    def _solve(self, v: Array, diagonal: Array) -> Array:
        out = np.empty(v.size)
        kernels.apply_inverse(self.pairs, self.weights, self.newest, diagonal, v, out)
        return out
