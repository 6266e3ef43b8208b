"""A value that changes when the data that a function can reach does.

pickle already knows how to find the state of nearly any object, so it does the walk. What it
writes is only summed, and never loaded.
"""

import contextlib
import pickle
import sys
import sysconfig
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

PROTOCOL = 5  # the first that reads an array without copying it
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@dataclass(frozen=True)
class Fingerprint:
    """Tells whether the data that a function can reach has changed."""

    checksum: int
    held: list[Any] = field(compare=False)  # so that the ids in the sum are not reused
    arrays: list[np.ndarray] = field(compare=False)  # the numeric ones that it reached


def fingerprint(root: Any, constants: tuple[type, ...]) -> Fingerprint:
    """Instances of ``constants`` cannot change, so they count by identity."""
    total = _Sum()
    walk = _Walk(total, constants)
    try:
        walk.dump(root)
    except RecursionError:  # too deep to know, so it equals no other
        return Fingerprint(id(walk.held), walk.held, walk.arrays)
    return Fingerprint(total.checksum, walk.held, walk.arrays)


class _Sum:
    """A file that keeps only the checksum of what is written to it."""

    checksum = 0

    def write(self, data: Any) -> None:
        flat = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.checksum = zlib.crc32(flat, self.checksum)


class _Walk(pickle.Pickler):
    """Visits all that an object can reach, by pickling it into a checksum."""

    def __init__(self, total: _Sum, constants: tuple[type, ...]) -> None:
        super().__init__(total, PROTOCOL, buffer_callback=total.write)
        self._constants = constants
        self.held: list[Any] = []
        self.arrays: list[np.ndarray] = []

    def reducer_override(self, obj: Any) -> Any:
        """Each object becomes an empty list with a state, which lets pickle see cycles."""
        return NotImplemented if obj is list else (list, (), self._state(obj))

    def _state(self, obj: Any) -> Any:
        if type(obj) is np.ndarray and obj.dtype.kind in "biufc":  # the usual case, made quick
            self.arrays.append(obj)
            return obj.dtype.str, obj.shape, obj.strides, zlib.crc32(obj.ravel("K").data)
        if isinstance(obj, self._constants + (CodeType, ModuleType, np.ufunc)):
            return self._identity(obj)
        if isinstance(obj, FunctionType):
            return self._identity(obj.__code__), list(_reached_by(obj))
        if isinstance(obj, MethodType):
            return obj.__func__, obj.__self__
        if isinstance(obj, type):
            return self._identity(obj), _members(obj)
        if isinstance(obj, property):
            return obj.fget, None
        with contextlib.suppress(Exception):
            if not isinstance(parts := obj.__reduce_ex__(PROTOCOL), str):
                return [list(part) if isinstance(part, Iterator) else part for part in parts]
        wrapped = getattr(obj, "__wrapped__", None) if callable(obj) else None
        return self._identity(obj), getattr(obj, "__dict__", None), wrapped

    def _identity(self, obj: Any) -> int:
        self.held.append(obj)
        return id(obj)


def _reached_by(function: FunctionType) -> Iterator[Any]:
    """Its defaults, its closure and, unless it is a library's, the globals that it names."""
    yield function.__defaults__, function.__kwdefaults__, function.__dict__
    reached = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is still empty
            reached.append(cell.cell_contents)
    if not _is_library(function.__globals__):
        names = sorted(_names_in(function.__code__))
        reached += [function.__globals__[name] for name in names if name in function.__globals__]
        for module in [vars(found) for found in reached if isinstance(found, ModuleType)]:
            reached += [
                module[name] for name in names if name in module and not _is_library(module)
            ]
    yield from reached


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _members(kind: type) -> list[Any]:
    """The attributes and methods of the user's own classes. Python keeps caches among dunders."""
    return [
        (name, member)
        for base in kind.__mro__
        if not _is_library(getattr(sys.modules.get(base.__module__), "__dict__", {}))
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc_"))
    ]


def _is_library(namespace: dict[str, Any]) -> bool:
    is_built_in = namespace.get("__name__") in sys.builtin_module_names
    return is_built_in or str(namespace.get("__file__")).startswith(LIBRARIES)
