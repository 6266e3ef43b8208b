"""Residuals as a likelihood: their scatter, and their minimum as least squares measures it."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._fitting.arguments import read_box, read_loss
from .._fitting.covariance import UNKNOWN, determined_axes, estimate
from .._fitting.fit import Fit
from .._fitting.least_squares import solved
from .._kernels.jit import Array
from .._problem.endings import Status
from .._problem.functions import Functions
from .._problem.precision import LIKELY_ROUNDINGS
from .._problem.residuals import Residuals
from .._problem.returns import quietly
from .._problem.warning import warn
from .likelihood import Likelihood, Measurement

NO_VARIANCE = 1e-12  # of a correlation matrix's eigenvalues: a constraint holds that direction


class OfResiduals(Likelihood):
    """f is the cost. With no ``errordef``, that comes from the scatter, once it is measured.

    A robust cost has no rise that means one error. So with no ``errordef``, f then turns into the
    quadratic that the sandwich covariance describes.
    """

    rank = 0  # of the Jacobian, once that is measured
    _quadratic: tuple[Array, float, Array] | None = None  # its centre, its least value and its root

    def __init__(
        self, call: SimpleNamespace, errordef: float | None, fit: Fit | None = None
    ) -> None:
        """``call`` holds the arguments of `least_squares`; ``fit`` is any run that it has had."""
        self._call, self._fit, self.is_absolute = call, fit, errordef is not None
        jac, n = call.jac if callable(call.jac) else None, np.size(call.x0)
        self.residuals = Residuals(call.fun, jac, *read_loss(call.loss, call.f_scale))
        functions = Functions(self._cost, jac and self._slope, ())
        super().__init__(functions, n, read_box(call.bounds, n), call.constraints, errordef or 0.5)

    def measured(self, x: Array) -> Measurement:
        """From the Jacobian, as `curve_fit` does it."""
        fit = self._fit or solved(SimpleNamespace(**vars(self._call) | {"x0": x}))[1]
        self._fit = None
        problem, n = fit.problem, x.size
        (x, _, cost, *_), whole, matrix, _ = estimate(fit, self.is_absolute, self._call.fun)
        (lower, upper), axes = self.box, whole
        if (is_held := ((x <= lower) | (x >= upper)) & (lower < upper)).any():
            active = np.empty((0, n)) if fit.normals is None else fit.normals
            with quietly():
                axes = determined_axes(problem, np.vstack([active, np.eye(n)[is_held]]))
        halves, is_undetermined, doubt = axes.halves * ~is_held, axes.is_undetermined, ""
        if fit.verdict.status != Status.SUCCESS:
            doubt = f"No minimum was confirmed there. {fit.verdict.message}"
        self.rank = len(whole.halves)
        if self.is_absolute:
            return Measurement(x, cost, halves, axes.null, is_undetermined, doubt)
        self.freedom = problem.functions.m - self.rank
        if self.freedom <= 0:
            advice = "If the errors are known, give `errordef`, or `absolute_sigma` to `fit_model`."
            warn(f"{UNKNOWN}: no residual is left over to show the scatter. {advice}")
            self.freedom, self._quadratic = math.inf, (x, cost, np.empty((0, n)))
            return Measurement(x, cost, halves[:0], np.eye(n), lower < upper, doubt)
        self.is_exact = 2.0 * cost <= (LIKELY_ROUNDINGS * problem.slopes.rounding) ** 2
        self.errordef = max(cost / self.freedom, float(np.finfo(float).tiny))
        if problem.functions.loss and not self.is_exact:
            halves, root = _square_roots(matrix / (2.0 * self.errordef))
            self._quadratic = x, cost, root
            return Measurement(x, cost, halves, whole.null, whole.is_undetermined, doubt)
        return Measurement(x, cost, halves, axes.null, is_undetermined, doubt)

    def _cost(self, x: Array) -> float:
        if self._quadratic is None:
            return self.residuals.sample(x).f
        centre, least, root = self._quadratic
        return least + 0.5 * float(np.sum((root @ (x - centre)) ** 2))

    def _slope(self, x: Array) -> Any:
        if self._quadratic is None:
            return self.residuals.sample(x).slopes @ self.residuals.jacobian(x)
        centre, _, root = self._quadratic
        return root @ (x - centre) @ root


def _square_roots(covariance: Array) -> tuple[Array, Array]:
    """Of it and of its inverse, by rows, over the parameters with a finite variance."""
    errors = np.nan_to_num(np.sqrt(covariance.diagonal()), posinf=0.0)
    units = np.where(errors > 0.0, errors, np.inf)
    finite = np.where(np.isfinite(covariance), covariance, 0.0)
    values, vectors = np.linalg.eigh(finite / units / units[:, None])
    roots, vectors = np.sqrt(values[values > NO_VARIANCE]), vectors.T[values > NO_VARIANCE]
    return roots[:, None] * vectors * errors, vectors / roots[:, None] / units
