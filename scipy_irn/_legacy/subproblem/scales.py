"""Measuring each variable's scale, from the best derivatives at hand."""

from ..._curvature.balance import are_unlike, balance, first_widths, narrowed, rows_are_alike
from ..._kernels.jit import Array
from ..._problem.returns import quietly
from ..problem.calibration import calibrate_by_probes, calibrate_from
from ..problem.point import Point
from .model import Model


def calibrate(model: Model, point: Point) -> None:
    """With many variables and a gradient, this acts only if their units differ."""
    problem, hessians, widths = model.problem, model.hessians, model.metric.widths
    few, has_gradient = model.metric.is_dense, problem.has_gradient
    if has_gradient and not few and widths is None:
        if not are_unlike(point.projected) or rows_are_alike(hessians.counted(point), problem.n):
            return
    if has_gradient and (matrix := hessians.matrix(point)) is not None:
        calibrate_from(problem, point, matrix.stored.diagonal())
    elif few or not has_gradient:
        calibrate_by_probes(problem)
    else:
        rebalance(
            model,
            point,
            first_widths(point.x, point.f, point.g) if widths is None else widths.copy(),
        )


def rebalance(model: Model, point: Point, widths: Array) -> None:
    """Start the metric afresh from the Hessian's rows, with these widths as the first guess."""
    problem = model.problem

    def change(step: Array) -> Array:
        g = problem.gradient_at(problem.nearby(point, step), point)
        with quietly():
            return g - point.g

    model.close()
    model.metric.forget()
    model.metric.widths = widths
    if found := balance(model.hessians.counted(point), widths):
        widths, typical = found
        widths = narrowed(change, point.projected, widths, typical)
        with quietly():
            calibrate_from(problem, point, typical / widths / widths)
