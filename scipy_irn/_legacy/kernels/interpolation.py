"""The formulas for a length along a line, made fit for kernels to call."""

from ..._steps import interpolation
from .jit import helper

shorter, parabola = helper(interpolation.shorter), helper(interpolation.parabola)
hermite, longer = helper(interpolation.hermite), helper(interpolation.longer)


@helper
def end_curvature(end_slope: float, decrease: float, mean: float) -> float:
    """The cubic's curvature at t = 1, over its ``mean``, which is the change in the slope."""
    return 6.0 * (decrease + end_slope) / mean - 2.0
