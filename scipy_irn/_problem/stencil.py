"""Steps from a point along a set of directions, and the values of f at their ends."""

import math

import numpy as np

from .._kernels import stencil as kernels
from .._kernels.jit import Array, Indices
from .._kernels.stencil import BOTH_SIDES, FAR, LENGTH, ONE_SIDE
from .box import Box
from .choices import BATCH_BYTES
from .functions import Functions, Map
from .returns import quietly

LOPSIDED = 1e4  # a change this much larger than on the other side has crossed a wall
OWN_BATCH_BYTES = 2**15  # of the points made at one time, so that they stay in the fastest cache


class Stencil:
    """A step along each direction, by rows. None leaves the box, or moves x beyond its ``reach``.

    ``_kernels.stencil`` says which directions will do; None means the axes. Steps are chosen by
    their indices.
    """

    def __init__(
        self,
        x: Array,
        box: Box,
        reach: Array,
        directions: Array | None,
        pivots: Indices | None,
        lengths: Array | float,
    ) -> None:
        self.x, self.box, self.reach, self.every = x, box, reach, np.arange(x.size)
        self.directions = np.ones((x.size, 1)) if directions is None else directions
        self.pivots = self.every if pivots is None else pivots
        self.steps, self.table = np.empty(self.directions.shape), np.empty((3, x.size))
        self.table[LENGTH], self.table[FAR] = lengths, BOTH_SIDES
        self.lengths, self.far, self.cramped = self.table
        parts = x, *box, reach, self.table, self.steps
        kernels.fit(self.directions, self.pivots, self.every, *parts)

    def resize(self, chosen: Indices, factors: Array | float) -> Indices:
        """Multiply these steps as far as they can be. Return those that have changed."""
        before = self.steps[chosen]
        with quietly():
            self.lengths[chosen] *= factors
        parts = self.x, *self.box, self.reach, self.table, self.steps
        kernels.fit(self.directions, self.pivots, chosen, *parts)
        return chosen[(self.steps[chosen] != before).any(axis=1)]

    def places(self, labels: Indices) -> Array:
        """The end of step j for each label j, and its far point for each label n + j."""
        return kernels.places(self.steps, self.pivots, labels, self.far, self.x, *self.box)

    def changes(
        self, labels: Indices, f: float, functions: Functions, workers: Map | None
    ) -> Array:
        """In f, from x to each of those places."""
        if self.box.lower.size and not (moves := self.lengths[labels % self.x.size] != 0.0).all():
            known = np.zeros(labels.size)  # where a variable is fixed, f needs no call
            known[moves] = self.changes(labels[moves], f, functions, workers)
            return known
        x, changes = self.x, []
        count = max(1, (BATCH_BYTES if workers else OWN_BATCH_BYTES) // x.nbytes)
        for first in range(0, labels.size, count):
            some = labels[first : first + count]
            points = kernels.places(self.steps, self.pivots, some, self.far, x, *self.box)
            changes += functions.changes(points, f, workers)
        return np.array(changes)

    def parabolas(
        self, chosen: Indices, f: float, usual: float, functions: Functions, workers: Map | None
    ) -> tuple[Array, Array]:
        """The first and second derivatives of f per step, from two values along each.

        Where one side is far beyond the ``usual`` change, both values are taken on the other.
        """
        labels = np.concatenate((chosen, chosen + self.pivots.size))
        changes = self.changes(labels, f, functions, workers)
        near, far = changes[: chosen.size], changes[chosen.size :]
        with quietly():
            if not (np.abs(changes) < LOPSIDED * usual).all():
                sizes = np.nan_to_num(np.abs([near, far]), nan=math.inf, posinf=math.inf)
                is_walled = (sizes >= LOPSIDED * (sizes[::-1] + usual)) & (sizes > sizes[::-1])
                turned = is_walled.any(axis=0) & (self.far[chosen] == BOTH_SIDES)
            else:
                turned = None
        if turned is not None and turned.any():
            self.far[chosen[turned]] = ONE_SIDE
            self.resize(chosen[turned], np.where(is_walled[0, turned], -1.0, 1.0))
            again = self.changes(labels[np.tile(turned, 2)], f, functions, workers)
            near[turned], far[turned] = again.reshape(2, -1)
        ratios = self.far[chosen]
        with quietly():
            seconds = far - ratios * near  # r² - r is 2 on one side and on both
            return near - 0.5 * seconds, seconds
