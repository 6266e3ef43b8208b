"""Functions from `autodiff`, which check some things once for a run instead of at every call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._kernels.jit import Array
from .._problem.box import Box


@dataclass(frozen=True)
class Derived:
    """``for_run(x0, box, args)`` gives the function for one run, or None if there can be none."""

    anytime: Callable[..., Any]
    for_run: Callable[[Array, Box, tuple[Any, ...]], Callable[..., Any] | None]

    def __call__(self, *arguments: Any) -> Any:
        return self.anytime(*arguments)


def settled(function: Any, start: Array, box: Box, args: Any) -> Any:
    """Any other function is left as it is."""
    if not isinstance(function, Derived):
        return function
    return function.for_run(start, box, args if isinstance(args, tuple) else (args,))
