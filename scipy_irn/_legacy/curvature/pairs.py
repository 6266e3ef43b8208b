"""The metric for many variables: a limited-memory BFGS inverse over a learned diagonal."""

import math

import numpy as np

from ..._kernels.jit import Array, Indices
from ..._problem.metric import Learned, Product
from ..kernels import pairs as kernels
from ..kernels.metric import calibrate
from ..kernels.vectors import dot, split_face, spread_curvature
from ..problem.metric import NO_ROOT, Inverse, Metric


class Pairs(Metric):
    """A limited-memory BFGS inverse Hessian, for many variables.

    The last few steps and their changes of gradient. Sizes are guessed until calibrated.
    """

    def __init__(self, x0: Array, slots: int, max_step: Array | None = None) -> None:
        super().__init__(x0, max_step, NO_ROOT)
        self.pairs, self.weights = np.empty((slots, 2, x0.size)), np.zeros((2, slots))
        self.ring = self.pairs, self.weights
        self.free = self.arrays[1][kernels.FREE]  # the face that the pairs are restricted to
        self.free[:] = 1.0

    @property
    def has_pairs(self) -> bool:
        return bool(self.weights[0, self.newest])

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        calibrate(self.arrays, curvatures, widths)
        self.weights[0] = 0.0

    def forget(self) -> None:
        self.diagonal[:], self.weights[0], self.learned = 1.0, 0.0, False

    def recall(self, known: Learned) -> None:
        super().recall(known)
        if known.pairs is not None and (count := min(len(known.pairs), len(self.pairs))):
            self.pairs[:count], self.newest = known.pairs[-count:], count - 1
            curvatures = np.array([dot(s, y) for s, y in self.pairs[:count]])
            self.weights[0, :count] = 1.0 / np.where(curvatures > 0.0, curvatures, np.inf)

    def learned_so_far(self) -> Learned:
        return super().learned_so_far()._replace(pairs=self.stored(self.free)[0])

    def curvature(self, v: Array) -> float:
        return spread_curvature(v, self.diagonal)

    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        self.diagonal /= curvatures

    def step(self, g: Array, x: Array, lower: Array, upper: Array, out: Array) -> float:
        return kernels.newton_step(self.arrays, self.pairs, self.weights, g, x, lower, upper, out)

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
        self._restrict(free)
        return Inverse(self.diagonal, self.pairs, self.weights, self.newest)

    def stored(self, free: Array) -> tuple[Array, Array]:
        """A copy of the inverse on a face: the pairs, oldest first, and the diagonal."""
        self._restrict(free)
        slots = (np.arange(len(self.pairs)) + self.newest + 1) % len(self.pairs)
        return self.pairs[slots[self.weights[0, slots] > 0]], self.diagonal * free

    def learn(self, fresh: Array) -> None:
        kernels.remember_each(self.arrays, self.pairs, self.weights, fresh)

    def learn_move(self, move: Array) -> None:
        kernels.remember_move(self.arrays, self.pairs, self.weights, move)

    def _restrict(self, free: Array) -> None:
        kernels.restrict(self.pairs, self.weights, self.free, free)

    def _solve(self, v: Array, diagonal: Array) -> Array:
        out = np.empty(v.size)
        kernels.apply_inverse(self.pairs, self.weights, self.newest, diagonal, v, out)
        return out
