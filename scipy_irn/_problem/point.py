"""A point, and what is known there."""

import math

import numpy as np

from .._kernels.jit import Array
from .._metric.inverse import Product
from .stencil import Stencil

UNKNOWN: Array = np.empty(0)


class Point:
    """x and f. ``Problem.differentiate`` fills in the gradient and what follows from it."""

    __slots__ = (
        "f",
        "g",
        "g_error",
        "g_length",
        "g_max",
        "grain",
        "hessian",
        "parabolas",
        "projected",
        "sensitivity",
        "x",
        "x_max",
    )

    def __init__(self, x: Array, f: float, g: Array = UNKNOWN) -> None:
        self.x = x
        self.f = f
        self.g = g
        self.projected = UNKNOWN  # g, less the components that push against a bound
        self.g_max = math.nan  # infinity norm of the projected gradient
        self.g_length = math.nan  # its 2-norm
        self.g_error = 0.0  # rounding error of a differenced gradient
        self.sensitivity = 0.0  # sum of |g_i x_i|
        self.grain = 0.0  # sum of H_ii x_i², as far as the metric knows it
        self.x_max = math.nan
        self.parabolas: tuple[float, Stencil] | None = None  # of a central gradient, with their aim
        self.hessian: Product | None = None
