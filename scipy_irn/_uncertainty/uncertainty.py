"""``uncertainty``, and the object that it returns."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import chdtri

from .._fitting.arguments import read_box
from .._kernels.jit import Array
from .._problem.warning import warn
from .._protocol.arguments import read_bounds, read_functions, read_start
from . import display
from .aims import Aim, Along, Derived, value_of
from .contour import contour
from .likelihood import Likelihood, half_squares
from .measurement import settled
from .minimum import LOWER, Lower, Minimum
from .refits import NoEnd, Profile, end_point

Which = int | str | Callable[[Array], Any]
Found = TypeVar("Found")

ONE_SIGMA, PROFILED = 0.6827, 0.97  # levels; the second reaches a little beyond two errors
PROFILE_POINTS = 21
MOST_MOVES = 5  # to a lower minimum, in one request
MOST_PLOTTED = 8  # parameters, unless the caller chooses them
SAME_COST = 1e-3
SAME_POINT = 1e-4  # standard errors: the searches cannot tell points this near apart


def uncertainty(
    fun: Callable[..., Any],
    result: OptimizeResult,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    errordef: float = 0.5,
    names: Iterable[str] | None = None,
) -> "Uncertainty":
    """Standard errors, profile-likelihood intervals and contours for a fit.

    Nothing is computed until you ask for it.

    Parameters
    ----------
    fun : callable
        The function that was minimised; or the residuals, if `result` is from ``least_squares``.
    result : OptimizeResult
        From any method of ``minimize``, or from ``least_squares`` with no robust loss.
    args, jac, bounds, constraints : optional
        As in the call that gave `result`.
    errordef : float, default 0.5
        The rise in f for one standard error. It is 0.5 for minus a log-likelihood, and 1 for a χ².
        For residuals, f is half their sum of squares: use 0.5 if each is divided by its error, or
        ``result.cost / (m - n)`` to take the errors from their scatter.
    names : sequence of str, optional
        A different name for each parameter.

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
    if not (np.ndim(errordef) == 0 and np.isreal(errordef) and 0.0 < errordef < math.inf):
        raise ValueError(f"`errordef` must be a positive number; got {errordef!r:.80}.")
    x, functions = read_start(result["x"], None)[0], read_functions(fun, jac, args)
    if "cost" in result:
        if not math.isclose(result["cost"], np.sum(result["fun"] ** 2) / 2, rel_tol=SAME_COST):
            raise ValueError("`result` has a robust `loss`. Minimise that cost by `minimize`.")
        functions = read_functions(*half_squares(fun, jac, functions.args), ())
    box = (read_box if "cost" in result and bounds is not None else read_bounds)(bounds, x.size)
    labels = [f"x[{i}]" for i in range(x.size)] if names is None else list(map(str, names))
    if isinstance(names, str) or not len(labels) == len(set(labels)) == x.size:
        raise ValueError(f"`names` must hold {x.size} different names; got {names!r:.80}.")
    likelihood = Likelihood(functions, x.size, box, constraints, float(errordef))
    return Uncertainty(likelihood, result, box.clip(x), tuple(labels))


class Uncertainty:
    """The errors and intervals of a fit. Get one from `uncertainty`, and print it for a table.

    If a lower minimum turns up, a warning gives it, and every answer then refers to that point.
    """

    def __init__(
        self, likelihood: Likelihood, result: OptimizeResult, x: Array, names: tuple[str, ...]
    ) -> None:
        self._likelihood, self._result, self._start, self.names = likelihood, result, x, names
        self._minimum: Minimum | None = None
        self._covariance: Array | None = None

    @property
    def x(self) -> Array:
        """The best point: that of the result, unless a better one has been found."""
        return self._ask("Errors", lambda minimum: minimum.best.copy())

    @property
    def fun(self) -> float:
        """f at `x`."""
        return self._ask("Errors", lambda minimum: minimum.f)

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

    def interval(self, which: Which, level: float = ONE_SIGMA) -> tuple[float, float]:
        """The ends of the profile-likelihood interval, at this confidence level.

        `which` is an index, a name or a function of x. An end is the bound if it reaches one, and
        infinite if f never rises enough. It is NaN, with a warning, if it cannot be found.
        For a one-sided limit at 95%, take one end at ``level=0.9``.
        """
        chosen, target = self._choice(which), _rise(level, 1)
        task = f"The interval of {self._label(chosen)}"
        return self._ask(task, lambda minimum: self._ends(minimum, chosen, target))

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
        pair, target = [self._index(i), self._index(j)], _rise(level, 2)
        lower, upper = self._likelihood.box
        if pair[0] == pair[1] or (lower == upper)[pair].any():
            raise ValueError(f"`i` and `j` must differ, and not be fixed; got {i!r} and {j!r}.")
        task = f"The contour of {self._label(pair[0])} and {self._label(pair[1])}"
        try:
            points, lost = self._ask(task, lambda minimum: contour(minimum, pair, target, size))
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
            return display.plot(self, chosen, self._likelihood.errordef)

    def __str__(self) -> str:
        return display.as_text(self._rows())

    def _repr_html_(self) -> str:
        return display.as_html(self._rows())

    def _rows(self) -> list[tuple[str, ...]]:
        return display.rows(self, np.equal(*self._likelihood.box))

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
        self._covariance = None
        if before or (minimum.best != start).any():
            decrease = (before.f if before else likelihood.value(start)) - minimum.f
            if abs(decrease) > LOWER * minimum.unit:
                cause = "A lower minimum has turned up" if before else "`result` is not a minimum"
                point = np.array2string(minimum.best, threshold=20, separator=", ")
                warn(f"{cause}: f changes by {-decrease:.3g} at {point}, which is now `x`.")
        if minimum.doubt:
            warn(f"The Hessian is in doubt, and so are `errors`; use `interval`. {minimum.doubt}")
        return minimum

    def _covariance_at(self, minimum: Minimum) -> Array:
        matrix, is_undetermined = minimum.axes.T @ minimum.axes, minimum.is_undetermined.copy()
        for j in np.flatnonzero(minimum.is_held).tolist():
            low, high = self._ends(minimum, j, 0.5)
            matrix[j, j], is_undetermined[j] = (high - low) ** 2, math.isinf(high - low)
        matrix[is_undetermined] = matrix[:, is_undetermined] = math.inf
        return matrix

    def _ends(self, minimum: Minimum, chosen: Any, target: float) -> tuple[float, float]:
        ends = []
        for side, word in (-1.0, "lower"), (1.0, "upper"):
            try:
                is_fixed = not callable(chosen) and minimum.is_fixed[chosen]
                x = (
                    minimum.x
                    if is_fixed
                    else end_point(minimum, _aim(minimum, chosen, side), target)
                )
                ends.append(math.nan if x is None else _checked_end(minimum, chosen, side, x))
            except NoEnd:
                ends.append(side * math.inf)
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
            ends = np.array(self._ends(minimum, chosen, _rise(PROFILED, 1)))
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
    return Along(minimum, minimum.x, [chosen], side * minimum.scales[[chosen]])


def _checked_end(minimum: Minimum, chosen: Any, side: float, x: Array) -> float:
    """The value at x, or NaN if a pole or a turn has led the search to the wrong side of the best.

    Where the best value is itself the end, the search may miss it by a hair.
    """
    end, best = _value(chosen, x), _value(chosen, minimum.best)
    if not side * (end - best) < 0.0:
        return end
    steps = SAME_POINT * np.diag(minimum.scales)
    nearby = minimum.likelihood.box.clip(minimum.best + np.vstack([steps, -steps]))
    is_best = any(abs(end - best) <= abs(_value(chosen, z) - best) for z in nearby)
    return best if is_best else math.nan


def _value(chosen: Any, x: Array) -> float:
    return value_of(chosen, x) if callable(chosen) else float(x[chosen])


def _rise(level: float, freedom: int) -> float:
    """By Wilks's theorem."""
    if not (np.ndim(level) == 0 and np.isreal(level) and 0.0 < level < 1.0):
        raise ValueError(f"`level` must be a probability between 0 and 1; got {level!r:.80}.")
    return 0.5 * float(chdtri(freedom, 1.0 - level))
