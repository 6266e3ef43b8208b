"""The tangent space of the active constraints, at the run's point."""

import numpy as np

from .._kernels import tangent as kernels
from .._kernels.constraints import lagrangian_gradient
from .._kernels.jit import Array
from .._kernels.quadratic_program import BOTH
from .._problem.matrices import as_dense
from .._problem.sparsity import mixed
from .model import Lagrangian

INDEPENDENT, INDEPENDENT_BY_DIFFERENCES = 1e-9, 1e-6  # the least pivot of the scaled normals
STRIDE, ASIDE = 0.1, 1e-2  # of the widths: for variables that seem loose, and for the others


class TangentSpace:
    """The directions along which the constraints with a clear multiplier hold.

    The other constraints are ignored, so a minimum along these directions is one under them too.
    ``directions`` have unit curvature in the run's own Hessian.
    """

    def __init__(self, model: Lagrangian, may_call: bool = False) -> None:
        """If it ``may_call`` the functions, it also holds the variables that are ``loose``."""
        point, problem, (widths, sizes, f_scale) = model.point, model.problem, model.scales
        self._model, self.y = model, model.least_multipliers()
        slopes = lagrangian_gradient(point.g, self.y, point.entries)
        self.sides = kernels.held(model.sides, self.y, slopes, widths, sizes, f_scale)
        self.loose = self._loose_variables() if may_call else np.zeros(problem.n, dtype=bool)
        sides = self.sides.copy()
        sides[self.y.size :][self.loose] = BOTH
        least = INDEPENDENT_BY_DIFFERENCES if problem.rows.is_differenced else INDEPENDENT
        normals, self._root = as_dense(model.qp_solver.normals), model.qp_solver.root()
        found = kernels.null_space(normals, sides, point.x, problem.limits, widths, least)
        self._tangents, self._owns, self.clear, self.inward = found
        self.directions = kernels.conjugate(self._tangents, self.clear, self._root)

    def _loose_variables(self) -> np.ndarray:
        """Those on which neither f nor any held row depends, such as a circle that touches none.

        They have no slope. Two calls then show that they do nothing when the others move too.
        """
        model, problem, point, m = self._model, self._model.problem, self._model.point, self.y.size
        is_held = self.sides[:m] != 0.0
        is_loose = (point.g == 0.0) & (self.sides[m:] == 0.0)
        if is_loose.any():
            is_loose &= ~as_dense(point.jacobian)[is_held].any(axis=0)
        if not is_loose.any():
            return is_loose
        lengths = np.minimum(
            np.where(is_loose, STRIDE, ASIDE) * model.scales.widths, problem.max_step
        )
        far = problem.box.clip(point.x + problem.box.fit(point.x, mixed(lengths)))
        one, other = problem.evaluate(far), problem.evaluate(np.where(is_loose, point.x, far))
        if one is None or other is None:
            return is_loose & False
        errors = model.precision.row_errors(point, model.scales)
        is_same = (np.abs(one.c - other.c) <= errors)[is_held].all()
        return is_loose & (is_same and abs(one.f - other.f) <= model.f_error)

    def across(self, step: Array) -> Array:
        """The part of a step that changes the held constraints."""
        return kernels.across(step, self._tangents, self._owns)

    def estimated_inverse(self) -> Array:
        """Of the run's own Hessian."""
        directions = kernels.conjugate(self._tangents, len(self._tangents), self._root)
        return directions.T @ directions

    def restricted(self, inverse: Array) -> Array:
        """The inverse on this space, from that of a Hessian over all the variables."""
        point, (widths, sizes, _) = self._model.point, self._model.scales
        normals = np.vstack([as_dense(point.jacobian) / sizes[:, None], np.diag(1.0 / widths)])
        images = (held := normals[self.sides != 0.0]) @ inverse
        mixing = np.linalg.pinv(images @ held.T, INDEPENDENT, hermitian=True)
        return inverse - images.T @ mixing @ images
