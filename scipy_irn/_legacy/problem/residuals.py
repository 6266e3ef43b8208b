"""A sum of squares as the solver sees it: f and g, with the residuals and Jacobian behind them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._kernels.jit import NOTHING, Array
from ..._problem.box import Box
from ..._problem.choices import Differencing
from ..._problem.losses import Loss
from ..._problem.matrices import own_copy
from ..._problem.returns import FLOAT, BadReturn, as_array, complex_slope, quietly
from ..kernels.state import DOUBLE_EPS, SINGLE_EPS
from ..kernels.vectors import all_finite, dot
from .functions import Functions
from .residual_slopes import ResidualSlopes


class Sample:
    """The residuals at one x. Its Jacobian is added when that is needed.

    Under a loss, ``weights`` and ``curvatures`` are its slope and its curvature in each residual,
    over those of a plain square.
    """

    jacobian: Any = None
    g = table = NOTHING
    size = 0.0  # of the terms that make up r

    def __init__(self, x: Array, r: Array, loss: Loss | None, scale: float) -> None:
        self.key, self.r, self.weights, self.curvatures = x.tobytes(), r, None, NOTHING
        if loss is None:
            self.f = 0.5 * dot(r, r)
            return
        with quietly():
            squares = (r / scale) ** 2
            rho = as_array("loss", loss(squares), (3, r.size))
            self.f = 0.5 * scale * scale * float(rho[0].sum()) if all_finite(r) else math.inf
            self.weights, self.curvatures = rho[1], rho[1] + 2.0 * rho[2] * squares

    @property
    def f_slopes(self) -> Array:
        """The slope of f in each residual."""
        return self.r if self.weights is None else self.weights * self.r


class Residuals(Functions):
    """``fun`` returns residuals, and ``jac`` their Jacobian, unless that is differenced.

    As in scipy, ``nfev`` leaves out the calls for differences; ``calls`` has them all.
    """

    m, calls = -1, 0
    slopes: ResidualSlopes
    linearised: Sample | None = None  # the latest to get a Jacobian; only one is held

    def __init__(
        self,
        fun: Callable[[Any], Any],
        jac: Callable[[Array], Any] | None,
        loss: Loss | None,
        scale: float,
    ) -> None:
        super().__init__(fun, jac, ())
        self._loss, self._scale, self.has_gradient = loss, scale, True
        self._recent: list[Sample] = []
        self.state.value_eps = self.state.gradient_eps = DOUBLE_EPS
        self.may_be_single = False

    def start(self, x0: Array, box: Box, choices: Differencing, pattern: Any) -> Sample:
        """Evaluate x0, which shows how many residuals there are, and how precise."""
        returned, self.calls = np.atleast_1d(self.fun(x0.copy())), self.calls + 1
        if returned.ndim > 1:
            raise BadReturn(f"`fun` must return at most 1-d array_like; got {returned.shape}.")
        self.m, self._workers = returned.size, choices.workers
        self.state.value_eps = SINGLE_EPS if returned.dtype == np.float32 else DOUBLE_EPS
        self.slopes = ResidualSlopes(x0, self.m, box, choices, pattern, self.state.value_eps)
        self._recent = [self.sample_of(x0, self._checked_residuals(returned))]
        return self._recent[0]

    def value(self, x: Array) -> float:
        self.spend(1)
        return self.sample(x).f

    def gradient(self, x: Array) -> Array:
        return self.with_jacobian(x).g

    def gradients(self, points: Array, workers: Any) -> list[Array]:
        return [self.gradient(x) for x in points]

    def known(self, x: Array) -> Sample | None:
        key = x.tobytes()
        for sample in (self.linearised, *self._recent):
            if sample and sample.key == key:
                return sample
        return None

    def sample(self, x: Array) -> Sample:
        if (found := self.known(x)) is None:
            self.calls += 1
            found = self.sample_of(x, self._checked_residuals(self.fun(x.copy())))
            self._recent = [found, self._recent[0]]
        return found

    def sample_of(self, x: Array, r: Array) -> Sample:
        return Sample(x, r, self._loss, self._scale)

    def with_jacobian(self, x: Array) -> Sample:
        if (found := self.sample(x)).jacobian is not None:
            return found
        self.forget_jacobian()
        self._njev[0] += 1
        if not math.isfinite(found.f):
            found.g = np.full(x.size, math.nan)
            return found
        if self.jac is None:
            jacobian = self.slopes.differenced(self.read, x, found.r)
            self.state.gradient_eps = self.slopes.accuracy
        else:
            jacobian = self.slopes.given(self._checked_jacobian(self.jac(x.copy()), x), x, found.r)
        found.jacobian, self.linearised = jacobian, found
        found.table, found.size = self.slopes.table, self.slopes.size
        with quietly():
            found.g = np.asarray(jacobian.T @ found.f_slopes, dtype=float)
        return found

    def forget_jacobian(self) -> None:
        if self.linearised:
            self.linearised.jacobian = None

    @property
    def can_refine(self) -> bool:
        return self.jac is None and not self.slopes.is_sharp

    def refine_differences(self, x: Array) -> bool:
        """Take differences as well as can be from now on; return whether that is a change."""
        if not self.can_refine:
            return False
        self.slopes.refine_differences(self.read, x)
        self.forget_jacobian()
        return True

    def read(self, points: Array) -> Array:
        """The residuals at each row."""
        fun, m, self.calls = self.fun, self.m, self.calls + len(points)
        if points.dtype.kind == "c":
            return np.array([complex_slope("fun", fun(z), (m,), 1.0) for z in points])
        values, mapped = np.empty((len(points), m)), self._workers and self._workers(fun, points)
        for k, x in enumerate(mapped or points):
            r = x if mapped else fun(x)
            is_plain = type(r) is np.ndarray and r.shape == (m,) and r.dtype is FLOAT
            values[k] = r if is_plain else as_array("fun", r, (m,))
        return values

    def _checked_residuals(self, returned: Any) -> Array:
        if type(returned) is np.ndarray and returned.shape == (self.m,) and returned.dtype is FLOAT:
            return returned.copy()
        return np.array(as_array("fun", returned, (self.m,)), dtype=float)

    def _checked_jacobian(self, returned: Any, x: Array) -> Any:
        shape = self.m, x.size
        is_array = not (sparse.issparse(returned) or isinstance(returned, LinearOperator))
        found = np.atleast_2d(returned) if is_array else returned
        if found.shape != shape:
            raise BadReturn(f"`jac` returned shape {found.shape}; expected shape {shape}.")
        if is_array:
            return np.array(as_array("jac", found, shape), dtype=float, order="F")
        return own_copy(found) if sparse.issparse(found) else found
