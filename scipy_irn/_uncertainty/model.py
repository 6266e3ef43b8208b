"""``fit_model``, and the object that it returns."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._fitting.arguments import UNBOUNDED, parameter_names
from .._fitting.curve_fit import fitted
from .._fitting.data import Curve
from .._kernels.jit import Array
from . import display, plots
from .residuals import OfResiduals
from .uncertainty import ONE_SIGMA, Uncertainty, rise_at

STRONG, MOST_LISTED = 0.5, 10  # the least correlation that is printed, and how many are
CURVE_POINTS = 200


def fit_model(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Any = None,
    *,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> "ModelFit":
    """Fit ``ydata = f(xdata, *parameters)``, for values, errors, intervals, bands and plots.

    The arguments and the errors raised are those of `curve_fit`. Unless `absolute_sigma` is set,
    the scatter is estimated from the fit, and intervals and bands allow for that by Student's t.

    Returns
    -------
    ModelFit
        Its parameters have the names that `f` gives them.

    Examples
    --------
    >>> from scipy_irn import fit_model
    >>> fit = fit_model(lambda x, slope, level: slope * x + level, [0, 1, 2], [1.0, 3.1, 4.9])
    >>> fit.names, fit.x.round(3), fit.errors.round(3)
    (('slope', 'level'), array([1.95, 1.05]), array([0.087, 0.112]))
    """
    kwargs.pop("full_output", None)  # the result holds more than that would
    # Intervals call f later on, when the caller may have put other data in these arrays.
    xdata, ydata, sigma = map(_copied, (xdata, ydata, sigma))
    given = p0, sigma, check_finite, bounds, method, jac, nan_policy
    result, fit, call = fitted(f, xdata, ydata, *given, kwargs)
    quiet: dict[str, Any] = {"callback": None, "verbose": 0, "workers": None}
    call = SimpleNamespace(**vars(call) | quiet)  # for any later run
    likelihood = OfResiduals(call, 0.5 if absolute_sigma else None, fit)
    names = parameter_names(f)[: result.x.size]
    names += [f"p[{j}]" for j in range(len(names), result.x.size)]
    every = f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, method, jac
    again = partial(fit_model, *every, nan_policy=nan_policy, **kwargs | quiet)
    return ModelFit(likelihood, call.fun, result.x, tuple(names), again)


class ModelFit(Uncertainty):
    """A fitted curve. Get one from `fit_model`, and print it for a report."""

    _likelihood: OfResiduals

    def __init__(
        self,
        likelihood: OfResiduals,
        curve: Curve,
        x: Array,
        names: tuple[str, ...],
        again: Callable[[], Uncertainty],
    ) -> None:
        super().__init__(likelihood, None, x, names, again)
        self._curve = curve
        self._settled()

    @property
    def residuals(self) -> Array:
        """Each observation less the model's value. Any that the fit left out are not here."""
        return self._curve.ydata - self._model(self._curve.xdata, self.x)

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals, each divided by its `sigma`."""
        return float(np.sum(self._curve(self.x) ** 2))

    @property
    def degrees_of_freedom(self) -> int:
        """The count of observations, less that of the parameters that the fit determines."""
        return self.residuals.size - self._likelihood.rank

    def predict(
        self, x: Any, level: float = ONE_SIGMA, scatter: bool = False
    ) -> tuple[Array, Array, Array]:
        """The model's values at x, and the low and high edges of their band, from `covariance`.

        With `scatter`, the band is for a new measurement. Its `sigma` is interpolated between
        those of the data, or is their median if x has several dimensions.
        """
        x = np.asarray(x, dtype=float) if isinstance(x, list | tuple | np.ndarray) else x
        values, errors = self.propagate(partial(self._model, x))
        errors = np.hypot(errors, self._scatter() * self._sigma_at(x)) if scatter else errors
        width = math.sqrt(2.0 * rise_at(level, 1, self._likelihood.freedom)) * errors
        return values, values - width, values + width

    def plot_fit(self, level: float = ONE_SIGMA) -> Any:
        """A matplotlib figure of the data and the curve with its band, over the residuals.

        If `xdata` is not one number for each observation, they are drawn in their order.
        """
        xdata, seen = self._curve.xdata, np.asarray(self._curve.ydata)
        if (places := _as_axis(xdata, seen.size)) is None:
            places = grid = np.arange(float(seen.size))
            band = self.predict(xdata, level)
        else:
            band = self.predict(
                grid := np.linspace(places.min(), places.max(), CURVE_POINTS), level
            )
        bars = None if self._curve.root is None else self._scatter() * self._sigma_at(xdata)
        return plots.curve(places, seen, bars, self.residuals, grid, band, level)

    def __repr__(self) -> str:
        return str(self)

    def _notes(self) -> list[str]:
        chi_square, freedom = self.chi_square, self.degrees_of_freedom
        reduced = f", or {chi_square / freedom:.3g} each" if freedom > 0 else ""
        notes = [f"χ² = {chi_square:.4g} for {freedom} degrees of freedom{reduced}"]
        correlation, names = np.nan_to_num(np.triu(self.correlation, 1)), self.names
        strongest = np.argsort(-np.abs(correlation), axis=None)[:MOST_LISTED]
        for i, j in zip(*np.unravel_index(strongest, correlation.shape), strict=True):
            if abs(correlation[i, j]) >= STRONG:
                pair = f"{display.printable(names[i])} and {display.printable(names[j])}"
                notes.append(f"correlation of {pair}: {correlation[i, j]:+.3f}")
        return notes

    def _model(self, x: Any, parameters: Array) -> Any:
        return np.asarray(self._curve.function(x, *parameters), dtype=float)

    def _scatter(self) -> float:
        """Of one observation, as a multiple of its `sigma`. Outliers do not widen a robust one."""
        if self._likelihood.is_absolute:
            return 1.0
        if self._likelihood.residuals.loss:
            return float(np.median(np.abs(self._curve(self.x))) / ndtri(0.75))
        freedom = self.degrees_of_freedom
        return math.sqrt(self.chi_square / freedom) if freedom > 0 else math.inf

    def _sigma_at(self, x: Any) -> Any:
        if (root := self._curve.root) is None:
            return 1.0
        sigma = np.abs(root) if root.ndim == 1 else np.linalg.norm(root, axis=1)
        if sigma.size == 1 or np.array_equal(x, self._curve.xdata):
            return sigma if sigma.size > 1 else sigma[0]
        if (places := _as_axis(self._curve.xdata, sigma.size)) is None:
            return np.median(sigma)
        return np.interp(x, places[order := np.argsort(places)], sigma[order])


def _copied(given: Any) -> Any:
    return given.copy() if isinstance(given, np.ndarray) else given


def _as_axis(xdata: Any, count: int) -> Array | None:
    is_numbers = getattr(getattr(xdata, "dtype", None), "kind", "O") in "iuf"
    return np.asarray(xdata, dtype=float) if is_numbers and xdata.shape == (count,) else None
