"""Who hears of each iteration: the callback, the history, the display and ``allvecs``."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from .._kernels.layout import FACTORISATIONS
from .._problem.endings import Halt, Status
from .._steps.rule import Iteration
from .._subproblem import kinds
from .._subproblem.model import Model

Observer: TypeAlias = Callable[[Iteration], None]

COLUMNS = np.dtype(
    [(name, "f8") for name in ("f", "grad_norm", "step_norm", "lam", "sigma", "rho")]
    + [("kind", "U11"), ("accepted", "?"), ("products", "i8"), ("factorizations", "i8")]
)
_HEADING = "{:>6} {:>15} {:>10} {:>10} {:>10} {:>10} {:>10} {:>11} {:>8} {:>8} {:>14}"
_ROW = "{:6} {:15.8e} {:10.3e} {:10.3e} {:10.3e} {:10.3e} {:10.2e} {:>11} {!s:>8} {:8} {:14}"


def calling(callback: Callable[..., Any]) -> Observer:
    """Give the callback a copy of x, or a result if it asks for ``intermediate_result``."""
    if not callable(callback):
        raise TypeError(f"`callback` must be callable; got {callback!r:.80}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-ins have no signature
        wants_result = False

    def observe(iteration: Iteration) -> None:
        x, f = iteration.point.x.copy(), iteration.point.f
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=f))  # type: ignore[call-arg]
            else:
                callback(x)
        except StopIteration:
            raise Halt(Status.CALLBACK, "`callback` raised `StopIteration`.") from None

    return observe


class History:
    """One row per iteration, printed as it comes if ``live``."""

    def __init__(self, model: Model, live: bool) -> None:
        self._model, self._live = model, live
        self._rows: list[tuple[Any, ...]] = []
        self._work = (0, 0)

    def __call__(self, iteration: Iteration) -> None:
        before, self._work = self._work, self._work_so_far()
        row = (
            *(iteration.point.f, iteration.point.g_max, iteration.length),
            *(iteration.shift, iteration.sigma, iteration.rho),
            *(kinds.NAMES[iteration.kind], iteration.accepted),
            *(self._work[0] - before[0], self._work[1] - before[1]),
        )
        self._rows.append(row)
        if self._live:
            if len(self._rows) == 1:
                print(_HEADING.format("nit", *(COLUMNS.names or ())))
            print(_ROW.format(len(self._rows), *row), flush=True)

    def _work_so_far(self) -> tuple[int, int]:
        """Hessian products, and factorisations of the tridiagonal matrix."""
        return self._model.problem.functions.products, int(self._model.space.state[FACTORISATIONS])

    def table(self) -> np.ndarray:
        return np.array(self._rows, dtype=COLUMNS)
