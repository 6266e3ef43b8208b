"""Raw addresses in compiled code: calling one, and copying between two."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import Array, Indices, portable

# f = call(x, g, n, context), where all but n are addresses.
SIGNATURE = types.float64(types.intp, types.intp, types.intp, types.intp)


@intrinsic
def as_pointer(_: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.intp), lower


@intrinsic
def _call(_: Any, address: Any, x: Any, g: Any, n: Any, context: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_function_pointer_type(types.ExternalFunctionPointer(SIGNATURE, id))
        return builder.call(builder.inttoptr(args[0], kind), args[1:])

    return types.float64(types.intp, *SIGNATURE.args), lower


@intrinsic
def _copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)  # type: ignore[call-arg]
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, types.intp), lower


@portable
def call(address: int, x: Array, g: Array, context: Indices) -> float:
    """Only compiled code may use this."""
    return _call(address, x.ctypes.data, g.ctypes.data, x.size, context.ctypes.data)  # type: ignore[call-arg]


@portable
def copy_blocks(targets: Indices, sources: Indices, counts: Indices) -> None:
    """Only compiled code may use this."""
    for k in range(counts.size):
        _copy_bytes(targets[k], sources[k], counts[k])  # type: ignore[call-arg]
