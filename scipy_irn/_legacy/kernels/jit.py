"""The decorators of this folder, and the types that kernels take."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable, typeof_impl

from . import cache, interpreter

# Flags for kernels to pass on, as numba compiles a kernel anew for each of Python's literals.
YES, NO = cast(list[bool], np.array([True, False]))
Function = TypeVar("Function", bound=Callable[..., Any])

STRICT: dict[str, Any] = {"error_model": "numpy", "fastmath": False}
REORDERING: dict[str, Any] = {**STRICT, "fastmath": {"reassoc", "contract"}}


class Kernel:
    """A compiled function that Python and other kernels call. No fault of the cache can stop it."""

    every: list["Kernel"] = []

    def __init__(
        self, function: Callable[..., Any], body: Callable[..., Any], tier: int = interpreter.ARRAYS
    ) -> None:
        self.function, self._body = function, body  # to interpret, and to compile
        self._tier = tier
        self._renew(is_cached=True)
        self.every.append(self)

    def __call__(self, *args: Any) -> Any:
        tier = interpreter.tier()
        if not tier:
            return self._run(args)
        if tier >= self._tier:
            return interpreter.interpret(self.function, args)
        return interpreter.step_out(self._run, args)

    def _run(self, args: tuple[Any, ...]) -> Any:
        try:
            return self.compiled(*args)
        except Exception as error:  # a damaged file can raise almost anything
            types = tuple(map(numba.typeof, args)), (numba.typeof(args),)  # or a reduction's
            has_run = any(signature in types for signature in self.compiled.signatures)
            if has_run and getattr(error, "errno", None) is None:  # so a signal handler raised it
                raise
        return self._recover(args)

    def _renew(self, is_cached: bool) -> None:
        self.compiled = cache.jit(self._body, self.function, is_cached, nogil=True, **STRICT)

    def _recover(self, args: tuple[Any, ...]) -> Any:
        """Empty the cache, or else do without it. The fault may lie in any callee's file."""
        for each in self.every:
            each._renew(is_cached=True)
            cache.discard(each.compiled)
        with contextlib.suppress(Exception):
            return self.compiled(*args)
        for each in self.every:
            each._renew(is_cached=False)
        return self.compiled(*args)


def quickest(job: Any) -> Callable[..., Any]:
    """A kernel that has just run, for more calls with the same types. It skips every check."""
    return job if interpreter.tier() else job.compiled


@typeof_impl.register(Kernel)
def _type_of(kernel: Kernel, context: Any) -> Any:
    return numba.typeof(kernel.compiled)


def kernel(function: Function) -> Function:
    """For a function that Python may call. It is compiled with strict IEEE arithmetic, and cached.

    One that takes a run's ``work`` holds the logic of a step, and leaves long loops to the others.
    """
    holds_logic = "work" in inspect.signature(function).parameters
    return cast(
        Function,
        Kernel(function, function, interpreter.LOGIC if holds_logic else interpreter.ARRAYS),
    )


def helper(function: Function) -> Function:
    """For a function that kernels call. To Python it stays plain, which suits a short formula."""
    return register_jitable(**STRICT)(function)


def reduction(function: Function) -> Function:
    """A kernel whose long sums may be reordered, so that they vectorise. NaN stays visible.

    If the first argument is short, sums are made in order, as the interpreter makes them.
    """
    strict, loose = (
        register_jitable(**options)(cache.with_globals(function, function.__globals__))
        for options in (STRICT, REORDERING)
    )
    known = {"__name__": __name__, "_strict": strict, "_loose": loose, "interpreter": interpreter}
    return cast(Function, Kernel(function, cache.with_globals(_by_length, known)))


_strict: Any
_loose: Any


def _by_length(*args: Any) -> Any:
    """Each reduction has a copy with its own globals, as numba never reloads a closure."""
    if len(args[0]) <= interpreter.SHORT:
        return _strict(*args)  # noqa: F821
    return _loose(*args)  # noqa: F821
