"""scipy's ``method=callable`` protocol."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.optimize import OptimizeResult

from .._problem.choices import BY_DEFAULT, Differencing
from .._problem.functions import Functions
from .._problem.rows import Block
from .arguments import check_hessian, read_functions, read_start
from .assembly import Recipe
from .constrained import ConstrainedSession
from .constraints import read_constraints
from .derived import Derived, settled
from .options import Options, default_options, read_options
from .session import Session
from .workers import mapping


class Method(Protocol):
    """A value for the ``method`` argument of ``scipy.optimize.minimize``."""

    # It returns an OptimizeResult, but scipy's stubs ask for a private class of that name.
    def __call__(self, fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Any: ...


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
        start, box = read_start(x0, bounds)
        is_free = type(constraints) is tuple and not constraints
        blocks = [] if is_free else read_constraints(constraints, start.size)
        chosen = read_options(options, start.size) if options else default_options(start.size)
        if chosen.paper and not recipe.has_preset:
            raise ValueError("preset='paper' is for irn_hybrid and irn_arc, which the paper ran.")
        if not chosen.use_hessian:
            hess = hessp = None
        if Derived in (type(fun), type(jac), type(hessp)):
            fun, jac, hessp = (settled(given, start, box, args) for given in (fun, jac, hessp))
        functions = read_functions(fun, jac, args)
        if hess is not None or hessp is not None:
            check_hessian(hess, hessp, functions)
        scheme = jac if isinstance(jac, str) else None
        call, hessians = (recipe, functions, start, box, chosen), (hess, hessp)

        def solve(choices: Differencing) -> OptimizeResult:
            if not blocks:
                return Session(*call, hessians, choices, callback).solve()
            parts = blocks, hessians, choices, bounds is not None, callback
            return ConstrainedSession(*call, *parts).solve()

        if chosen.workers == 1 or not _has_differences(functions, blocks, chosen):
            return solve(chosen.differencing(scheme) if options or scheme else BY_DEFAULT)
        with mapping(chosen.workers, functions.check_time) as workers:
            return solve(chosen.differencing(scheme, workers))

    for name in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(method, name, getattr(like, name, getattr(method, name)))
    return method


def _has_differences(functions: Functions, blocks: list[Block], options: Options) -> bool:
    is_given = functions.has_gradient and not any(block.is_differenced for block in blocks)
    return not is_given or options.hess_sparsity is not None


def minimize_method(describe: Callable[[], Recipe]) -> Method:
    """Turn a documented function that returns a recipe into that method."""
    return as_method(describe(), describe)
