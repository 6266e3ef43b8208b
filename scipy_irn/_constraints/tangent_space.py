"""The tangent space of the active constraints, at the run's point."""

import numpy as np

from .._kernels import tangent as kernels
from .._kernels.constraints import lagrangian_gradient
from .._kernels.jit import Array
from .._problem.matrices import as_dense
from .model import Lagrangian

INDEPENDENT, INDEPENDENT_BY_DIFFERENCES = 1e-9, 1e-6  # the least pivot of the scaled normals


class TangentSpace:
    """The directions along which the constraints with a clear multiplier hold.

    The other constraints are ignored, so a minimum along these directions is one under them too.
    ``directions`` have unit curvature in the run's own Hessian.
    """

    def __init__(self, model: Lagrangian) -> None:
        point, problem, (widths, sizes, f_scale) = model.point, model.problem, model.scales
        self._model, self.y = model, model.least_multipliers()
        slopes = lagrangian_gradient(point.g, self.y, point.entries)
        self.sides = kernels.held(model.sides, self.y, slopes, widths, sizes, f_scale)
        least = INDEPENDENT_BY_DIFFERENCES if problem.rows.is_differenced else INDEPENDENT
        normals, self._root = as_dense(model.qp_solver.normals), model.qp_solver.root()
        found = kernels.null_space(normals, self.sides, point.x, problem.limits, widths, least)
        self._tangents, self._owns, self.clear, self.inward = found
        self.directions = kernels.conjugate(self._tangents, self.clear, self._root)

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
