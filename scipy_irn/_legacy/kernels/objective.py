"""Calls of a numba objective for the lanes of a batch. This alone is compiled for each new one."""

import functools
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from ..._kernels.jit import Array


def _row_of(args: tuple[np.ndarray, ...], row: int) -> tuple[Any, ...]:
    return tuple(a[row] for a in args)


@overload(_row_of, strict=False)
def _compiled_row_of(args: Any, row: Any) -> Any:
    if len(args) == 0:
        return lambda args, row: ()
    return lambda args, row: (args[0][row],) + _row_of(args[1:], row)


@numba.njit
def _replace(x: Array, g: Any) -> None:
    if len(g) != x.size:
        raise ValueError
    for i in range(x.size):
        x[i] = g[i]


@functools.lru_cache(maxsize=64)
def evaluator(fun: Any, jac: Any) -> Any:
    """``evaluate(lanes, places, values, args)``, which answers each lane's probes on its row.

    ``jac`` is a numba function, True if ``fun`` gives the gradient too, or False.
    """

    def by_value(x: Array, wants_gradient: bool, row: Any) -> float:
        return float(fun(x, *row))

    def combined(x: Array, wants_gradient: bool, row: Any) -> float:
        f, g = fun(x, *row)
        if wants_gradient:
            _replace(x, g)
        return float(f)

    def separate(x: Array, wants_gradient: bool, row: Any) -> float:
        if not wants_gradient:
            return float(fun(x, *row))
        _replace(x, jac(x, *row))
        return 0.0

    call = numba.njit(combined if jac is True else separate if jac else by_value)

    @numba.njit
    def attempt(x: Array, lane: Any, row: Any) -> float:
        try:
            return call(x, lane.wants_gradients, row)
        except Exception:
            lane.has_failed = True
        return 0.0

    @numba.njit(nogil=True)
    def evaluate(lanes: np.ndarray, places: Array, values: Array, args: Any) -> None:
        for k in range(len(lanes)):
            lane = lanes[k]
            if lane.row >= 0:
                row = _row_of(args, lane.row)
                for j in range(lane.count):
                    values[k, j] = attempt(places[k, j], lane, row)

    return evaluate
