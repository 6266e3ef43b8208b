"""The curvature of a merit function of many variables."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._curvature.kkt import Shifting
from .._kernels.jit import Array
from .._problem.constrained import Constrained
from .._problem.point import Point
from .merit import Merit, MeritFunction
from .model import Lagrangian


def _stiffness(problem: Constrained, merit: Merit, point: Point) -> Array:
    """The penalty's curvature in each row."""
    shifted = point.rows + merit.inverse_penalty * merit.y
    return ((shifted <= problem.rows.low) | (shifted >= problem.rows.high)) / merit.inverse_penalty


def exact_hessian(function: MeritFunction, merit: Merit, x: Array) -> LinearOperator:
    """From the caller's Hessians, if every function has one."""
    hessian, point = function.model.hessian, function.point_at(x, needs_slopes=True)
    assert point is not None
    parts = hessian.parts(point, merit.of_rows(point.rows)[1], merit.weight)
    jacobian, stiffness = point.jacobian, _stiffness(function.model.problem, merit, point)

    def product(v: Array) -> Array:
        return hessian.product(parts, v) + (stiffness * (jacobian @ v)) @ jacobian

    return LinearOperator((x.size, x.size), product, dtype=float)


def preconditioner(model: Lagrangian, merit: Merit) -> LinearOperator | None:
    """The inverse of the run's own B + JᵀJ·penalty, made definite if need be."""
    problem, point, (widths, sizes, f_scale) = model.problem, model.problem.here, model.scales
    if not model.solver.kkt.fits:
        return None
    y = merit.of_rows(point.rows)[1]
    is_pressed = problem.pressures(point, merit.weight * point.g, y) != 0.0
    shifting = Shifting(model.solver.kkt, merit.inverse_penalty * f_scale / sizes**2, 0.0)
    try:
        solve = shifting.on_face(np.append(_stiffness(problem, merit, point) > 0.0, is_pressed))
    except np.linalg.LinAlgError:
        return None
    alone = is_pressed / np.maximum(model.hessian.diagonal, f_scale / widths**2)

    def product(v: Array) -> Array:
        return (
            solve(np.append(0.0 * sizes, v * widths / f_scale))[sizes.size :] * widths + alone * v
        )

    return LinearOperator((widths.size,) * 2, product, dtype=float)
