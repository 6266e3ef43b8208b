"""Measuring each variable's scale, from the best derivatives at hand."""

from .._kernels.jit import Array
from .._problem.calibration import calibrate_by_probes, calibrate_from
from .._problem.returns import quietly
from .balance import are_unlike, balance, first_widths, narrowed, rows_are_alike
from .curvature import Curvature


def calibrate(curvature: Curvature) -> None:
    """With many variables and a gradient, this acts only if their units differ."""
    problem, hessians = curvature.problem, curvature.hessians
    here, widths, few = problem.here, problem.metric.widths, problem.metric.is_dense
    if problem.has_gradient and not few and widths is None:
        if not are_unlike(here.projected) or rows_are_alike(hessians.counted(here), problem.n):
            return
    if problem.has_gradient and hessians.has_matrices and (matrix := hessians.matrix(here)):
        calibrate_from(problem, matrix.stored.diagonal())
    elif few or not problem.has_gradient:
        calibrate_by_probes(problem, lambda: curvature.estimator.raise_noise(problem.here, 0.0))
    else:
        rebalance(curvature, first_widths(*here[:3]) if widths is None else widths)


def rebalance(curvature: Curvature, widths: Array) -> None:
    """Start the metric afresh from the Hessian's rows, with these widths as the first guess."""
    problem, here = curvature.problem, curvature.problem.here

    def change(step: Array) -> Array:
        g = problem.gradient_at(problem.nearby(here, step), here)
        with quietly():
            return g - here.g

    curvature.close()
    problem.metric.forget()
    problem.metric.widths = widths
    if found := balance(curvature.hessians.counted(here), widths):
        widths, typical = found
        widths = narrowed(change, here.projected, widths, typical)
        with quietly():
            diagonal = typical / widths / widths
        calibrate_from(problem, diagonal)
