"""The methods. Each is a recipe of parts, which the decorator makes into scipy's callable."""

from ._protocol.adapter import minimize_method
from ._protocol.assembly import Recipe
from ._steps.instances import Arc, Hybrid, Quadratic, Trace

HYBRID = Recipe(Hybrid, tuned=True, has_preset=True)


@minimize_method
def irn_hybrid() -> Recipe:
    """Minimise a smooth function. Pass this to `scipy.optimize.minimize` as ``method``.

    It stands in for BFGS, CG, L-BFGS-B, TNC, Newton-CG, trust-ncg, trust-krylov,
    trust-exact, SLSQP and trust-constr, and uses whatever derivatives it is given: Newton
    steps with a Hessian, secant steps without. Curtis, Robinson and Samadi's hybrid
    algorithm [1]_ takes over whenever those stop making progress.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args) -> float``.
    x0 : array_like, shape (n,)
        The start. It is moved inside the bounds, and never changed in place.
    args : tuple, optional
        Passed on to `fun`, `jac`, `hess` and `hessp`.
    jac : callable or True, optional
        The gradient; True if `fun` returns ``(value, gradient)``. Default: differences.
    hess : callable, str or HessianUpdateStrategy, optional
        ``hess(x, *args)`` gives a dense or sparse matrix or a ``LinearOperator``.
        ``'2-point'``, ``'3-point'`` and ``'cs'`` difference the gradient. An approximation
        such as JᵀJ is kept for as long as it gives progress.
    hessp : callable, optional
        ``hessp(x, p, *args)`` gives the Hessian times p. A callable `hess` takes precedence.
    bounds : Bounds or sequence of (low, high), optional
        No function is evaluated outside them. ``low == high`` fixes a variable.
    constraints : dict, LinearConstraint, NonlinearConstraint, or a sequence of them, optional
        As for SLSQP and trust-constr. The result then has ``multipliers``, ``v`` and
        ``constr_violation``, and ``hess_inv`` is on the active constraints' tangent space.
    callback : callable, optional
        ``callback(x)``, ``callback(intermediate_result)`` or ``callback(x, state)``, after
        each iteration. It may raise ``StopIteration`` to end the run.
    **options
        Those below, in ``minimize(..., options={...})``. None means the default. The
        tuning options of scipy's methods are accepted and ignored.

    Returns
    -------
    OptimizeResult
        ``x``, ``fun`` and ``jac`` at the last accepted point; ``success``, ``message`` and
        ``status`` (0 success, 1 limit reached, 2 stalled or wrong `jac`, 3 not finite at
        `x0`, 4 unbounded, 6 ended on a kink, 7 infeasible, 99 stopped by the callback);
        the counts ``nit``, ``nfev``, ``njev`` and ``nhev``; ``hess_inv``, which is both an
        operator and an array; ``hess_inv_kind``, which is 'measured', 'singular' or
        'estimated'; and ``hess``, if `hess` returns a matrix. An exception from your code, or
        Ctrl-C, carries the result so far as its ``partial_result``, with status 5.

    Other Parameters
    ----------------
    gtol, tol : float
        Succeed once ``max|g| <= gtol``, where g is the projected gradient. `tol` also succeeds
        at a confirmed minimum where rounding or noise puts it out of reach. By default the
        run succeeds when no decrease that matters is left, whatever the units of f and x.
    norm : float, default inf
        The norm that `gtol` bounds.
    ftol, xtol, xrtol : float
        Also succeed when a full step lowers f by at most ``ftol * max(|f|, 1)``, has mean
        size at most `xtol`, or is at most `xrtol` relative to x. ``xtol=0`` asks for every digit.
    curvature_tol : float
        Success also needs a Lanczos search to find no eigenvalue below ``-curvature_tol``.
        Adds ``min_curvature`` to the result.
    maxiter, maxfun, maxtime : float
        Limits on iterations (default ``max(15000, 200 n)``), on calls of `fun`, and on seconds.
    max_memory : float, default 512 MiB
        Bytes for the Krylov basis, the stored pairs and a factor of the Hessian.
    max_step : float or array_like
        The most that each variable may move in one step.
    noise : float or (float, float or array_like)
        The standard deviation of the noise in f, or of those in f and in the gradient.
        By default they are measured when the run meets them.
    finite_diff : {'2-point', '3-point', 'cs'}
        How to difference `fun` when there is no `jac`. Forward differences, the default,
        turn central when they run out of accuracy.
    eps, finite_diff_rel_step : float or array_like
        An absolute or a relative step for differences.
    workers : int or map-like callable
        Evaluates differences in parallel.
    hess_sparsity : sparse matrix or array_like, shape (n, n)
        Where the Hessian of `fun` may be nonzero. It is then differenced in a few gradients, and
        the run takes Newton steps. Entries that the pattern misses are found, with a warning.
    use_hessian : bool, default True
        False ignores `hess` and `hessp`.
    preconditioner : bool, 'amg', matrix, LinearOperator or callable
        A positive definite approximation to the *inverse* Hessian, or a function of x that
        returns one. True asks for the automatic one, and False for none. 'amg' builds
        algebraic multigrid from the matrix that `hess` returns, and needs the ``amg`` extra.
    secant : bool
        Take secant steps. By default, when no Hessian or preconditioner is given; also with
        `hessp` above 20 variables, unless `maxiter` is lowered.
    hess_inv : {'exact'}
        Measure the Hessian at x by central differences, however the run ends. Variables at
        a bound get zeros; a singular Hessian gets its pseudo-inverse and a warning.
    hess_inv0 : matrix or LinearOperator
        The inverse Hessian to start from. An earlier result's ``hess_inv`` carries all that its
        run learned; with that result's ``x`` as `x0`, the run resumes.
    disp, history, return_all : bool
        Print each iteration; keep the same rows as ``history``; keep each x in ``allvecs``.
        ``verbose`` is another name for `disp`.
    preset : {'paper'}
        Run section 5.1 of [1]_ as written, with its constants and its stopping test.
    constants : dict
        Algorithm 1's constants by name: ``acceptance``, ``very_successful``,
        ``sigma_initial``, ``sigma_min``, ``sigma_max``, ``sigma_decrease``,
        ``sigma_increase``, ``sigma_increase_max``, ``kappa_slope``, ``kappa_model``,
        ``kappa_residual`` and ``min_step``.

    References
    ----------
    .. [1] F. E. Curtis, D. P. Robinson and M. Samadi, "An Inexact Regularized Newton
       Framework with a Worst-Case Iteration Complexity of O(ε^-3/2) for Nonconvex
       Optimization", Lehigh University COR@L Technical Report 17T-011-R1, 2018.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from scipy_irn import irn_hybrid
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=irn_hybrid).x.round(4)
    array([1., 1.])
    """
    return HYBRID


@minimize_method
def irn_arc() -> Recipe:
    """Minimise by inexact adaptive regularisation with cubics (ARC).

    Every step minimises a cubic model over a Krylov space. The arguments, options and
    result are those of `irn_hybrid`, except that secant steps are off by default. So
    is the preconditioner when a Hessian is given, unless the variables' units differ.
    """
    return Recipe(Arc, has_preset=True, any_norm=True)


@minimize_method
def irn_trace() -> Recipe:
    """Minimise by a trust region with contractions and expansions (TRACE).

    The subproblems are solved over Krylov spaces. The arguments, options and result are
    those of `irn_arc`, less ``preset``.
    """
    return Recipe(Trace, any_norm=True)


@minimize_method
def irn_quadratic() -> Recipe:
    """Minimise by quadratic regularisation: choose λ, and solve ``(H + λI) s = -g``.

    The arguments, options and result are those of `irn_arc`, less ``preset``.
    """
    return Recipe(Quadratic, any_norm=True)
