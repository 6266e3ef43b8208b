"""A closed contour of the profile in two parameters."""

import numpy as np

from .._kernels.jit import Array
from .aims import Along, along_parameter
from .minimum import Minimum
from .refits import end_point

MOST_CORRELATION = 1.0 - 1e-9  # so that the plane keeps two dimensions


def contour(minimum: Minimum, pair: list[int], target: float, size: int) -> tuple[Array, int]:
    """The points, anticlockwise, and how many could not be found.

    It starts from the four extremes. It then splits the longest side, in coordinates that make a
    quadratic's contour a circle, and searches along that side's normal. So it can follow a bend.
    """
    scales = minimum.scales[pair]
    extremes = [along_parameter(minimum, j, side) for side in (1.0, -1.0) for j in pair]
    found = [end_point(minimum, aim, target) for aim in extremes]
    points = [x for x in found if x is not None]
    if len(points) < len(found):
        return np.empty((0, 2)), size
    shared = np.nan_to_num(np.prod(minimum.axes[:, pair] / scales, axis=1).sum())
    shared = np.clip(shared, -MOST_CORRELATION, MOST_CORRELATION)
    ellipse = scales[:, None] * np.array([[1.0, 0.0], [shared, np.sqrt(1.0 - shared**2)]])
    is_open, lost = [True] * len(points), 0  # whether the side after each point may be split
    while len(points) + lost < size:
        plane = np.array(points)[:, pair]
        sides = np.linalg.solve(ellipse, (np.roll(plane, -1, axis=0) - plane).T).T
        lengths = np.linalg.norm(sides, axis=1) * is_open
        if not lengths[k := int(lengths.argmax())]:
            break
        middle = minimum.box.clip(0.5 * (points[k] + points[(k + 1) % len(points)]))
        outward = ellipse @ (sides[k, ::-1] * [1.0, -1.0]) / lengths[k]
        if (x := end_point(minimum, Along(minimum, middle, pair, outward), target)) is None:
            is_open[k], lost = False, lost + 1
        else:
            points.insert(k + 1, x)
            is_open.insert(k + 1, True)
    return np.array([*points, points[0]])[:, pair], lost
