"""Which variables a step may move."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, split_face
from .._problem.box import Box
from .._problem.point import Point


class Face(NamedTuple):
    free: Array  # 1 or 0
    size: int  # how many are free
    landing: Array  # the move that puts each held variable on its bound
    landing_descent: float  # -g·landing


def whole_space(n: int) -> Face:
    return Face(np.ones(n), n, np.empty(0), 0.0)


def find_face(point: Point, box: Box, reach: Array) -> Face:
    """Hold the variables that a step of -reach·g would carry to a bound.

    Left free, a variable just short of its bound would clip every step and jam the run.
    """
    free, landing = np.empty(point.x.size), np.empty(point.x.size)
    size = split_face(point.g, point.x, *box, reach, free, landing)
    return Face(free, size, landing, -dot(point.g, landing))
