"""A numba objective, called from compiled code on one row of its arguments."""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from .._kernels import addresses
from .._kernels.jit import Array, Indices
from .._kernels.records import NeedsPython, record
from .._kernels.vectors import copy, fill
from .._problem.functions import Functions

# Slots of the context. After them, each argument has its address and then its shape.
ROW, FAILED, FIRST_ARGUMENT = range(3)

# One function of this form is compiled for each of the user's, as numba cannot build a call with
# any number of arguments.
SOURCE = """
def call(x_address, g_address, n, address):
    context = carray(as_pointer(address), {slots}, np.intp)
    x = carray(as_pointer(x_address), n, np.float64)
    g = carray(as_pointer(g_address), n, np.float64)
    row, f = context[ROW], 0.0
    try:
        {targets} = function(x, {arguments})
        context[FAILED] = {failed}
    except Exception:
        context[FAILED] = 1
    return float(f)
"""
VALUE, GRADIENT, BOTH = "f", "slopes", "f, slopes"


@numba.njit
def _misfits(slopes: Any, g: Array) -> bool:
    """Copy the gradient, unless it has the wrong length."""
    if len(slopes) != g.size:
        return True
    for i in range(g.size):
        g[i] = slopes[i]
    return False


@functools.lru_cache(maxsize=64)
def _compiled(function: Any, targets: str, layout: tuple[tuple[np.dtype, int], ...]) -> Any:
    known = {"np": np, "carray": numba.carray, "as_pointer": addresses.as_pointer}  # type: ignore[attr-defined]
    known |= {"function": function, "misfits": _misfits, "ROW": ROW, "FAILED": FAILED}
    arguments, slot = [], FIRST_ARGUMENT
    for k, (dtype, ndim) in enumerate(layout):
        known[f"kind{k}"] = numba.from_dtype(dtype)
        shape = "".join(f"context[{slot + 1 + axis}], " for axis in range(ndim))
        arguments.append(f"carray(as_pointer(context[{slot}]), ({shape}), kind{k})[row]")
        slot += 1 + ndim
    failed = "0" if targets == VALUE else "misfits(slopes, g)"
    parts = {"slots": slot, "targets": targets, "arguments": ", ".join(arguments), "failed": failed}
    exec(SOURCE.format(**parts), known)
    return numba.cfunc(addresses.SIGNATURE)(known["call"])


def compile_calls(fun: Any, jac: Any, args: tuple[np.ndarray, ...]) -> tuple[Any, Any] | None:
    """The calls for ``RowFunctions``; None unless numba can make them."""
    if not (is_jitted(fun) and (is_jitted(jac) or not callable(jac))):
        return None
    if not all(isinstance(a, np.ndarray) and a.dtype.kind in "biufc" for a in args):
        return None
    layout = tuple((a.dtype, a.ndim) for a in args)
    try:
        value = _compiled(fun, BOTH if jac is True else VALUE, layout)
        return value, _compiled(jac, GRADIENT, layout) if callable(jac) else value
    except (numba.core.errors.NumbaError, NotImplementedError):
        return None  # a call from Python will either work, or say what is wrong


@record
class RowFunctions(Functions):
    """Calls a numba objective and gradient on the current row's arguments.

    For compiled code only. A row on which a function raises is left to Python.
    """

    context: Indices
    _value_address: int
    _gradient_address: int
    _x: Array
    _g: Array

    def __init__(self, calls: tuple[Any, Any], jac: Any, n: int) -> None:
        super().__init__(calls[0], jac, ())
        self._calls, self.context = calls, np.zeros(FIRST_ARGUMENT, dtype=np.intp)
        self._value_address, self._gradient_address = (call.address for call in calls)
        self._x, self._g = np.empty((2, n))

    def use(self, args: tuple[np.ndarray, ...]) -> None:
        """Take rows from these C-contiguous arrays from now on."""
        described = [number for a in args for number in (a.ctypes.data, *a.shape)]
        self.args, self.context = args, np.array([0] * FIRST_ARGUMENT + described, dtype=np.intp)

    def _call(self, x: Array) -> float:
        return self._call_at(self._value_address, x, self._g)

    def _call_both(self, x: Array, g: Array) -> float:
        f = self._call_at(self._value_address, x, g)
        if not math.isfinite(f):
            fill(g, math.nan)
        return f

    def _call_gradient(self, x: Array, g: Array) -> None:
        self._call_at(self._gradient_address, x, g)

    def _call_at(self, address: int, x: Array, g: Array) -> float:
        copy(self._x, x)
        f = addresses.call(address, self._x, g, self.context)
        if self.context[FAILED]:
            raise NeedsPython
        return f
