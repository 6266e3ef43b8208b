"""The decorators of this folder, and the types that kernels take."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.uint32]  # in a sparse matrix; unsigned, so never wrapped round
NOTHING: Array = np.empty(0)  # in place of an array that a kernel can do without
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile it on first use, with IEEE arithmetic that raises no error."""
    return _compiled(function, False)


def reduction(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN stays visible."""
    return _compiled(function, {"reassoc", "contract"})


def _compiled(function: Function, fastmath: Any) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)
    try:
        return numba.njit(function, cache=True, error_model="numpy", fastmath=fastmath)
    except RuntimeError:  # no folder is writable
        return numba.njit(function, error_model="numpy", fastmath=fastmath)
