"""The caller's function, with its bounds and constraints, and the refits of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._kernels.jit import Array
from .._methods import irn_hybrid
from .._problem.box import Box
from .._problem.functions import Functions
from .._problem.progress import Progress
from .._protocol.constraints import SINGLE, read_constraints


class Measurement(NamedTuple):
    """The inverse Hessian is ``axes.T @ axes``, with bounds and active constraints held."""

    x: Array
    f: float
    axes: Array
    null: Array  # the directions along which f is level, by rows
    is_undetermined: np.ndarray
    doubt: str = ""  # about the Hessian


class Likelihood:
    """f, which rises by ``errordef`` at one standard error. It is never called outside the box."""

    freedom = np.inf  # the degrees of it from which ``errordef`` is estimated
    is_exact = False  # whether that estimate is only rounding

    def __init__(
        self, functions: Functions, n: int, box: Box, constraints: Any, errordef: float
    ) -> None:
        self._functions, self.errordef, self.progress = functions, errordef, Progress("calls")
        self.box = box if box.lower.size else Box(np.full(n, -np.inf), np.full(n, np.inf))
        is_single = isinstance(constraints, SINGLE)
        self.constraints = [constraints] if is_single else list(constraints or ())
        self.blocks = read_constraints(constraints if is_single else self.constraints, n)
        self.jac = self._gradient if functions.has_gradient else None

    def measured(self, x: Array) -> Measurement | None:
        """The minimum near x, if f has a form that offers its own way to that."""
        return None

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
        **options: Any,
    ) -> OptimizeResult:
        """Of f or another objective, in this box, and under any more constraints."""
        return irn_hybrid(
            objective or self.value,
            start,
            jac=None if objective else self.jac,
            bounds=Bounds(*box),
            constraints=[*self.constraints, *more],
            **options,
        )
