"""``least_squares``, with scipy's arguments."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._problem.choices import BY_DEFAULT
from .._problem.functions import Bound
from .._problem.matrices import as_pattern
from .._problem.precision import MEASURED_SHARE
from .._problem.residuals import Residuals
from .._problem.returns import quietly
from .._problem.squares import Squares
from .._protocol.constraints import read_constraints
from .._protocol.options import default_options, read_options
from .._protocol.workers import mapping
from .arguments import UNBOUNDED, UNSET, check_choices, read_guess, read_loss, read_tolerances
from .fit import Fit
from .judge import Limits

NO_CONSTRAINTS = ()


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = UNBOUNDED,
    method: str = "trf",
    ftol: float | None = UNSET,
    xtol: float | None = UNSET,
    gtol: float | None = UNSET,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = NO_CONSTRAINTS,
) -> OptimizeResult:
    """Minimise half a sum of squares. It stands in for `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` gives the m residuals.
    x0 : array_like, shape (n,)
        The start, which must be within the bounds.
    jac : callable, '2-point', '3-point' or 'cs'
        A function gives the m×n Jacobian as an array, a sparse matrix or a ``LinearOperator``.
        Forward differences turn central where they are too rough.
    bounds : Bounds or (lower, upper), optional
        Each side is a number or has n entries. Equal bounds fix a parameter.
    method, x_scale, tr_solver, tr_options
        Accepted and not needed: there is one method, it finds each parameter's scale, and the
        Jacobian's form chooses the linear solver. 'lm' gives `gtol` and `xtol`
        MINPACK's meaning.
    ftol, xtol, gtol : float, optional
        By default the run ends when no decrease that matters is left, in any units. If you give
        any of these, it ends by those that you give, or at a minimum where rounding stops it.
    loss : {'linear', 'soft_l1', 'huber', 'cauchy', 'arctan'} or callable
        ρ, for a cost of ``f_scale**2 / 2 * sum(ρ((r / f_scale)**2))``. A function gives ρ and its
        first two derivatives, in shape (3, m).
    f_scale : float
        The size at which a residual starts to count as an outlier.
    diff_step : array_like, optional
        Relative steps for differences. By default each is sized by its effect on the residuals.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian may be nonzero. Above 200 parameters it is found without this.
    max_nfev : int, optional
        A limit on ``nfev``. By default there is none but ``max(15000, 200 n)`` iterations.
    verbose : {0, 1, 2}
        Print nothing, the ending, or each iteration too.
    args, kwargs : optional
        Passed on to `fun` and `jac`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        ``StopIteration`` to end the run.
    workers : int or map-like callable, optional
        Evaluates the differences in parallel.
    constraints : optional
        As for `irn_hybrid`. The result then has ``multipliers``, ``v``, ``constr`` and
        ``constr_violation``.

    Returns
    -------
    OptimizeResult
        scipy's ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``, ``active_mask``,
        ``nfev``, ``njev``, ``success``, ``message`` and ``status``; and ``nit``. The status is 1
        for `gtol`, 2 for `ftol` or the default rule, 3 for `xtol`, 4 for both of those, 0 at a
        limit, -2 for the callback and -1 for any other failure. ``nfev`` leaves out differences.

    Examples
    --------
    >>> from scipy_irn import least_squares
    >>> least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0]).x.round(6)
    array([1., 1.])
    """
    return solved(SimpleNamespace(**locals()))[0]


DEFAULTS = {p.name: p.default for p in inspect.signature(least_squares).parameters.values()}


def solved(call: SimpleNamespace, share: float = MEASURED_SHARE) -> tuple[OptimizeResult, Fit]:
    """The result for these arguments of `least_squares`, and the fit behind it.

    The default rule may leave this share of the cost.
    """
    check_choices(call.jac, call.method, call.x_scale, call.tr_solver, call.verbose)
    if not callable(fun := call.fun):
        raise TypeError(f"`fun` must be callable; got {fun!r:.80}.")
    if call.max_nfev is not None and call.max_nfev <= 0:
        raise ValueError(f"`max_nfev` must be None or positive; got {call.max_nfev}.")
    scheme, jac = ("2-point", call.jac) if callable(call.jac) else (call.jac, None)
    if len(call.args) or call.kwargs:
        fun, jac = (f and Bound(f, tuple(call.args), call.kwargs or {}) for f in (fun, jac))
    functions = Residuals(fun, jac, *read_loss(call.loss, call.f_scale))
    problem = Squares(functions, *read_guess(call.x0, call.bounds))
    limits = Limits(*read_tolerances(call.ftol, call.xtol, call.gtol), call.method == "lm", share)
    options, choices = default_options(n := problem.x0.size), BY_DEFAULT
    if not (call.max_nfev is call.workers is call.diff_step is None and scheme == "2-point"):
        given = {"maxfun": call.max_nfev, "finite_diff_rel_step": call.diff_step}
        options = read_options(given | {"workers": call.workers}, n)
        choices = options.differencing(scheme)
    pattern = None if call.jac_sparsity is None else as_pattern(call.jac_sparsity)
    blocks = [] if call.constraints is NO_CONSTRAINTS else read_constraints(call.constraints, n)
    fit = Fit(problem, options, choices, limits, pattern, blocks, call.callback, call.verbose)
    is_serial = jac or options.workers == 1
    workers = nullcontext() if is_serial else mapping(options.workers, functions.check_time)
    with quietly(), workers as functions.workers:
        result = fit.solve()
    functions.workers = None
    del result["nhev"]
    if call.verbose:
        print(
            f"{result.message}\nFunction evaluations {result.nfev}, initial cost "
            f"{problem.first_value:.4e}, final cost {result.cost:.4e}, first-order optimality "
            f"{result.optimality:.2e}."
        )
    return result, fit
