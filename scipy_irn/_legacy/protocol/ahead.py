"""A run of this core by itself, for ``python -m scipy_irn`` to compile its kernels."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from ..._protocol.arguments import read_start
from ..._protocol.assembly import Recipe
from ..._protocol.options import read_options
from ..kernels.interpreter import sized
from ..problem.functions import Functions
from .session import new_session


def solve(
    recipe: Recipe,
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    start, box = read_start(x0, bounds)
    call = recipe, Functions(fun, jac, ()), start, box, read_options(options or {}, start.size)
    with sized(start.size):
        return new_session(*call, hess, hessp).solve()
