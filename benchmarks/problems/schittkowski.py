"""Hock and Schittkowski's problems, and the other small constrained ones in ``sif2jax``."""

import json
import sys
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from . import Constrained
from .cutest import CACHE, configured_jax, restored, serialised

INDEX = CACHE / "constrained.json"
MOST_VARIABLES, MOST_ROWS = 50, 500


def _export(source: Any) -> bool:
    """Write one problem, if it is small; return whether it is."""
    jax = configured_jax()
    from jax.flatten_util import ravel_pytree

    x0, args = np.asarray(source.y0, dtype=float), source.args
    if x0.ndim != 1 or x0.size > MOST_VARIABLES:
        return False
    counts = [ravel_pytree(part)[0].size for part in source.constraint(source.y0)]
    if not 0 < sum(counts) <= MOST_ROWS:
        return False

    def fun(x: Any) -> Any:
        return 1.0 * source.objective(x, args)

    def rows(x: Any) -> Any:
        return 1.0 * ravel_pytree(source.constraint(x))[0]

    parts = {"fun": fun, "jac": jax.grad(fun), "rows": rows, "jacobian": jax.jacfwd(rows)}
    arrays = {name: serialised(function, x0) for name, function in parts.items()}
    arrays |= {"x0": x0, "high": np.repeat([0.0, np.inf], counts)}
    if source.bounds is not None:
        arrays["lower"], arrays["upper"] = (np.asarray(b, float) for b in source.bounds)
    np.savez(CACHE / f"constrained-{source.name}.npz", **arrays)
    return True


@cache
def names() -> list[str]:
    if not INDEX.exists():
        print("Exporting the constrained problems; this takes minutes, once.", file=sys.stderr)
        configured_jax()
        import sif2jax

        CACHE.mkdir(exist_ok=True)
        sources = sif2jax.constrained_minimisation_problems + sif2jax.constrained_quadratic_problems
        by_name = {source.name: source for source in sources}
        INDEX.write_text(json.dumps(sorted(name for name, s in by_name.items() if _export(s))))
    return json.loads(INDEX.read_text())


def load(name: str) -> Constrained:
    names()
    with np.load(CACHE / f"constrained-{name}.npz") as stored:
        arrays = dict(stored)
    x0, high, bounds, value = arrays["x0"], arrays["high"], None, restored(arrays["fun"])
    if "lower" in arrays:
        bounds = Bounds(arrays["lower"], arrays["upper"])
        x0 = np.clip(x0, bounds.lb, bounds.ub)
    jac, rows, jacobian = (restored(arrays[part]) for part in ("jac", "rows", "jacobian"))
    low = np.zeros(high.size)
    return Constrained(name, x0, lambda x: float(value(x)), jac, rows, jacobian, low, high, bounds)
