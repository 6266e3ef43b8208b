"""numba's cache on disk: the names of our kernels there, and whether it holds any.

numba notices a change only in a function's own file, and kernels call across files. So each name
carries a checksum of this folder. It is taken at import, when the kernels' code is read too.
"""

import contextlib
import functools
import sys
import zlib
from collections.abc import Callable
from importlib import resources
from types import FunctionType
from typing import Any

import numba

_FILES = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
CHECKSUM = zlib.crc32(b"".join(file.read_bytes() for file in _FILES if file.is_file()))
NOTICE = "scipy_irn is compiling its kernels. `python -m scipy_irn` does that ahead of time."

_mark: int | None = None  # see ``has_mark``


def with_globals(function: Callable[..., Any], known: dict[str, Any]) -> FunctionType:
    """A copy of the function."""
    return FunctionType(function.__code__, known)


def jit(body: Callable[..., Any], like: Callable[..., Any], is_cached: bool, **options: Any) -> Any:
    """``body`` for numba to compile, under the name of ``like``."""
    named = with_globals(body, body.__globals__)
    named.__qualname__ = f"{like.__name__}_{CHECKSUM:08x}"
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        return numba.njit(named, cache=is_cached, **options)
    return numba.njit(named, **options)


def _read_mark() -> int:
    return _mark + 1  # type: ignore[operator]


def has_mark() -> bool:
    """Whether this version has compiled whole steps into the cache, on this kind of processor.

    numba has no call that asks this. But ``_read_mark`` cannot be compiled while the mark is None,
    so it then runs only if numba finds it in the cache.
    """
    try:
        return bool(jit(_read_mark, _read_mark, True)())
    except Exception:
        return False


is_in_use = functools.cache(has_mark)  # as it was when this process first asked


@functools.cache
def start_using() -> None:
    """Before whole steps are compiled. If the cache is new, tell a terminal and leave the mark."""
    global _mark
    if is_in_use():
        return
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is missing or closed
        if sys.stderr.isatty():
            print(NOTICE, file=sys.stderr, flush=True)
    _mark = 0
    if not has_mark():
        discard(jit(_read_mark, _read_mark, True))


def discard(compiled: Any) -> None:
    """Remove a function from the cache. It must not have been called."""
    with contextlib.suppress(OSError):
        compiled.recompile()
