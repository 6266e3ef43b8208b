"""Kernels run as Python, with the bits that they give compiled.

A small problem takes milliseconds this way, so it need not wait for the compiler.
"""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np

from . import cache

SHORT = 16  # terms; compiled code adds up to this many in order
FEW = 12  # variables; up to here every sum is that short
PATIENCE = 1.0  # seconds of interpreting, after which compiling is likely to pay

_ALWAYS = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_is_on, _is_inside = ContextVar("is_on", default=_ALWAYS), ContextVar("is_inside", default=False)
is_on = _is_on.get
seconds_left = math.inf if _ALWAYS else PATIENCE


class sized:
    """Chooses how kernels run in this context, from the number of variables that they will see.

    A process interprets its first small problem without asking the cache, since even starting
    numba takes longer.
    """

    def __init__(self, n: int) -> None:
        is_quicker, is_first = n <= FEW and seconds_left > 0.0, seconds_left == PATIENCE
        self._is_on = _ALWAYS or (is_quicker and (is_first or not cache.is_in_use()))
        if not self._is_on:
            cache.start_using()

    def __enter__(self) -> None:
        self._token = _is_on.set(self._is_on)

    def __exit__(self, *raised: object) -> None:
        _is_on.reset(self._token)


def call(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Act as compiled code does: IEEE arithmetic with no warnings, and Python numbers out."""
    global seconds_left
    if _is_inside.get():
        return function(*args)
    started, token = time.perf_counter(), _is_inside.set(True)
    try:
        with np.errstate(all="ignore"):
            result = function(*(np.float64(a) if type(a) is float else a for a in args))
    finally:
        _is_inside.reset(token)
    seconds_left -= time.perf_counter() - started
    if seconds_left <= 0.0:
        cache.start_using()
        _is_on.set(False)
    return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
