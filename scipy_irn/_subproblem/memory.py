"""Curvature learned so far: a limited-memory BFGS inverse over a learned diagonal."""

import numpy as np

from .._kernels import pairs as kernels
from .._kernels.jit import Array
from .._problem.point import Point
from .face import Face


class Memory:
    def __init__(self, n: int, slots: int) -> None:
        self.pairs = np.empty((slots, 2, n))
        self.weights = np.zeros((2, slots))
        self.newest = 0
        self.diagonal = np.ones(n)  # of the inverse
        self.free = np.ones(n)
        self.learned = False
        self._scratch = np.empty((1, 2, n))

    def forget(self) -> None:
        self.weights[:] = 0.0
        self.diagonal[:] = 1.0
        self.learned = False

    def restrict(self, face: Face) -> None:
        kernels.restrict(self.pairs, self.weights, self.free, face.free)

    def learn(self, fresh: Array) -> None:
        """Take in pairs (p, H p)."""
        self.newest = kernels.remember(
            self.pairs, self.weights, self.newest, self.diagonal, self.free, fresh
        )
        self.learned = self.learned or bool(self.weights[0, self.newest])

    def learn_move(self, old: Point, new: Point) -> None:
        self.newest = kernels.remember_move(
            self.pairs, self.weights, self.newest, self.diagonal, self.free, self._scratch,
            old.x, old.g, new.x, new.g,
        )  # fmt: skip
        self.learned = self.learned or bool(self.weights[0, self.newest])

    def solve(self, v: Array, diagonal: Array) -> Array:
        """The inverse times v, over this diagonal."""
        out = np.empty(v.size)
        kernels.apply_inverse(self.pairs, self.weights, self.newest, diagonal, v, out)
        return out

    def in_order(self) -> Array:
        """A copy of the stored pairs, oldest first."""
        slots = (np.arange(len(self.pairs)) + self.newest + 1) % len(self.pairs)
        return self.pairs[slots[self.weights[0, slots] > 0]]
