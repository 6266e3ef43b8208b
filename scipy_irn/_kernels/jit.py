"""How every kernel is compiled."""

import functools
import zlib
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.cpu import CPUTargetOptions
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Positions: TypeAlias = NDArray[np.uint32]  # in a sparse matrix; unsigned, so never wrapped round
Function = TypeVar("Function", bound=Callable[..., Any])

# numba's cache notices a change only in a kernel's own file. Kernels call across
# files, so each one's cached name carries a checksum of them all.
_CHECKSUM = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
)
_interpreting = ContextVar("interpreting", default=False)


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _interpret(function)
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "no_cfunc_wrapper": True,
    }
    # Kernels allocate nothing, so numba's reference counting only slows calls and compiles.
    if hasattr(CPUTargetOptions, "_nrt"):
        options["_nrt"] = False
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(**options)(function))


def _interpret(function: Function) -> Function:
    """Act as compiled code does: IEEE arithmetic with no warnings, Python numbers out."""

    @functools.wraps(function)
    def interpreted(*args: Any) -> Any:
        if _interpreting.get():
            return function(*args)
        token = _interpreting.set(True)
        try:
            with np.errstate(all="ignore"):
                result = function(*(np.float64(a) if type(a) is float else a for a in args))
        finally:
            _interpreting.reset(token)
        if isinstance(result, tuple):
            return tuple(np.asarray(item).item() for item in result)
        return np.asarray(result).item()

    return cast(Function, interpreted)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, False)


def reduction(function: Function) -> Function:
    """Compile with sums free to reorder, so they vectorise. NaN and inf stay visible."""
    return _compile(function, {"reassoc", "contract"})
