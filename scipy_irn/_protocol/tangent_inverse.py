"""``hess_inv`` under constraints: the inverse Hessian on the active ones' tangent space."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._constraints.answer import Answer
from .._constraints.kkt import Curvature, Kkt, Ordering, Shifting
from .._constraints.model import Lagrangian
from .._constraints.qp_step import EXACT
from .._constraints.tangent_space import TangentSpace
from .._kernels.jit import Array
from .._problem.metric import Product
from .._problem.returns import quietly
from .inverse_hessian import InverseHessian

FORMAT = 1  # of the pickled form


def tangent_inverse(model: Lagrangian, answer: Answer | None) -> dict[str, Any]:
    """From the verdict's Hessian if there is one, and else from the run's own. It makes no call."""
    n = model.problem.n
    if model.qp is None and not model.is_on_central_path:
        nothing = np.empty((0, n))
        unknown = InverseHessian(nothing, nothing, np.full(n, math.nan))
        return {"hess_inv": unknown, "hess_inv_kind": "singular"}
    if not model.problem.is_small:
        (widths, _, f_scale), m = model.scales, model.y.size
        curvature = model.hessian.scaled(model.scales)
        normals = model.qp_solver.normals[np.flatnonzero(model.sides[:m])]
        parts = _arrays(curvature.matrix), *curvature[1:], _arrays(normals), model.sides[m:] == 0.0
        inverse = TangentInverse((*parts, widths / math.sqrt(f_scale)))
        return {
            "hess_inv": inverse,
            "hess_inv_kind": "measured" if model.hessian.is_whole and answer else "estimated",
        }
    if answer is not None and (directions := answer.directions) is not None:
        return _formed(directions.T @ directions, answer.fields["hess_inv_kind"])
    space = TangentSpace(model)
    if answer is None:
        return _formed(space.estimated_inverse(), "estimated")
    fields = answer.fields
    return _formed(space.restricted(np.asarray(fields["hess_inv"])), fields["hess_inv_kind"])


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
        curvature = Curvature(sparse.csr_array(*matrix), rows, signs)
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
