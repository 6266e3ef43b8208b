"""What numba needs to know of a record. To compiled code, one is a pointer to its Python object."""

import ctypes
import functools
import inspect
import zlib
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload_attribute,
    overload_method,
    register_model,
    unbox,
)

from .jit import PIECE, Array, Indices, Rows, Stack, choosing, portable
from .records import NeedsPython

NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}
ARRAYS = {
    Array: types.float64[::1],
    Rows: types.float64[:, ::1],
    Stack: types.float64[:, :, ::1],
    Indices: types.intp[::1],
}
# Both ctypes and numpy put the address of their data right after an object's header. numpy's C API
# then has the number of axes, padded to a word, and the address of the shape.
WORD = ctypes.sizeof(ctypes.c_void_p)
DATA, SHAPE = object.__basicsize__, object.__basicsize__ + 2 * WORD


class RecordType(types.Type):
    """numba's type for a record.

    Includes the types of the record's parts, so that only their code is compiled.
    """

    record: Any
    may_call_python: bool

    def __init__(self, parts: tuple[tuple[str, "RecordType"], ...]) -> None:
        self.parts = parts
        described = repr(
            [
                self.record.__module__,
                self.may_call_python,
                *((name, part.name) for name, part in parts),
            ]
        )
        super().__init__(f"{self.record.__name__}_{zlib.crc32(described.encode()):08x}")

    def __reduce__(self) -> Any:
        return _record_type, (self.record, self.may_call_python, self.parts)

    def field(self, name: str) -> Any:
        kind = self.record.shared.get(name)
        return NUMBERS.get(kind) or ARRAYS.get(kind) or dict(self.parts).get(name)


def type_of(value: Any, may_call_python: bool) -> RecordType:
    fields = ((name, getattr(value, name)) for name in value.shared)
    parts = (
        (name, type_of(part, may_call_python))
        for name, part in fields
        if isinstance(part, ctypes.Structure)
    )
    return _record_type(type(value), may_call_python, tuple(parts))


def _record_type(
    record: type, may_call_python: bool, parts: tuple[tuple[str, RecordType], ...]
) -> RecordType:
    return _type_class(record, may_call_python)(parts)


@functools.cache
def _type_class(record: type, may_call_python: bool) -> Any:
    kind = type(
        f"{record.__name__}Type",
        (RecordType,),
        {"record": record, "may_call_python": may_call_python},
    )
    register_model(kind)(models.OpaqueModel)
    for name, member in inspect.getmembers(record):
        if isinstance(member, property):
            _register(overload_attribute, kind, name, member.fget)
        elif inspect.isfunction(member) and not name.startswith("__"):
            stand_in = _calling_python if may_call_python else _refusing
            body = stand_in(name, member) if hasattr(member, "is_python") else member
            _register(overload_method, kind, name, body)
    return kind


def _register(overload: Any, kind: type, name: str, body: Any) -> None:
    overload(kind, name, jit_options=PIECE, strict=False)(choosing(body))


@unbox(RecordType)
def _unbox(kind: RecordType, pointer: Any, c: Any) -> Any:
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba the type of each field and method of a record."""

    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:  # type: ignore[override]
        return kind.field(name)


def _at(builder: Any, pointer: Any, offset: int, kind: Any) -> Any:
    """A pointer to a value of this LLVM type, so many bytes on."""
    return builder.bitcast(builder.gep(pointer, [cgutils.intp_t(offset)]), kind.as_pointer())


def _slot(builder: Any, kind: RecordType, pointer: Any, name: str, holds: Any) -> Any:
    struct = builder.load(_at(builder, pointer, DATA, cgutils.voidptr_t))
    return _at(builder, struct, getattr(kind.record, name).offset, holds)


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, kind: RecordType, pointer: Any, name: str) -> Any:
    field = kind.field(name)
    if field in NUMBERS.values():
        slot = _slot(builder, kind, pointer, name, context.get_data_type(field))
        return context.unpack_value(builder, field, slot)
    held = builder.load(_slot(builder, kind, pointer, name, cgutils.voidptr_t))
    return held if isinstance(field, RecordType) else _view(context, builder, field, held)


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, field = signature.args[0], signature.args[0].field(name)
    if field not in NUMBERS.values():
        raise TypeError(f"Compiled code cannot set {kind.record.__name__}.{name}.")
    slot = _slot(builder, kind, args[0], name, context.get_data_type(field))
    value = context.cast(builder, args[1], signature.args[1], field)
    context.pack_value(builder, field, value, slot)


def _view(context: Any, builder: Any, kind: Any, held: Any) -> Any:
    """numba's view of the ndarray at this address."""
    word, item = context.get_value_type(types.intp), context.get_data_type(kind.dtype)
    axes = builder.load(_at(builder, held, SHAPE, cgutils.voidptr_t))
    shape = [builder.load(_at(builder, axes, axis * WORD, word)) for axis in range(kind.ndim)]
    strides = [word(np.dtype(kind.dtype.name).itemsize)]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(size, strides[0]))
    view = context.make_array(kind)(context, builder)
    data = builder.load(_at(builder, held, DATA, item.as_pointer()))
    layout = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
    context.populate_array(view, data=data, meminfo=None, parent=held, **layout)
    return view._getvalue()


def _calling_python(name: str, method: Any) -> Any:
    """A function that compiles to a call of this method."""
    returned = NUMBERS.get(method.__annotations__["return"], types.none)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        api, kinds = context.get_python_api(builder), signature.args[1]
        gil = api.gil_ensure()
        values = zip(kinds, cgutils.unpack_tuple(builder, args[1], len(kinds)), strict=True)
        boxed = [_boxed(context, builder, api, kind, value) for kind, value in values]
        result = api.call_method(args[0], name, boxed)
        for value in boxed:
            api.decref(value)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            api.gil_release(gil)
            context.call_conv.return_exc(builder)
        native = api.to_native_value(returned, result).value
        api.decref(result)
        api.gil_release(gil)
        return native

    @intrinsic
    def call(_: Any, record: Any, args: Any) -> Any:
        return returned(record, args), lower

    def body(record: Any, *args: Any) -> Any:
        return call(record, args)  # type: ignore[call-arg]

    body.__qualname__ = method.__qualname__
    return body


def _refusing(name: str, method: Any) -> Any:
    """A function that raises ``NeedsPython``, and has this method's type of result."""
    returned = method.__annotations__["return"]
    nothing = None if returned is None else returned()

    def body(record: Any, *args: Any) -> Any:
        _refuse()
        return nothing

    body.__qualname__ = method.__qualname__
    return body


@portable
def _refuse() -> None:
    raise NeedsPython


def _boxed(context: Any, builder: Any, api: Any, kind: Any, value: Any) -> Any:
    """A new reference to the value as a Python object."""
    if isinstance(kind, types.Array):
        value = context.make_array(kind)(context, builder, value).parent
    elif not isinstance(kind, RecordType):
        return api.from_native_value(kind, value)
    api.incref(value)
    return value
