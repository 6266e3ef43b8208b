"""``uncertainty``, and the object that it returns."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtri, fdtri

from .._fitting.arguments import UNBOUNDED
from .._fitting.least_squares import DEFAULTS
from .._kernels.jit import Array
from .._problem.functions import Bound
from .._problem.warning import warn
from .._protocol.arguments import read_bounds, read_functions, read_start
from . import display, plots
from .aims import Aim, Derived, along_parameter, value_of
from .contour import contour
from .derived import Region
from .likelihood import Likelihood
from .measurement import settled
from .minimum import LOWER, Lower, Minimum
from .refits import NoEnd, Profile, end_point
from .residuals import OfResiduals

Which = int | str | Callable[[Array], Any]
Found = TypeVar("Found")

ONE_SIGMA, PROFILED = 0.6827, 0.97  # levels; the second reaches a little beyond two errors
PROFILE_POINTS = 21
MOST_MOVES = 5  # to a lower minimum, in one request
MOST_PLOTTED = 8  # parameters, unless the caller chooses them
SAME_COST = 1e-3
SAME_VALUE = 1e-6  # of f, so that float32 may round it


def uncertainty(
    fun: Callable[..., Any],
    result: OptimizeResult,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    errordef: float | None = None,
    names: Iterable[str] | None = None,
    *,
    kwargs: Mapping[str, Any] | None = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
) -> "Uncertainty":
    """Standard errors, profile-likelihood intervals and contours for a fit.

    Nothing is computed until you ask for it.

    Parameters
    ----------
    fun : callable
        The function that was minimised; or the residuals, if `result` is from ``least_squares``.
    result : OptimizeResult
        From any method of ``minimize``, or from ``least_squares``.
    args, jac, bounds, constraints : optional
        As in the call that gave `result`.
    errordef : float, optional
        The rise in f for one standard error: 0.5 for minus a log-likelihood, and 1 for a χ². It is
        ``fun.errordef`` if there is one, and else 0.5. For residuals, f is half their sum of
        squares, and by default their scatter sets it. Pass 0.5 if each is divided by its error.
    names : sequence of str, optional
        A different name for each parameter.
    kwargs, loss, f_scale : optional
        As in the call of ``least_squares`` that gave `result`.

    Returns
    -------
    Uncertainty

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_irn import uncertainty
    >>> fun = lambda rate: rate[0] - 4 * np.log(rate[0])  # four events were counted
    >>> fit = minimize(fun, [1.0], bounds=[(1e-9, None)])
    >>> np.round(uncertainty(fun, fit, bounds=[(1e-9, None)]).interval(0), 1)
    array([2.3, 6.3])
    """
    if not (isinstance(result, dict) and "x" in result):
        raise TypeError(f"`result` must be an OptimizeResult; got {result!r:.80}.")
    call = fun, result, args, jac, bounds, constraints, errordef
    if errordef is None and "cost" not in result:
        errordef = getattr(fun, "errordef", 0.5)
    if errordef is not None and not _is_between(errordef, 0.0, math.inf):
        raise ValueError(f"`errordef` must be a positive number; got {errordef!r:.80}.")
    x, functions = read_start(result["x"], None)[0], read_functions(fun, jac, args)
    likelihood: Likelihood
    if "cost" in result:
        is_plain = math.isclose(result["cost"], np.sum(result["fun"] ** 2) / 2, rel_tol=SAME_COST)
        if loss == "linear" and not is_plain:
            raise ValueError(
                "`result` has a robust `loss`. Pass that here too, with its `f_scale`."
            )
        args = tuple(args) if isinstance(args, list) else functions.args
        given = {"fun": Bound(fun, args, kwargs or {}), "x0": x, "loss": loss, "f_scale": f_scale}
        given |= {"jac": Bound(jac, args, kwargs or {}) if callable(jac) else jac or "2-point"}
        given |= {"bounds": UNBOUNDED if bounds is None else bounds, "constraints": constraints}
        likelihood = OfResiduals(SimpleNamespace(**DEFAULTS | given), errordef and float(errordef))
    else:
        if kwargs:
            bound = (partial(f, **kwargs) if callable(f) else f for f in (fun, jac))
            functions = read_functions(next(bound), next(bound), args)
        box = read_bounds(bounds, x.size)
        likelihood = Likelihood(functions, x.size, box, constraints, float(errordef or 0.5))
    labels = [f"x[{i}]" for i in range(x.size)] if names is None else list(map(str, names))
    if isinstance(names, str) or not len(labels) == len(set(labels)) == x.size:
        raise ValueError(f"`names` must hold {x.size} different names; got {names!r:.80}.")
    again = partial(uncertainty, *call, labels, kwargs=kwargs, loss=loss, f_scale=f_scale)
    return Uncertainty(likelihood, result, likelihood.box.clip(x), tuple(labels), again)


class Uncertainty:
    """The errors and intervals of a fit. Get one from `uncertainty`, and print it for a table.

    If a lower minimum turns up, a warning gives it, and every answer then refers to that point.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        result: OptimizeResult | None,
        x: Array,
        names: tuple[str, ...],
        again: Callable[[], "Uncertainty"],
    ) -> None:
        self._likelihood, self._result, self._start, self.names = likelihood, result, x, names
        self._again = again
        self._minimum: Minimum | None = None
        self._covariance: Array | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the public call that made this, so any later version can open it."""
        is_known = self._minimum is not None and self._covariance is not None
        return self._again, (), {"x": self.x, "covariance": self.covariance} if is_known else None

    def __setstate__(self, state: dict[str, Array]) -> None:
        self._start, self._covariance = state["x"], state["covariance"]

    @property
    def x(self) -> Array:
        """The best point: that of the result, unless a better one has been found."""
        return self._settled().best.copy()

    @property
    def fun(self) -> float:
        """f at `x`."""
        return self._settled().f

    @property
    def covariance(self) -> Array:
        """From the measured Hessian. An undetermined parameter has inf in its row and column.

        The others' errors are for each parameter on a bound staying there. Its own error is the
        width of its `interval`, and is 0 only if it is fixed.
        """
        if self._covariance is None:
            self._covariance = self._ask("Errors", self._covariance_at)
        return self._covariance.copy()

    @property
    def errors(self) -> Array:
        """The standard errors, which are the roots of the diagonal of `covariance`."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlation(self) -> Array:
        """Between a fixed parameter and any other it is 0; for an undetermined one, NaN."""
        units = np.where(self.errors == 0.0, 1.0, self.errors)
        with np.errstate(invalid="ignore"):
            found = (self.covariance / units / units[:, None]).clip(-1.0, 1.0)
        np.fill_diagonal(found, 1.0)
        return found

    @property
    def at_bound(self) -> np.ndarray:
        """Whether each parameter is on one of its bounds."""
        x, (lower, upper) = self.x, self._likelihood.box
        return (x <= lower) | (x >= upper)

    @property
    def undetermined(self) -> np.ndarray:
        """Whether f stays level as each parameter moves, with the others following it."""
        return np.isinf(self.errors)

    def propagate(self, function: Callable[[Array], Any]) -> tuple[Any, Any]:
        """The value of a function of x and its standard error, to first order in `covariance`.

        It may return an array. An error is infinite if the data do not determine that value.
        """

        def values_at(x: Array) -> Array:
            return np.array(function(x.copy()), dtype=float)

        errors, minimum = self.errors, self._settled()
        is_held, values = minimum.is_held & (errors < math.inf), values_at(minimum.best)
        ways = np.vstack([minimum.axes, np.diag(errors)[is_held]])
        found = np.hypot.reduce(minimum.changes(values_at, ways), initial=0.0) if len(ways) else 0.0
        is_free = minimum.is_free_to_move(values_at) | np.zeros(values.shape, dtype=bool)
        return values[()], np.where(is_free, math.inf, found)[()]

    def interval(self, which: Which, level: float = ONE_SIGMA) -> tuple[float, float]:
        """The ends of the profile-likelihood interval, at this confidence level.

        `which` is an index, a name or a function of x. An end is the bound if it reaches one, and
        infinite if f never rises enough. It is NaN, with a warning, if it cannot be found.
        For a function, the ends are its least and greatest values over the region of that level.
        For a one-sided limit at 95%, take one end at ``level=0.9``.
        """
        chosen = self._choice(which)
        task = f"The interval of {self._label(chosen)}"
        return self._ask(task, lambda minimum: self._ends(minimum, chosen, self._rise(level, 1)))

    def profile(self, which: Which, values: Any = None) -> tuple[Array, Array]:
        """Values of `which`, and the least rise in f at each. A rise that is not found is NaN.

        By default there are 21 values, which reach just beyond two standard errors either way.
        """
        chosen = self._choice(which)
        given = None if values is None else np.array(values, dtype=float, ndmin=1)
        if given is not None and (given.ndim > 1 or not np.isfinite(given).all()):
            raise ValueError(f"`values` must be a vector of finite numbers; got {values!r:.80}.")
        task = f"The profile of {self._label(chosen)}"
        return self._ask(task, lambda minimum: self._profile(minimum, chosen, given))

    def contour(
        self, i: int | str, j: int | str, level: float = ONE_SIGMA, size: int = 40
    ) -> Array:
        """Points round the region that holds two parameters jointly, at this confidence level.

        It has shape (size + 1, 2), as the first point is repeated last. It follows any bound that
        cuts the region. If the region has no end, it is empty, with a warning.
        """
        pair = [self._index(i), self._index(j)]
        lower, upper = self._likelihood.box
        if pair[0] == pair[1] or (lower == upper)[pair].any():
            raise ValueError(f"`i` and `j` must differ, and not be fixed; got {i!r} and {j!r}.")
        task = f"The contour of {self._label(pair[0])} and {self._label(pair[1])}"
        try:
            points, lost = self._ask(
                task, lambda minimum: contour(minimum, pair, self._rise(level, 2), size)
            )
        except NoEnd:
            warn(f"{task} is not closed, as f never rises enough in some direction.")
            return np.empty((0, 2))
        if lost:
            warn(f"{task} lacks {lost} of its {size} points, which could not be found.")
        return points

    def plot(self, which: Sequence[int | str] | None = None) -> Any:
        """A matplotlib figure of profiles, and contours at 68% and 95%. Quadratics are dashed.

        `which` chooses the parameters; by default it is all that are not fixed, if at most eight.
        """
        lower, upper = self._likelihood.box
        chosen = [
            self._index(i) for i in (np.flatnonzero(lower < upper) if which is None else which)
        ]
        if not chosen or (which is None and len(chosen) > MOST_PLOTTED):
            raise ValueError(f"Choose a few parameters by `which`; there are {len(chosen)}.")
        with self._likelihood.progress.of("The plot"):
            self._settled()  # the scatter is then known
            rises = np.array([[self._rise(level, k) for k in (1, 2)] for level in plots.LEVELS])
            return plots.profiles(self, chosen, self._likelihood.errordef, rises)

    def __str__(self) -> str:
        return display.as_text(self._table(), self._notes())

    def _repr_html_(self) -> str:
        return display.as_html(self._table(), self._notes())

    def _table(self) -> display.Table:
        kinds = [np.equal(*self._likelihood.box), self.undetermined, self.at_bound]
        flags, freedom = (
            np.select(kinds, ["fixed", "undetermined", "at bound"], ""),
            self._likelihood.freedom,
        )
        scale = f"errordef = {self._likelihood.errordef:g}"
        if freedom < math.inf:
            scale = f"from the scatter, with {freedom} degrees of freedom"
        return display.table(scale, zip(self.names, self.x, self.errors, flags, strict=True))

    def _notes(self) -> list[str]:
        return []

    def _rise(self, level: float, count: int) -> float:
        return rise_at(level, count, self._likelihood.freedom)

    def _settled(self) -> Minimum:
        return self._ask("Errors", lambda minimum: minimum)

    def _ask(self, task: str, question: Callable[[Minimum], Found]) -> Found:
        """Ask it of the best minimum, and again if it turns up a better one."""
        with self._likelihood.progress.of(task):
            minimum = self._minimum or self._settle(self._start, self._result)
            for _ in range(MOST_MOVES):
                try:
                    return question(minimum)
                except Lower as lower:
                    minimum = self._settle(lower.x, None)
        raise RuntimeError(f"{task} keeps finding lower points. Is f noisy, or unbounded below?")

    def _settle(self, start: Array, result: OptimizeResult | None) -> Minimum:
        likelihood, before = self._likelihood, self._minimum
        minimum = self._minimum = Minimum(likelihood, settled(likelihood, start, result))
        self._covariance = None if before else self._covariance
        if before or result:
            decrease = (before.f if before else self._at_result(minimum, start)) - minimum.f
            if abs(decrease) > LOWER * minimum.unit and not likelihood.is_exact:
                cause = "A lower minimum has turned up" if before else "`result` is not a minimum"
                point = np.array2string(minimum.best, threshold=20, separator=", ")
                warn(f"{cause}: f changes by {-decrease:.3g} at {point}, which is now `x`.")
        if minimum.doubt:
            warn(f"The Hessian is in doubt, and so are `errors`; use `interval`. {minimum.doubt}")
        return minimum

    def _at_result(self, minimum: Minimum, x: Array) -> float:
        """f there. A warning says if the result has another value, as after a slip in `args`."""
        likelihood, result = self._likelihood, self._result or OptimizeResult()
        if isinstance(likelihood, OfResiduals):
            sample, claimed = likelihood.residuals.sample(x), result["cost"]
            if (count := np.size(result["fun"])) != sample.r.size:
                raise ValueError(f"`fun` must return the {count} residuals that `result` has.")
            f = sample.f
        else:
            f = minimum.f if (minimum.best == x).all() else likelihood.value(x)
            claimed = float(np.asarray(result.get("fun", f)).item())
        is_other = abs(f - claimed) > max(LOWER * minimum.unit, SAME_VALUE * abs(f))
        if is_other and (x == result["x"]).all() and not likelihood.is_exact:
            values = f"`fun` gives {f:.6g} at `result.x`, where `result` has {claimed:.6g}."
            warn(f"{values} Are `args` and `kwargs` those of the fit?")
        return f

    def _covariance_at(self, minimum: Minimum) -> Array:
        matrix, is_undetermined = minimum.axes.T @ minimum.axes, minimum.is_undetermined.copy()
        for j in np.flatnonzero(minimum.is_held).tolist():
            low, high = self._ends(minimum, j, 0.5)
            matrix[j, j], is_undetermined[j] = (high - low) ** 2, math.isinf(high - low)
        matrix[is_undetermined] = matrix[:, is_undetermined] = math.inf
        return matrix

    def _ends(self, minimum: Minimum, chosen: Any, target: float) -> tuple[float, float]:
        if self._likelihood.is_exact:
            is_free = minimum.is_free_to_move(lambda x: np.array(_value(chosen, x)))
            return (-math.inf, math.inf) if is_free else (_value(chosen, minimum.x),) * 2
        ends, region = [], Region(minimum, chosen, target) if callable(chosen) else None
        for side, word in (-1.0, "lower"), (1.0, "upper"):
            ends.append(region.end(side) if region else _end(minimum, chosen, side, target))
            if math.isnan(ends[-1]):
                advice = "If f is not defined that far, give `bounds`."
                warn(f"The {word} end for {self._label(chosen)} could not be found. {advice}")
        return ends[0], ends[1]

    def _profile(self, minimum: Minimum, chosen: Any, values: Array | None) -> tuple[Array, Array]:
        best, aims = (
            _value(chosen, minimum.x),
            [_aim(minimum, chosen, side) for side in (-1.0, 1.0)],
        )
        unit = 1.0 if callable(chosen) else minimum.scales[chosen]
        if values is None:
            ends = np.array(self._ends(minimum, chosen, self._rise(PROFILED, 1)))
            spare = best + np.array([-2.0, 2.0]) * [
                min(aim.scale, aim.limit / 2) * unit for aim in aims
            ]
            low, high = np.where(np.isfinite(ends), ends, spare)
            values = np.linspace(low, high, PROFILE_POINTS)
        rises, profiles = np.full(values.size, np.nan), [Profile(minimum, aim) for aim in aims]
        for k in np.argsort(np.abs(values - best)):
            is_above, distance = int(values[k] > best), abs(values[k] - best) / unit
            if distance <= aims[is_above].limit:
                rises[k] = minimum.unit * profiles[is_above](distance)
        if missing := np.count_nonzero(np.isnan(rises)):
            warn(f"The profile of {self._label(chosen)} could not be found at {missing} values.")
        return values, rises

    def _choice(self, which: Which) -> Any:
        return which if callable(which) else self._index(which)

    def _index(self, which: Any) -> int:
        n = len(self.names)
        if isinstance(which, str):
            if which not in self.names:
                raise ValueError(f"{which!r} is not among the `names`, {self.names!r:.200}.")
            return self.names.index(which)
        if not isinstance(which, int | np.integer):
            raise TypeError(f"A parameter is chosen by its index or its name; got {which!r:.80}.")
        if not -n <= which < n:
            raise IndexError(f"There is no parameter {which}, among {n}.")
        return int(which) % n

    def _label(self, chosen: Any) -> str:
        return "the function `which`" if callable(chosen) else repr(self.names[chosen])


def _aim(minimum: Minimum, chosen: Any, side: float) -> Aim:
    if callable(chosen):
        return Derived(minimum, chosen, side)
    return along_parameter(minimum, chosen, side)


def _end(minimum: Minimum, j: int, side: float, target: float) -> float:
    aim = along_parameter(minimum, j, side)
    try:
        x = minimum.x if minimum.is_fixed[j] else end_point(minimum, aim, target)
    except NoEnd:
        return side * math.inf
    return math.nan if x is None else float(x[j])


def _value(chosen: Any, x: Array) -> float:
    return value_of(chosen, x) if callable(chosen) else float(x[chosen])


def rise_at(level: float, count: int, freedom: float) -> float:
    """For this count of parameters: by Wilks's theorem, or by Fisher's F if the scale is fitted."""
    if not _is_between(level, 0.0, 1.0):
        raise ValueError(f"`level` must be a probability between 0 and 1; got {level!r:.80}.")
    if freedom == math.inf:
        return 0.5 * float(chdtri(count, 1.0 - level))
    return 0.5 * count * float(fdtri(count, freedom, level))


def _is_between(number: Any, low: float, high: float) -> bool:
    return bool(np.ndim(number) == 0 and np.isreal(number) and low < number < high)
