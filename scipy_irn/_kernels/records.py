"""Objects that Python and compiled code share, so that one source serves both.

A ``record`` keeps its annotated fields in a C struct. Its methods run as Python when Python
calls them, and are compiled when compiled code does, unless they are marked ``python``.

Compiled code may set numbers and flags, and write into arrays. It allocates nothing, and cannot
make a field refer to another object. Every array in a field must be C-contiguous.
"""

import ctypes
import typing
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
Function = TypeVar("Function", bound=Callable[..., Any])

HELD_AS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}

if typing.TYPE_CHECKING:  # a Structure lets any attribute pass

    class Record:
        """The base of the classes whose fields Python and compiled code share."""

else:
    Record = ctypes.Structure


class NeedsPython(Exception):
    """Compiled code that may not call Python has reached a method that needs it."""


def record(cls: Class) -> Class:
    """Lay out the annotated fields of a subclass of ``Record``."""
    annotations = cls.__annotations__
    fields = [(name, HELD_AS.get(kind, ctypes.c_void_p)) for name, kind in annotations.items()]
    cls._fields_ = fields  # type: ignore[attr-defined]
    for name in (name for name, kind in annotations.items() if kind not in HELD_AS):
        setattr(cls, name, _Part(name, getattr(cls, name)))
    cls.shared = getattr(cls, "shared", {}) | annotations  # type: ignore[attr-defined]
    return cls


def python(method: Function) -> Function:
    """Mark a method that always runs as Python. Compiled code takes the GIL to call it.

    It may take numbers, records, and whole arrays from their fields. It returns a number, a flag
    or None, as annotated, and what it raises passes through.
    """
    method.is_python = True  # type: ignore[attr-defined]
    return method


class _Part:
    """A field that holds an array or a record.

    The struct gets its address, and ``__dict__`` keeps it alive. With no ``__get__`` here, Python
    reads it from there.
    """

    def __init__(self, name: str, slot: Any) -> None:
        self._name, self._store, self.offset = name, slot.__set__, slot.offset

    def __set__(self, owner: Any, part: Any) -> None:
        owner.__dict__[self._name] = part
        self._store(owner, id(part))
