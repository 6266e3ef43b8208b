"""scipy's ``method=callable`` protocol."""

from collections.abc import Callable
from typing import Any, Protocol

from scipy.optimize import OptimizeResult

from .._kernels.interpreter import sized
from .arguments import check_hessian, read_functions, read_start
from .assembly import Recipe
from .constrained import ConstrainedSession
from .constraints import read_constraints
from .derived import settled
from .options import default_options, read_options
from .session import new_session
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
        blocks = read_constraints(constraints, start.size)
        chosen = read_options(options, start.size) if options else default_options(start.size)
        if chosen.paper and not recipe.has_preset:
            raise ValueError("preset='paper' is for irn_hybrid and irn_arc, which the paper ran.")
        if not chosen.use_hessian:
            hess = hessp = None
        fun, jac, hessp = (settled(given, start, box, args) for given in (fun, jac, hessp))
        functions = read_functions(fun, jac, args)
        check_hessian(hess, hessp, functions)
        scheme = jac if isinstance(jac, str) else None
        by_colours = chosen.hess_sparsity is not None or any(b.is_differenced for b in blocks)
        wanted = chosen.workers if by_colours or not functions.has_gradient else 1
        with sized(start.size), mapping(wanted, functions) as workers:
            call, choices = (
                (recipe, functions, start, box, chosen),
                chosen.differencing(scheme, workers),
            )
            if not blocks:
                return new_session(*call, hess, hessp, choices, callback).solve()
            parts = blocks, (hess, hessp), choices, bounds is not None, callback
            return ConstrainedSession(*call, *parts).solve()

    for name in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(method, name, getattr(like, name, getattr(method, name)))
    return method


def minimize_method(describe: Callable[[], Recipe]) -> Method:
    """Turn a documented function that returns a recipe into that method."""
    return as_method(describe(), describe)
