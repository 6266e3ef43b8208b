"""Warnings, which point at the caller's own line from any depth of a run."""

import inspect
import traceback
import warnings

from scipy.optimize import OptimizeWarning

BETWEEN = ("scipy_irn.", "scipy.optimize.")  # the modules between that line and a warning


def warn(message: str) -> None:
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    depth = next((k for k, name in enumerate(modules) if not name.startswith(BETWEEN)), 0)
    warnings.warn(message, OptimizeWarning, stacklevel=depth + 1)
