"""A point, and what is known there."""

import math

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._kernels.records import Record, python, record
from .._kernels.vectors import copy
from .._metric.inverse import Product


@record
class Point(Record):
    """x and f. ``Problem.differentiate`` fills in the gradient and what follows from it.

    A run writes over its points, so whoever must recognise one later keeps its ``stamp``.
    """

    x: Array
    f: float
    stamp: int  # differs for each evaluation of a run
    has_gradient: bool
    g: Array
    g_error: float  # rounding error of a differenced gradient
    is_measured: bool  # whether the fields below are known
    projected: Array  # g, less the components that push against a bound
    g_max: float  # infinity norm of the projected gradient
    g_length: float  # its 2-norm
    sensitivity: float  # sum of |g_i x_i|
    grain: float  # sum of H_ii x_i², as far as the metric knows it
    x_max: float

    def __init__(self, x: Array, f: float = math.nan) -> None:
        self.x, self.f, self.g, self.projected = x, f, NOTHING, NOTHING
        self.g_max = self.g_length = self.x_max = math.nan
        self.hessian: Product | None = None

    @python
    def make_gradient(self) -> None:
        self.g = np.empty(self.x.size)

    @python
    def make_room(self, bounded: bool) -> None:
        """Allocate the gradient. With no bounds, it is its own projection."""
        if self.g.size == 0:
            self.make_gradient()
        self.projected = np.empty(self.x.size) if bounded else self.g

    def forget(self, stamp: int) -> None:
        """Take note that x is new."""
        self.stamp, self.has_gradient, self.is_measured = stamp, False, False
        self.g_error = self.sensitivity = self.grain = 0.0

    def become(self, other: "Point", bounded: bool) -> None:
        """Copy a measured point."""
        copy(self.x, other.x)
        copy(self.g, other.g)
        self.complete_from(other, bounded)

    def complete_from(self, other: "Point", bounded: bool) -> None:
        """Copy all but x and g."""
        if bounded:
            copy(self.projected, other.projected)
        self.f, self.g_error, self.x_max = other.f, other.g_error, other.x_max
        self.g_max, self.g_length = other.g_max, other.g_length
        self.sensitivity, self.grain = other.sensitivity, other.grain
        self.has_gradient, self.is_measured, self.stamp = True, True, other.stamp
