"""Who hears of each iteration: the callback, the history, the display and ``allvecs``."""

import inspect
import sys
from collections.abc import Callable
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from .._curvature import kinds
from .._kernels.jit import Array
from .._problem.endings import Halt, Status
from .._problem.point import Point
from .._problem.warning import warn
from .._steps.rule import Iteration, Observer
from .options import Options

Counts: TypeAlias = Callable[[], tuple[int, int]]  # Hessian products and factorisations so far

COLUMNS = np.dtype(
    [(name, "f8") for name in ("f", "grad_norm", "step_norm", "lam", "sigma", "rho")]
    + [("kind", "U11"), ("accepted", "?"), ("products", "i8"), ("factorizations", "i8")]
)
_HEADING = "{:>6} {:>15} {:>10} {:>10} {:>10} {:>10} {:>10} {:>11} {:>8} {:>8} {:>14}"
_ROW = "{:6} {:15.8e} {:10.3e} {:10.3e} {:10.3e} {:10.3e} {:10.2e} {:>11} {!s:>8} {:8} {:14}"

# From Python 3.14, reading a signature evaluates its annotations, whose names may not exist.
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED = {"annotation_format": Format.FORWARDREF}


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function, **_UNEVALUATED).parameters.values())
    except (TypeError, ValueError):  # some built-ins have no signature
        return []


def wants_result(callback: Callable[..., Any]) -> bool:
    if not callable(callback):
        raise TypeError(f"`callback` must be callable; got {callback!r:.80}.")
    return [p.name for p in parameters_of(callback)] == ["intermediate_result"]


def calling(callback: Callable[..., Any], more: Callable[[], dict[str, Any]]) -> Observer:
    """Give the callback a copy of x, or a result if it asks for ``intermediate_result``.

    That result has ``more`` fields. As in trust-constr, a callback may ask for
    both x and the result, and then ends the run by returning True.
    """
    parameters, takes_result = parameters_of(callback), wants_result(callback)
    needed = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    wants_both, iterations = len(needed) == 2, count(1)

    def state(point: Point) -> OptimizeResult:
        return OptimizeResult(x=point.x.copy(), fun=point.f, nit=next(iterations), **more())  # type: ignore[call-arg]

    def observe(iteration: Iteration) -> None:
        point = iteration.point
        try:
            if takes_result:
                callback(intermediate_result=state(point))
            elif not wants_both:
                callback(point.x.copy())
            elif callback(point.x.copy(), state(point)):
                raise Halt(Status.CALLBACK, "`callback` returned True.")
        except StopIteration:
            raise Halt(Status.CALLBACK, "`callback` raised `StopIteration`.") from None

    return observe


def announce(result: OptimizeResult, maxiter: float) -> None:
    """For ``disp``: print the ending and, as scipy's methods do, warn of a failure."""
    counts = ", ".join(f"{name} = {result[name]}" for name in ("nit", "nfev", "njev", "nhev"))
    print(f"{result.message}\nfun = {result.fun:.12g}, {counts}")
    if result.status not in (Status.SUCCESS, Status.CALLBACK):
        is_spent = result.status == Status.LIMIT and result.nit >= maxiter
        opening = "Maximum number of iterations used. " * is_spent  # filters for scipy's match it
        warn(opening + result.message)


class Records:
    """Keeps the history and ``allvecs`` that the options ask for, and then tells the callback."""

    def __init__(
        self, options: Options, x0: Array, counts: Counts, callback: Observer | None
    ) -> None:
        self._options, self._counts_so_far, self._callback = options, counts, callback
        self._rows: list[tuple[Any, ...]] = []
        self._allvecs = [x0.copy()] if options.return_all else []
        self._counts = (0, 0)

    def __call__(self, iteration: Iteration) -> None:
        if self._options.history or self._options.disp:
            self._add_row(iteration)
        if self._options.return_all:
            self._allvecs.append(iteration.point.x.copy())
        if self._callback:
            self._callback(iteration)

    def fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"allvecs": self._allvecs} if self._options.return_all else {}
        if self._options.history:
            fields["history"] = np.array(self._rows, dtype=COLUMNS)
        return fields

    def _add_row(self, iteration: Iteration) -> None:
        before, self._counts = self._counts, self._counts_so_far()
        row = (
            *(iteration.point.f, iteration.point.g_max, iteration.length),
            *(iteration.shift, iteration.sigma, iteration.rho),
            *(kinds.NAMES[iteration.kind], iteration.accepted),
            *(self._counts[0] - before[0], self._counts[1] - before[1]),
        )
        self._rows.append(row)
        if self._options.disp:
            if len(self._rows) == 1:
                print(_HEADING.format("nit", *(COLUMNS.names or ())))
            print(_ROW.format(len(self._rows), *row), flush=True)
