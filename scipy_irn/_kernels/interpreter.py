"""Kernels run as Python, with the bits that they give compiled.

A small problem takes milliseconds this way, so it need not wait for the compiler.
"""

import functools
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

SHORT = 16  # terms; compiled code adds up to this many in order
FEW = 12  # variables; up to here every sum is that short

_variables = ContextVar("variables", default=math.inf)  # of the run in hand
seconds_left = 1.0  # once this much has gone on interpreting, compiling is likely to pay


class sized:
    """Says how many variables the kernels inside this context will see."""

    def __init__(self, n: int) -> None:
        self._n = n

    def __enter__(self) -> None:
        self._token = _variables.set(self._n)

    def __exit__(self, *raised: object) -> None:
        _variables.reset(self._token)


def is_quicker() -> bool:
    """Whether a kernel that is not in the cache should be interpreted, rather than compiled."""
    return _variables.get() <= FEW and seconds_left > 0.0


class Interpreted:
    """Runs a kernel as Python.

    Acts as compiled code does: IEEE arithmetic with no warnings, and Python numbers out.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.interpreted = function, self

    def __call__(self, *args: Any) -> Any:
        global seconds_left
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self.plain(*(np.float64(a) if type(a) is float else a for a in args))
        seconds_left -= time.perf_counter() - started
        if isinstance(result, tuple):
            return tuple(np.asarray(item).item() for item in result)
        return np.asarray(result).item()

    @functools.cached_property
    def plain(self) -> Callable[..., Any]:
        """The function, calling only plain functions. A compiled one would return a Python
        float, which raises on division by zero."""
        code, known = self._function.__code__, self._function.__globals__
        used = {name: _plain(known[name], code.co_names) for name in code.co_names if name in known}
        return FunctionType(code, known | used)


def _plain(value: Any, names: tuple[str, ...]) -> Any:
    if isinstance(value, ModuleType) and value.__package__ == __package__:
        found = {name: getattr(value, name) for name in names if hasattr(value, name)}
        return SimpleNamespace(**{name: _plain(item, ()) for name, item in found.items()})
    interpreted = getattr(value, "interpreted", None)
    return interpreted.plain if isinstance(interpreted, Interpreted) else value
