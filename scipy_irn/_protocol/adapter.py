"""scipy's ``method=callable`` protocol."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.optimize import OptimizeResult

from .._kernels.interpreter import sized
from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.differences import Differencing
from .._problem.functions import Functions, Map
from .._problem.hessians import Hessians
from .._problem.problem import Problem
from .._subproblem.budget import share
from .._subproblem.model import Model
from .arguments import check_hessian, read_functions, read_start, refuse_constraints
from .assembly import Recipe, choose_metric, takes_secant_steps
from .derived import settled
from .options import Options, default_options, read_options
from .session import Session
from .workers import mapping


class Method(Protocol):
    """A value for the ``method`` argument of ``scipy.optimize.minimize``."""

    # It returns an OptimizeResult, but scipy's stubs ask for a private class of that name.
    def __call__(self, fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Any: ...


def new_session(
    recipe: Recipe,
    functions: Functions,
    start: Array,
    box: Box,
    options: Options,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    scheme: str | None = None,
    workers: Map | None = None,
    callback: Callable[..., Any] | None = None,
) -> Session:
    """From arguments that have been checked, and a start inside the box."""
    steps = options.eps, options.finite_diff_rel_step
    differencing = Differencing(options.finite_diff or scheme, *steps, workers)
    secant = takes_secant_steps(recipe, options, hess is not None or hessp is not None)
    budget = share(options.max_memory, start.size, secant, functions.has_gradient)
    metric = choose_metric(start, budget, functions.has_gradient, options, secant)
    problem = Problem(functions, box, differencing, metric, options.noise)
    model = Model(problem, Hessians(problem, hess, hessp), budget)
    return Session(recipe, options, model, secant, callback)


def as_method(recipe: Recipe, like: Callable[..., Any]) -> Method:
    """The method for this recipe, with the name and docstring of ``like``."""

    def method(
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        refuse_constraints(constraints)
        start, box = read_start(x0, bounds)
        chosen = read_options(options, start.size) if options else default_options(start.size)
        if chosen.paper and not recipe.has_preset:
            raise ValueError("preset='paper' is for irn_hybrid and irn_arc, which the paper ran.")
        if not chosen.use_hessian:
            hess = hessp = None
        fun, jac, hessp = (settled(given, start, box, args) for given in (fun, jac, hessp))
        functions = read_functions(fun, jac, args)
        check_hessian(hess, hessp, functions)
        scheme = jac if isinstance(jac, str) else None
        with sized(start.size), mapping(chosen.workers, functions) as workers:
            parts = hess, hessp, scheme, workers, callback
            return new_session(recipe, functions, start, box, chosen, *parts).solve()

    for name in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(method, name, getattr(like, name, getattr(method, name)))
    return method


def minimize_method(describe: Callable[[], Recipe]) -> Method:
    """Turn a documented function that returns a recipe into that method."""
    return as_method(describe(), describe)
