"""Optional dependencies, imported when first needed."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if error.name not in (package, module):  # it is there, and its own error says what it lacks
            raise
        raise ImportError(
            f"This needs {package}; install scipy-irn with its `{extra}` extra."
        ) from error
