"""The caller's function, with its bounds and constraints, and the refits of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._kernels.jit import Array
from .._methods import irn_hybrid
from .._problem.box import Box
from .._problem.functions import Functions
from .._problem.progress import Progress
from .._protocol.constraints import SINGLE, read_constraints


class Likelihood:
    """f, which rises by ``errordef`` at one standard error. It is never called outside the box."""

    def __init__(
        self, functions: Functions, n: int, box: Box, constraints: Any, errordef: float
    ) -> None:
        self._functions, self.errordef, self.progress = functions, errordef, Progress("calls")
        self.box = box if box.lower.size else Box(np.full(n, -np.inf), np.full(n, np.inf))
        is_single = isinstance(constraints, SINGLE)
        self.constraints = [constraints] if is_single else list(constraints or ())
        self.blocks = read_constraints(constraints if is_single else self.constraints, n)
        self.jac = self._gradient if functions.has_gradient else None

    def value(self, x: Array) -> float:
        self.progress.note(self._functions.nfev)
        return self._functions.value(x)

    def _gradient(self, x: Array) -> Array:
        self.progress.note(self._functions.nfev + self._functions.njev)
        return self._functions.gradient(x)

    def minimised(
        self,
        start: Array,
        box: Box,
        more: Sequence[Any] = (),
        objective: Callable[[Array], float] | None = None,
    ) -> OptimizeResult:
        """Of f or another objective, in this box, and under any more constraints."""
        return irn_hybrid(
            objective or self.value,
            start,
            jac=None if objective else self.jac,
            bounds=Bounds(*box),
            constraints=[*self.constraints, *more],
        )


def half_squares(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]
) -> tuple[Callable[[Array], float], Callable[[Array], Any] | None]:
    """The cost of these residuals, and its gradient if they have a Jacobian."""

    def residuals(x: Array) -> Array:
        return np.ravel(fun(x, *args))

    def gradient(x: Array) -> Any:
        jacobian = jac(x.copy(), *args)
        is_operator = len(getattr(jacobian, "shape", ())) == 2
        return (jacobian if is_operator else np.atleast_2d(jacobian)).T @ residuals(x)

    return lambda x: 0.5 * np.sum(residuals(x) ** 2), gradient if callable(jac) else None
