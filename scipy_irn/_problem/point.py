"""A point, and what is known there."""

import math
from typing import Any, NamedTuple

from .._kernels.jit import NOTHING, Array


class Point(NamedTuple):
    """Nothing changes a point or its arrays. A better gradient makes a new point with the same x.

    The norms are NaN, and so is g, until the gradient has been evaluated.
    """

    x: Array
    f: float
    g: Array
    projected: Array  # g, less the components that push against a bound
    g_max: float = math.nan  # infinity norm of the projected gradient
    g_norm: float = math.nan  # its 2-norm
    x_max: float = math.nan
    sensitivity: float = 0.0  # sum of |g_i x_i|
    grain: float = 0.0  # sum of H_ii x_i², as far as the metric knows it
    error: float = 0.0  # the change in f that its values cannot vouch for; see ``error_in``
    # Of the step s from where the run stood, and the change y that it made in g:
    move: Array = NOTHING  # s and y, by rows
    slope: float = 0.0  # s·g, here
    curvature: float = 0.0  # s·y
    length: float = 0.0  # of s, in the metric
    eps: float = 0.0  # the precision of f, as far as it was known
    g_error: float = 0.0  # the rounding error of a differenced gradient
    rows: Any = None  # the vector that f is made from, if there is one
    jacobian: Any = None  # of those rows, dense or sparse
