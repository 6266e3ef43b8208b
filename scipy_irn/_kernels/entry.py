"""Running a record's method as compiled code, once compiling it is likely to pay."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .jit import cached
from .record_types import type_of

# Iterations that a process takes in Python before it compiles the loop. Either way gives the
# same bits, so a single solve need never wait for that.
iterations_left = 2000


@functools.cache
def _checksum() -> int:
    """Records are spread over the whole package."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in files))


class Entry:
    """A function of one record. Records with the same ``key`` must have parts of the same types."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._kernels: dict[type, tuple[Any, Any]] = {}
        self._loaded: dict[type, Callable[[Any], Any]] = {}

    def choose(self, record: Any, key: type) -> Callable[[Any], Any]:
        """The compiled function if it is in the cache or is now due; else the Python one."""
        if loaded := self._loaded.get(key):
            return loaded
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return self._function
        if key not in self._kernels:
            kind = type_of(record)
            name = f"{self._function.__name__}_{kind.name}_{_checksum():08x}"
            self._kernels[key] = cached(self._function, name), kind
        kernel, kind = self._kernels[key]
        if iterations_left > 0 and not kernel.is_stored:
            return self._function
        self._loaded[key] = kernel.compile((kind,))
        return self._loaded[key]
