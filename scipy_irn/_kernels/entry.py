"""Running a record's method as compiled code, once compiling it is likely to pay."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .jit import cached, checksum
from .record_types import type_of

# Iterations that a process takes in Python before it compiles the loop. Either way gives the
# same bits, so a single solve need never wait for that.
iterations_left = 2000
_PACKAGE = Path(__file__).parents[1]  # records are spread over the whole of it
_making_types = threading.Lock()  # each record class must get just one numba type


class Entry:
    """Chooses whether a function runs compiled or as Python.

    A function of one record. Records with the same ``key`` must have parts of the same types.
    """

    def __init__(self, function: Callable[[Any], Any], may_call_python: bool = True) -> None:
        self.function, self._may_call_python = function, may_call_python
        self._kernels: dict[object, tuple[Any, Any]] = {}
        self._loaded: dict[object, Callable[[Any], Any]] = {}

    def choose(self, record: Any, key: object) -> Callable[[Any], Any]:
        """The compiled function if it is in the cache or is now due; else the Python one."""
        if key not in self._loaded:
            if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
                return self.function
            if iterations_left > 0 and not self._kernel(record, key)[0].is_stored:
                return self.function
        return self.compiled(record, key)

    def compiled(self, record: Any, key: object) -> Callable[[Any], Any]:
        if key not in self._loaded:
            kernel, kind = self._kernel(record, key)
            self._loaded[key] = kernel.compile((kind,))
        return self._loaded[key]

    def _kernel(self, record: Any, key: object) -> tuple[Any, Any]:
        with _making_types:
            if key not in self._kernels:
                kind = type_of(record, self._may_call_python)
                name = f"{self.function.__name__}_{kind.name}_{checksum(_PACKAGE):08x}"
                self._kernels[key] = cached(self.function, name), kind
        return self._kernels[key]
