"""``hess_inv`` under constraints: the inverse Hessian on the active ones' tangent space."""

import math
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._constraints.merit import Minimum
from .._constraints.model import Lagrangian
from .._constraints.qp_solver import EXACT
from .._constraints.surface import INDEPENDENT, Surface
from .._curvature.frame import Frame
from .._curvature.kkt import Compact, Kkt, Ordering, Shifting
from .._kernels.jit import Array
from .._problem.matrices import as_dense
from .._problem.metric import Product
from .._problem.returns import quietly
from .._stopping.confirm import Confirmer
from .._stopping.remedies import Untreated
from .covariance import exact_inverse, known_inverse, measured_finally
from .inverse_hessian import InverseHessian

FORMAT = 1  # of the pickled form


def tangent_inverse(
    n: int, model: Lagrangian | None, minimum: Minimum | None, is_exact: bool
) -> dict[str, Any]:
    """Measured anew if it ``is_exact``; else from the verdict's Hessian, or from the run's own."""
    if model is None or not (model.qp or model.solver.defers):
        nothing = np.empty((0, n))
        unknown = InverseHessian(nothing, nothing, np.full(n, math.nan))
        return {"hess_inv": unknown, "hess_inv_kind": "singular"}
    (widths, _, f_scale), m, normals = model.scales, model.y.size, model.solver.program.normals
    if not model.problem.is_small:
        whole = model.hessian.scaled(factors := widths / math.sqrt(f_scale))
        held = _arrays(normals[np.flatnonzero(model.sides[:m])]), model.sides[m:] == 0.0
        inverse = TangentInverse((_arrays(whole.matrix), *whole[1:], *held, factors))
        kind = "measured" if model.hessian.is_whole and minimum else "estimated"
        return {"hess_inv": inverse, "hess_inv_kind": kind}
    if minimum and minimum.directions is not None and not is_exact:
        return _formed(minimum.directions.T @ minimum.directions, minimum.fields["hess_inv_kind"])
    surface = Surface(model, may_call=False)
    if minimum and not is_exact:  # a subproblem's, over all the variables
        known, kind = np.asarray(minimum.fields["hess_inv"]), minimum.fields["hess_inv_kind"]
        rows = np.vstack([as_dense(normals), np.eye(n)])[surface.sides != 0.0] / widths
        images = rows @ known
        mixing = np.linalg.pinv(images @ rows.T, INDEPENDENT, hermitian=True)
        return _formed(known - images.T @ mixing @ images, kind)
    if not surface.own.size:
        return _formed(np.zeros((n, n)), "measured" if is_exact else "estimated")
    curvature = surface.as_curvature()
    if is_exact:
        problem = curvature.problem
        confirmer = Confirmer(curvature, Untreated(), cast(Frame, problem.metric))
        found = exact_inverse(problem, measured_finally(problem, confirmer))
    else:
        found = known_inverse(curvature, None, curvature.problem.metric.learned_so_far())
    return _formed(
        surface.tangents.T @ found["hess_inv"] @ surface.tangents, found["hess_inv_kind"]
    )


def _formed(matrix: Array, kind: str) -> dict[str, Any]:
    nothing = np.empty((0, len(matrix)))
    inverse = InverseHessian(nothing, nothing, np.zeros(len(matrix)), matrix)
    return {"hess_inv": inverse, "hess_inv_kind": kind}


def _arrays(matrix: Any) -> tuple[Any, ...]:
    """What a pickle can hold whatever becomes of scipy's classes."""
    matrix = sparse.csr_array(matrix)
    return (matrix.data, matrix.indices, matrix.indptr), matrix.shape


class TangentInverse(InverseHessian):
    """The ``hess_inv`` of a large constrained result: a sparse system, factorised on first use."""

    def __init__(
        self, system: tuple[Any, ...], matrix: Array | None = None, memory: Any = None
    ) -> None:
        nothing = np.empty((0, system[-1].size))
        super().__init__(nothing, nothing, np.zeros(system[-1].size), matrix, memory)
        self._system = system

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, self._system, *super().__reduce__()[1][-2:])

    def _matmat(self, columns: Any) -> Any:
        if self._matrix is not None:
            return self._matrix @ columns
        with quietly():
            return np.array([self._solve(column) for column in np.asarray(columns).T]).T

    @cached_property
    def _solve(self) -> Product:
        matrix, rows, signs, normals, is_free, factors = self._system
        curvature = Compact(sparse.csr_array(*matrix), rows, signs)
        normals = sparse.csr_array(*normals)
        m = normals.shape[0]
        shifting = Shifting(Kkt(curvature, normals, Ordering(math.inf)), np.full(m, EXACT), 0.0)
        solve = shifting.on_face(np.append(np.ones(m, dtype=bool), ~is_free))
        return lambda v: solve(np.append(np.zeros(m), factors * v))[m:] * factors


def restore(version: int, *parts: Any) -> TangentInverse:
    """Stored pickles name this function: it must keep its name, its module and every format."""
    if version != FORMAT:
        raise ValueError(f"This result has format {version}; upgrade scipy_irn to open it.")
    return TangentInverse(*parts)
