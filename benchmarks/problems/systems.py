"""CUTEst's small systems of residuals, from ``sif2jax``."""

import json
import sys
from functools import cache
from typing import Any

import numpy as np

from .cutest import CACHE, configured_jax, restored, serialised
from .residuals import Squares

INDEX = CACHE / "systems.json"
MOST_VARIABLES, MOST_ROWS = 50, 5000


def _export(source: Any) -> bool:
    """Write one system, if it is small and has no bounds; return whether it is so."""
    from jax.flatten_util import ravel_pytree

    x0 = np.asarray(source.y0, dtype=float)
    if x0.ndim != 1 or x0.size > MOST_VARIABLES or source.bounds is not None:
        return False

    def residuals(x: Any) -> Any:
        return 1.0 * ravel_pytree(source.constraint(x)[0])[0]

    first = np.asarray(residuals(source.y0))
    if not (0 < first.size <= MOST_ROWS and np.isfinite(first).all()):
        return False
    np.savez(CACHE / f"system-{source.name}.npz", x0=x0, fun=serialised(residuals, x0))
    return True


@cache
def names() -> list[str]:
    if not INDEX.exists():
        print("Exporting CUTEst's systems; this takes minutes, once.", file=sys.stderr)
        configured_jax()
        import sif2jax

        CACHE.mkdir(exist_ok=True)
        by_name = {source.name: source for source in sif2jax.nonlinear_equations_problems}
        INDEX.write_text(json.dumps(sorted(name for name, s in by_name.items() if _export(s))))
    return json.loads(INDEX.read_text())


def load(name: str) -> Squares:
    with np.load(CACHE / f"system-{name}.npz") as stored:
        return Squares(name, restored(stored["fun"]), stored["x0"])
