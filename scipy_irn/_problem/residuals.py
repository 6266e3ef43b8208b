"""Calls to the user's residuals and their Jacobian: counted, checked, and summed to a cost."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import NOTHING, Array
from .functions import DOUBLE_EPS, SINGLE_EPS, Functions, Map
from .losses import Loss
from .returns import FLOAT, BadReturn, as_array, complex_slope


class Sample(NamedTuple):
    """The residuals at one x. ``slopes`` are the cost's in each of them.

    Under a loss, ``weights`` and ``curvatures`` are its slope and its curvature in each residual,
    over those of a plain square.
    """

    x: Array
    r: Array
    f: float
    slopes: Array
    weights: Array = NOTHING
    curvatures: Array = NOTHING


class Residuals(Functions):
    """``fun`` returns residuals, and ``jac`` their Jacobian, unless that is differenced.

    As in scipy, ``nfev`` leaves out the calls for differences; ``calls`` has them all.
    """

    m, calls, eps = -1, 0, DOUBLE_EPS
    workers: Map | None = None

    def __init__(
        self, fun: Callable[[Any], Any], jac: Any, loss: Loss | None, scale: float
    ) -> None:
        super().__init__(fun, jac, ())
        self.loss, self._scale = loss, scale
        # Our own arithmetic is quiet, but the user's functions keep the user's settings.
        self.as_caller = partial(np.errstate, **np.geterr())

    def sample(self, x: Array, counts: bool = True) -> Sample:
        """Unless it ``counts``, the call is as one for a difference. The first shows r's size."""
        if counts and self.is_limited:
            self.spend(1)
        else:
            self.nfev += counts
        self.calls += 1
        with self.as_caller():
            r = self.fun(x.copy())
        if self.m < 0:
            self.m, kind = np.size(r), getattr(r, "dtype", None)
            self.eps = SINGLE_EPS if kind == np.float32 else DOUBLE_EPS
            if np.ndim(r) > 1:
                raise BadReturn(f"`fun` must return at most 1-d array_like; got {np.shape(r)}.")
        is_usual = type(r) is np.ndarray and r.shape == (self.m,) and r.dtype == FLOAT
        r = r.copy() if is_usual else self._checked_residuals(r)
        return Sample(x, r, 0.5 * float(r.dot(r)), r) if self.loss is None else self.sample_of(x, r)

    def sample_of(self, x: Array, r: Array) -> Sample:
        if self.loss is None:
            return Sample(x, r, 0.5 * float(r.dot(r)), r)
        squares = (r / self._scale) ** 2
        rho, weights, bends = as_array("loss", self.loss(squares), (3, r.size)).astype(float)
        f = 0.5 * self._scale**2 * float(rho.sum()) if np.isfinite(r).all() else math.inf
        return Sample(x, r, f, weights * r, weights, weights + 2.0 * bends * squares)

    def read(self, points: Array) -> Array:
        """The residuals at each row, which is used up. At complex points, their imaginary parts."""
        fun, shape, self.calls = self.fun, (self.m,), self.calls + len(points)
        values = np.empty((len(points), self.m))
        with self.as_caller():
            if points.dtype.kind == "c":
                return np.array([complex_slope("fun", fun(z), shape, 1.0) for z in points])
            # A generator would turn the user's StopIteration into another error.
            found = points if self.workers is None else self.workers(fun, points)
            for k, r in enumerate(found):
                r = fun(r) if self.workers is None else r  # which also lets the last ones go
                is_usual = type(r) is np.ndarray and r.shape == shape and r.dtype == FLOAT
                values[k] = r if is_usual else self._checked_residuals(r)
        return values

    def jacobian(self, x: Array) -> Any:
        """An array in Fortran's order, a CSC matrix or an operator."""
        assert self.jac is not None
        with self.as_caller():
            found, shape = self.jac(x.copy()), (self.m, x.size)
        is_operator, is_sparse = isinstance(found, LinearOperator), sparse.issparse(found)
        if is_array := not (is_operator or is_sparse):
            is_vector = np.ndim(found) < 2 and 1 in shape
            found = as_array("jac", found, shape) if is_vector else _unmasked("jac", found)
        if np.shape(found) != shape:
            raise BadReturn(f"`jac` returned shape {np.shape(found)}; expected shape {shape}.")
        if is_array:
            return np.array(as_array("jac", found, shape), dtype=float, order="F")
        return found if is_operator else sparse.csc_array(found, dtype=float, copy=True)

    def _checked_residuals(self, returned: Any) -> Array:
        return np.array(as_array("fun", _unmasked("fun", returned), (self.m,)), dtype=float)


def _unmasked(name: str, returned: Any) -> Any:
    if isinstance(returned, np.ma.MaskedArray) and np.ma.is_masked(returned):
        raise BadReturn(
            f"`{name}` returned masked values. Leave them out, or fill them: with 0 to ignore them."
        )
    return returned
