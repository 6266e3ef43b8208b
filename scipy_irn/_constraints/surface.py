"""Confirming a regular minimum: that of the Lagrangian, along the constraints that are held."""

from typing import Any

import numpy as np

from .._curvature.budget import share
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.hessians import Hessians
from .._kernels import tangent as kernels
from .._kernels.jit import Array
from .._kernels.quadratic_program import BOTH
from .._kernels.vectors import largest_ratio
from .._problem.box import Box
from .._problem.endings import Finding
from .._problem.matrices import as_dense, triangular_root
from .._problem.sparsity import mixed
from .._stopping.remedies import Remedies
from .merit import MeritFunction, WeightedSum
from .model import Lagrangian

INDEPENDENT, INDEPENDENT_BY_DIFFERENCES = 1e-9, 1e-6  # the least pivot of the scaled normals
STRIDE, ASIDE = 0.1, 1e-2  # of the widths: for variables that seem loose, and for the others
REACH = 0.2  # of the widths; further out, the tangents are too far from the constraints
INWARD = 1e-6  # of each size, for the values that check the slopes across the constraints
SLOPE_ERROR = 0.1  # the share of such a change that curvature may explain
LEAST_SLOPE = 1e-3  # in the scales: a slope counts as this, to leave room for curvature


class Untreated(Remedies):
    """A fault may lie in f or in any row, so it is left for the constrained run to find."""

    def __init__(self) -> None:
        """It needs none of the run's parts."""

    def treat(self, *_: Any, **__: Any) -> Finding:
        return Finding.UNKNOWN


class Surface:
    """The tangents of the constraints with a clear multiplier, and the core's problem along them.

    The other constraints are ignored, so a minimum here is one under them too. That problem's
    variables are some of the caller's, and the rest follow them.
    """

    has_loose = False  # whether it leaves out variables that do nothing

    def __init__(self, model: Lagrangian, may_call: bool) -> None:
        problem, point, (widths, sizes, f_scale) = model.problem, model.problem.here, model.scales
        self._model, y = model, model.least_multipliers()
        self.sides = kernels.held(
            model.sides, y, point.g + y @ point.jacobian, widths, sizes, f_scale
        )
        sides, normals = self.sides, model.solver.program.normals
        if may_call and not point.g.all():
            sides = np.where(np.append(y != y, self._loose_variables()), BOTH, sides)
        least = INDEPENDENT_BY_DIFFERENCES if problem.rows.is_differenced else INDEPENDENT
        parts = normals if problem.is_dense else as_dense(normals), sides, point.x, problem.limits
        self.tangents, self.own, self.inward = kernels.null_space(*parts, widths, least)
        ends = np.where(
            y == 0.0, point.rows, np.where(y < 0.0, problem.rows.low, problem.rows.high)
        )
        self.function = MeritFunction(
            model, WeightedSum(y, 1.0, ends), point.x[self.own], self.tangents
        )
        self.function.has_gradient = not problem.is_differenced

    def as_curvature(self) -> Curvature:
        """The core's parts. They start from the run's own Hessian, and use the caller's if whole."""
        model, problem, tangents, own = self._model, self._model.problem, self.tangents, self.own
        widths, root = model.scales.widths[own], triangular_root(model.solver.root @ tangents.T)
        reach, box = REACH * widths, problem.box
        if problem.metric.max_step is not None:
            reach *= problem.metric.permitted(reach @ np.abs(tangents))
        frame = Frame(model.start.x[own], reach)
        frame.root, frame.widths, frame.learned = np.ascontiguousarray(root), widths, True
        frame.diagonal = 1.0 / np.square(root).sum(axis=0)
        box = Box(box.lower[own], box.upper[own]) if problem.bounded else box
        # A run that starts at its answer has no decrease from which to size the probes.
        reduced = self.function.as_problem(frame, box, max(model.total_change, self.function.level))
        matrix = model.hessian.given if model.hessian.is_whole and reduced.has_gradient else None
        hess = None if matrix is None else lambda _: tangents @ matrix @ tangents.T
        return Curvature(reduced, Hessians(reduced, hess, None), share(0.0, own.size, True))

    def _loose_variables(self) -> np.ndarray:
        """Those on which neither f nor any held row depends, such as a circle that touches none.

        They have no slope. Two calls then show that they do nothing when the others move too.
        """
        model, problem, point = self._model, self._model.problem, self._model.problem.here
        is_held, is_fixed = np.split(self.sides != 0.0, [point.rows.size])
        is_loose = (point.g == 0.0) & ~is_fixed & ~as_dense(point.jacobian)[is_held].any(axis=0)
        if is_loose.any():
            lengths = mixed(np.where(is_loose, STRIDE, ASIDE) * model.scales.widths)
            step = problem.box.fit(point.x, lengths * problem.metric.permitted(lengths))
            one, other = problem.beside(point, step), problem.beside(point, step * ~is_loose)
            if one and other and abs(one.f - other.f) <= point.error:
                is_same = np.abs(one.rows - other.rows) <= model.optimality.errors[0]
                self.has_loose = bool(is_same[is_held].all())
        return is_loose & self.has_loose


def slopes_agree(model: Lagrangian, sides: Array, inward: Array) -> bool:
    """Whether f and the held rows change as their slopes say, on leaving the constraints."""
    point, (widths, sizes, f_scale) = model.problem.here, model.scales
    if not (size := largest_ratio(inward, widths)):
        return True
    if (near := model.problem.beside(point, INWARD / size * inward)) is None:
        return True
    step = near.x - point.x
    errors = np.abs(near.rows - point.rows - point.jacobian @ step) - model.optimality.errors[0]
    is_wrong = errors > SLOPE_ERROR * INWARD * max(1.0 / size, LEAST_SLOPE) * sizes
    slope = float(point.g @ step)
    allowed = SLOPE_ERROR * max(abs(slope), LEAST_SLOPE * INWARD * f_scale) + point.error
    return abs(near.f - point.f - slope) <= allowed and not (is_wrong * sides[: sizes.size]).any()
