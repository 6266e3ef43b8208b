"""The metric for many variables: a limited-memory BFGS inverse over a learned diagonal."""

import math
from functools import partial

import numpy as np

from .._kernels import pairs as kernels
from .._kernels.frame import conjugate
from .._kernels.jit import Array, Indices
from .._kernels.vectors import add_multiple, dot, norm, split_face, spread_curvature
from .._problem.box import Box
from .._problem.metric import Learned, Metric, Product
from .._problem.point import Point
from .._problem.returns import quietly


class Pairs(Metric):
    """The last few steps and their changes of gradient. Sizes are guessed until calibrated."""

    is_dense = False
    _newest = 0  # the slot of the latest pair

    def __init__(self, x0: Array, slots: int, max_step: Array | None = None) -> None:
        self._pairs, self._weights = np.empty((slots, 2, x0.size)), np.zeros((2, slots))
        self._free, self._is_restricted = np.ones(x0.size), False  # the face of the pairs
        super().__init__(x0, max_step)

    @property
    def has_pairs(self) -> bool:
        return bool(self._weights[0, self._newest])

    def calibrate(self, curvatures: Array, widths: Array) -> None:
        self.diagonal, self.widths, self.learned, self.proven = 1.0 / curvatures, widths, True, 0.0
        self._weights[0] = 0.0

    def forget(self) -> None:
        self.diagonal, self._weights[0], self.learned = np.ones(self.x0.size), 0.0, False

    def recall(self, known: Learned) -> None:
        super().recall(known)
        for pair in [] if known.pairs is None else known.pairs[-len(self._pairs) :]:
            if 1e-300 < (curvature := dot(*np.array(pair))) < math.inf:
                self._store(pair, curvature)

    def learned_so_far(self) -> Learned:
        diagonal = self.diagonal if self.learned else None
        return Learned(diagonal, self.widths, self.proven, None, self.stored(self._free))

    def stored(self, free: Array) -> Array:
        """A copy of the pairs on a face, the oldest first."""
        self._restrict(free)
        return self._pairs[self._slots()]

    def curvature(self, v: Array) -> float:
        return spread_curvature(v, self.diagonal)

    def directions(self, x: Array, box: Box, length: float) -> tuple[Array, Indices]:
        return np.sqrt(self.diagonal)[:, None], np.arange(x.size)

    def rescale(self, directions: Array, pivots: Indices, curvatures: Array) -> None:
        with quietly():
            self.diagonal = self.diagonal / curvatures

    def step(self, g: Array, x: Array, box: Box) -> tuple[Array, float]:
        """A variable that its diagonal alone would carry to a bound is moved there."""
        if box.lower.size:
            free, landing = split_face(g, x, *box, self.diagonal)
            step = self.inverse(free)(g)
            add_multiple(step, -1.0, landing)
        else:
            step = kernels.apply_inverse(self._pairs, self._weights, self._newest, self.diagonal, g)
        return np.negative(step, step), -0.5 * dot(g, step)

    def step_over(self, first: Product, g: Array, x: Array, box: Box) -> Array | None:
        """The two-loop recursion, around a product that only Python can call."""
        free, landing = self._free, np.zeros(g.size)
        if box.lower.size:
            free, landing = split_face(g, x, *box, self.diagonal * self.learned)
            self._restrict(free)
        pairs = [
            (self._pairs[j, 0], self._pairs[j, 1], self._weights.item(0, j)) for j in self._slots()
        ]
        rest, shares, scale = g.copy(), [], 1.0
        if self.has_pairs:  # fit the scale to the latest
            scale = pairs[-1][2] * dot(y := pairs[-1][1] * free, first(y))
        for s, y, weight in reversed(pairs):
            shares.append(weight * dot(s, rest))
            add_multiple(rest, -shares[-1], y)
        with quietly():
            rest *= free
        step = first(rest)
        if not (0.0 < scale < math.inf and 0.0 <= dot(step, rest) < math.inf):
            return None
        with quietly():
            step *= free / scale
            for s, y, weight in pairs:
                add_multiple(step, shares.pop() - weight * dot(y, step), s)
            return landing - step

    def decrease(self, g: Array, free: Array) -> float:
        ring = self._pairs, self._weights, self._newest
        return 0.5 * dot(g * free, kernels.apply_inverse(*ring, self.diagonal * free, g * free))

    def inverse(self, free: Array) -> Product:
        self._restrict(free)
        diagonal = self.diagonal * free if self._is_restricted else self.diagonal
        return partial(kernels.apply_inverse, self._pairs, self._weights, self._newest, diagonal)

    def learn(self, pairs: Array) -> None:
        for pair in pairs:
            self._remember(pair, dot(pair[0], pair[1]))

    def learn_move(self, there: Point, sharpening: float, box: Box) -> None:
        pair, weight = there.move.copy(), self._weights.item(0, self._newest)
        if self._is_restricted:
            pair[0] *= self._free
        last = self._pairs[self._newest] if weight else pair
        self._remember(pair, conjugate(pair, last, weight)[0])

    def _remember(self, pair: Array, curvature: float) -> None:
        if not 1e-300 < curvature < math.inf:
            return
        if not kernels.learn_diagonal(pair, curvature, self._free, self.diagonal):
            if 1e-290 < (uniform := norm(pair[0]) / norm(pair[1])) < 1e290:
                self.diagonal[:] = uniform
        self.learned = True
        self._store(pair, curvature)

    def _store(self, pair: Array, curvature: float) -> None:
        self._newest = (self._newest + 1) % len(self._pairs)
        self._pairs[self._newest], self._weights[0, self._newest] = pair, 1.0 / curvature

    def _slots(self) -> Indices:
        slots = (np.arange(len(self._pairs)) + self._newest + 1) % len(self._pairs)
        return slots[self._weights[0, slots] > 0.0]

    def _restrict(self, free: Array) -> None:
        if free is not self._free and (self._is_restricted or not free.all()):
            kernels.restrict(self._pairs, self._weights, self._free, free)
            self._is_restricted = not free.all()
        self._free = free
