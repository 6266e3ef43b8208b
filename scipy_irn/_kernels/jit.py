"""How every kernel is compiled and cached."""

import contextlib
import functools
import inspect
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher
from numba.extending import overload
from numpy.typing import NDArray

from . import interpreter, linking

Array: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = Annotated[Array, 2]  # a record must be told the number of axes
Stack: TypeAlias = Annotated[Array, 3]
Indices: TypeAlias = NDArray[np.intp]
Positions: TypeAlias = NDArray[np.uint32]  # in a sparse matrix; unsigned, so never wrapped round
NOTHING: Array = np.empty(0)
Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py"))))


# numba's cache notices a change only in a kernel's own file. Kernels call across
# files, so each one's cached name carries a checksum of them all.
_CHECKSUM = checksum(Path(__file__).parent)
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
}
# Kernels allocate nothing, so numba's reference counting only slows calls and compiles.
if hasattr(CPUTargetOptions, "_nrt"):
    _OPTIONS["_nrt"] = False
INNER: dict[str, Any] = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
}  # for what only compiled code calls
PIECE: Any = {**INNER, "pipeline_class": linking.Pieces}  # for what calls much other code
_NOTICE = "scipy_irn is compiling its kernels. `python -m scipy_irn` does that ahead of time."


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, function)


def portable(function: Function) -> Function:
    """A function that stays Python for Python, and is compiled for compiled code."""
    overload(function, jit_options=PIECE, strict=False)(choosing(function))
    return function


def choosing(function: Callable[..., Any]) -> Callable[..., Any]:
    """What numba's overloads take: given any types of arguments, it returns this function."""
    return functools.wraps(function)(lambda *args, **keywords: function)


def reduction(function: Function) -> Function:
    """Compile with long sums free to reorder, so they vectorise. NaN and inf stay visible.

    If the first argument is short, sums are made in order, as the interpreter makes them.
    """
    reordering: dict[str, Any] = {**INNER, "fastmath": {"reassoc", "contract"}}
    strict, loose = (numba.jit(**options)(function) for options in (INNER, reordering))
    # The arguments are spelt out because numba is slow to dispatch on *args.
    first, *_ = names = list(inspect.signature(function).parameters)
    listed = ", ".join(names)
    source = f"lambda {listed}: strict({listed}) if len({first}) <= SHORT else loose({listed})"
    known = {"strict": strict, "loose": loose, "SHORT": interpreter.SHORT, "__name__": __name__}
    return _compile(function, eval(compile(source, __file__, "eval"), known))


def _compile(function: Function, body: Callable[..., Any]) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, interpreter.Interpreted(function))
    compiled = cached(body, f"{function.__name__}_{_CHECKSUM:08x}")
    compiled.interpreted = interpreter.Interpreted(function)
    return cast(Function, compiled)


def cached(function: Callable[..., Any], name: str) -> "_Kernel":
    """The function as a kernel, with this name in the cache."""
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = name
    compiled = _Kernel(named, targetoptions=_OPTIONS, pipeline_class=linking.Whole)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        compiled.enable_caching()
    return compiled


class _Kernel(CPUDispatcher):
    """A numba function that no fault of the cache can stop, and that may put off compiling."""

    interpreted: interpreter.Interpreted

    def _compile_for_args(self, *args: Any, **keywords: Any) -> Any:
        """numba calls this when Python's arguments match no compiled code, and runs the answer."""
        if interpreter.is_quicker() and not self.is_stored:
            return self.interpreted
        return super()._compile_for_args(*args, **keywords)  # type: ignore[misc]

    def compile(self, sig: Any) -> Any:
        if not self.is_stored:
            _announce()
        try:
            return super().compile(sig)
        except numba.core.errors.NumbaError:
            raise
        except Exception:  # a damaged file can raise almost anything
            self._discard_files()
        # If only the writing failed, the code is at hand and neither call writes again.
        with contextlib.suppress(OSError):
            return super().compile(sig)
        return super().compile(sig)

    @functools.cached_property
    def is_stored(self) -> bool:
        return any(path.suffix == ".nbi" for path in self._files())

    def _files(self) -> list[Path]:
        folder, version = self.stats.cache_path, "py{}{}".format(*sys.version_info)
        pattern = f"*.{self.py_func.__qualname__}-*.{version}*.nb?"
        with contextlib.suppress(OSError):
            return list(Path(folder).glob(pattern)) if folder else []
        return []

    def _discard_files(self) -> None:
        try:
            for path in self._files():
                path.unlink(missing_ok=True)
        except OSError:
            self._cache = NullCache()


@functools.cache
def _announce() -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is missing or closed
        if sys.stderr.isatty():
            print(_NOTICE, file=sys.stderr, flush=True)
