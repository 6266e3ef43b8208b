"""``hess_inv``: an operator, as L-BFGS-B's is, that also acts as an array, as BFGS's does."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array
from .._problem.returns import quietly

FORMAT = 2  # of the pickled form; 1 had no memory
FORMED_UP_TO = 30_000  # variables; the matrix then takes 6.7 GiB
BLOCK_BYTES = 2**22  # of the columns that are formed at one time


class InverseHessian(NDArrayOperatorsMixin, LbfgsInvHessProduct):  # type: ignore[misc]
    """The ``hess_inv`` of a result.

    BFGS pairs over a diagonal. ``matrix``, if given, is their product already formed.

    ``@``, ``dot`` and ``matvec`` never form the n×n matrix, nor does asking for an attribute.
    Any other use forms it once, and acts on it as on an ndarray: ``*`` is elementwise.
    """

    _checksum: int | None = None  # of the matrix, as it was formed from the pairs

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
        """A matrix that the pairs give again is left out. A view may have written to it."""
        is_spare = self._checksum is not None and self._checksum == zlib.crc32(self._dense().data)
        matrix = None if is_spare else self._matrix
        return restore, (FORMAT, self.sk, self.yk, self._initial, matrix, self._memory)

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
            n = len(self)
            if n > FORMED_UP_TO:
                raise MemoryError(
                    f"`hess_inv` is an array only up to n = {FORMED_UP_TO}; at n = {n} that would "
                    f"take {8 * n * n / 2**30:.0f} GiB. Use `hess_inv @ v`, which needs no matrix."
                )
            matrix, width = np.empty((n, n)), max(1, BLOCK_BYTES // (8 * n))
            for first in range(0, n, width):
                columns = matrix[:, first : first + width]
                columns[:] = self._matmat(np.eye(n, columns.shape[1], -first))
            self._matrix, self._checksum = matrix, zlib.crc32(matrix.data)
        return self._matrix

    def todense(self) -> Array:
        return self._dense().copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._dense(), dtype=dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if ufunc is np.matmul and method == "__call__" and not keywords:
            left, right = inputs
            return self @ right if left is self else self._along(left, -1)
        if "out" in keywords:
            keywords["out"] = tuple(map(_unwrap, keywords["out"]))
            self._memory = None
        return getattr(ufunc, method)(*map(_unwrap, inputs), **keywords)

    def __matmul__(self, other: Any) -> Any:
        return self._along(other, -2) if _is_stack(other) else self.dot(other)

    def _along(self, stack: Any, axis: int) -> np.ndarray:
        """Multiply each vector that lies along this axis. The matrix is symmetric."""
        moved = np.moveaxis(np.asanyarray(stack), axis, 0)
        if len(moved) != len(self):
            raise ValueError(f"Shapes {self.shape} and {np.shape(stack)} cannot be multiplied.")
        product = self._matmat(moved.reshape(len(self), -1))
        return np.moveaxis(product.reshape(moved.shape), 0, axis)

    def __call__(self, x: Any) -> Any:
        return self.dot(x)

    def dot(self, x: Any) -> Any:
        if _is_stack(x):
            return np.moveaxis(self._along(x, -2), -2, 0)  # as ndarray.dot orders the axes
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
        if self._matrix is not None:
            return getattr(self._matrix, name)
        n, zeros = len(self), np.broadcast_to(0.0, self.shape)
        if name in ("size", "itemsize", "nbytes", "device"):
            return getattr(zeros, name)
        known = {"real": self, "imag": zeros, "mT": self, "base": None, "strides": (8 * n, 8)}
        return known.get(name, _Deferred(lambda: getattr(self._dense(), name)))

    def __repr__(self) -> str:
        return "<{}x{} inverse Hessian; use as an operator or an array>".format(*self.shape)

    def __str__(self) -> str:
        return str(self._dense()) if len(self) <= 10 else repr(self)

    __hash__ = object.__hash__


class _Deferred:
    """A method of the matrix, or a view such as ``flat``. Only its use forms the matrix."""

    def __init__(self, fetch: Callable[[], Any]) -> None:
        self._fetch = fetch

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._fetch()(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._fetch(), name)

    def __getitem__(self, index: Any) -> Any:
        return self._fetch()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self._fetch()[index] = value

    def __len__(self) -> int:
        return len(self._fetch())

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fetch())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._fetch(), dtype=dtype)


def _is_stack(value: Any) -> bool:
    return np.ndim(value) > 2


def _unwrap(value: Any) -> Any:
    return value._dense() if isinstance(value, InverseHessian) else value


def restore(version: int, *parts: Any) -> InverseHessian:
    """Stored pickles name this function: it must keep its name, its module and every format."""
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"This result has format {version}; upgrade scipy_irn to open it.")
    return InverseHessian(*parts)
