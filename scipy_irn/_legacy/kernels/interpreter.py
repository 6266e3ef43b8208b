"""Kernels run as Python, with the bits that they give compiled.

Compiling takes far longer than a few solves. So until the cache is in use, or a process has spent
``PATIENCE`` on this, the logic of a step is interpreted, and for few variables its loops too.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np

from . import cache

SHORT = 16  # terms; compiled code adds up to this many in order
FEW = 12  # variables; up to here every sum is that short
PATIENCE = 15.0  # seconds: about a fifth of what compiling takes
NOTHING, LOGIC, ARRAYS = range(3)  # tiers: what is interpreted, with all that comes before it

_ALWAYS = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_tier = ContextVar("tier", default=ARRAYS if _ALWAYS else NOTHING)
_is_inside = ContextVar("is_inside", default=False)  # an interpreted kernel
tier = _tier.get
seconds_left = PATIENCE


class sized:
    """Chooses how kernels run in this context, from the number of variables that they will see.

    A process interprets its first small problem without asking the cache, since even starting
    numba takes longer.
    """

    def __init__(self, n: int) -> None:
        if _ALWAYS or (n <= FEW and seconds_left == PATIENCE):
            self._tier = ARRAYS
        elif seconds_left > 0.0 and not cache.is_in_use():
            self._tier = ARRAYS if n <= FEW else LOGIC
        else:
            self._tier = NOTHING
        if self._tier == NOTHING:
            cache.start_using()

    def __enter__(self) -> None:
        self._token = _tier.set(self._tier)

    def __exit__(self, *raised: object) -> None:
        _tier.reset(self._token)


def interpret(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Act as compiled code does: IEEE arithmetic with no warnings, and Python numbers out."""
    global seconds_left
    if _is_inside.get():
        return function(*args)
    started, token = time.perf_counter(), _is_inside.set(True)
    try:
        with np.errstate(all="ignore"):
            result = function(*map(_ieee, args))
    finally:
        _is_inside.reset(token)
    seconds_left -= time.perf_counter() - started
    if seconds_left <= 0.0 and not _ALWAYS:
        cache.start_using()
        _tier.set(NOTHING)
    return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)


def step_out(run: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Run a compiled kernel, perhaps for an interpreted one, which is not charged for the time."""
    global seconds_left
    if not _is_inside.get():
        return run(args)
    started = time.perf_counter()
    result = run(args)
    seconds_left += time.perf_counter() - started
    return tuple(map(_ieee, result)) if isinstance(result, tuple) else _ieee(result)


def _ieee(value: Any) -> Any:
    """Python's own floats raise on division by zero."""
    return np.float64(value) if type(value) is float else value


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
