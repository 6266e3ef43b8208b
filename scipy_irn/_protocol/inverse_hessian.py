"""``hess_inv``: an operator, as L-BFGS-B's is, that also acts as an array, as BFGS's does."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._problem.differences import quietly

FORMAT = 2  # of the pickled form; 1 had no memory


class InverseHessian(NDArrayOperatorsMixin, LbfgsInvHessProduct):  # type: ignore[misc]
    """BFGS pairs over a diagonal. ``matrix``, if given, is their product already formed.

    ``@``, ``dot`` and ``matvec`` never form the n×n matrix. Anything else
    forms it once, and acts on it as on an ndarray: ``*`` is elementwise.
    """

    def __init__(
        self,
        sk: Array,
        yk: Array,
        initial: Array,
        matrix: Array | None = None,
        memory: dict[str, Any] | None = None,
    ) -> None:
        with quietly():
            super().__init__(sk, yk)
        self._initial, self._matrix = initial, matrix
        self._memory = memory  # for a warm start

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, self.sk, self.yk, self._initial, self._matrix, self._memory)

    def _matmat(self, columns: Any) -> Any:
        if self._matrix is not None:
            return self._matrix @ columns
        out = np.array(columns, dtype=np.result_type(columns, float))
        weights = np.asarray(self.rho)
        with quietly():
            shares = []
            for s, y, rho in zip(self.sk[::-1], self.yk[::-1], weights[::-1], strict=True):
                shares.append(rho * (s @ out))
                out -= np.outer(y, shares[-1])
            out *= self._initial[:, None]
            for s, y, rho in zip(self.sk, self.yk, weights, strict=True):
                out += np.outer(s, shares.pop() - rho * (y @ out))
        return out

    def _matvec(self, x: Any) -> Any:
        return self._matmat(np.reshape(x, (-1, 1)))[:, 0]

    def _adjoint(self) -> "InverseHessian":
        return self

    _transpose = _adjoint

    def _dense(self) -> Array:
        if self._matrix is None:
            self._matrix = self._matmat(np.eye(self.shape[0]))
        assert self._matrix is not None
        return self._matrix

    def todense(self) -> Array:
        return self._dense().copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._dense(), dtype=dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if ufunc is np.matmul and method == "__call__" and not keywords:
            left, right = inputs
            return self.dot(right) if left is self else self.dot(np.transpose(left)).T
        if "out" in keywords:
            keywords["out"] = tuple(map(_unwrap, keywords["out"]))
            self._memory = None
        return getattr(ufunc, method)(*map(_unwrap, inputs), **keywords)

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other)

    def __call__(self, x: Any) -> Any:
        return self.dot(x)

    def dot(self, x: Any) -> Any:
        return LinearOperator.dot(self, np.asarray(x) if isinstance(x, InverseHessian) else x)

    def __getitem__(self, index: Any) -> Any:
        return self._dense()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self._dense()[index], self._memory = value, None

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Array]:
        return iter(self._dense())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}")
        return getattr(self._dense(), name)

    def __repr__(self) -> str:
        return "<{}x{} inverse Hessian; use as an operator or an array>".format(*self.shape)

    def __str__(self) -> str:
        return str(self._dense()) if len(self) <= 10 else repr(self)

    __hash__ = object.__hash__


def _unwrap(value: Any) -> Any:
    return value._dense() if isinstance(value, InverseHessian) else value


def restore(version: int, *parts: Any) -> InverseHessian:
    """Stored pickles name this function: it must keep its name, its module and every format."""
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"This result has format {version}; upgrade scipy_irn to open it.")
    return InverseHessian(*parts)
