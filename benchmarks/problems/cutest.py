"""CUTEst, as translated to JAX by the ``sif2jax`` package.

Importing ``sif2jax`` takes minutes, so each problem is exported to disk once
and later runs load only what they need.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from . import Problem

CACHE = Path(__file__).parents[1] / ".cache"
INDEX = CACHE / "index.json"
LARGEST_DENSE = 200
STATIONARY_AT_START = {"DRCAV1LQ", "DRCAV2LQ", "FLETCBV2"}


@cache
def configured_jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return jax


def serialised(function: Callable[..., Any], *examples: np.ndarray) -> np.ndarray:
    jax = configured_jax()
    exported = jax.export.export(jax.jit(function))(*examples)
    return np.frombuffer(exported.serialize(), dtype=np.uint8)


def restored(stored: np.ndarray) -> Callable[..., np.ndarray]:
    jax = configured_jax()
    compiled = jax.jit(jax.export.deserialize(bytearray(stored)).call)
    return lambda *vectors: np.array(compiled(*vectors))


def _export(source: Any, bounded: bool) -> None:
    """Write one problem's start, bounds and derivatives."""
    jax = configured_jax()
    x0 = np.asarray(source.y0, dtype=float)
    args = source.args

    def fun(x: Any) -> Any:
        return source.objective(x, args)

    def hessp(x: Any, p: Any) -> Any:
        return jax.jvp(jax.grad(fun), (x,), (p,))[1]

    parts = {"fun": (fun, 1), "jac": (jax.grad(fun), 1), "hessp": (hessp, 2)}
    if x0.size <= LARGEST_DENSE:
        parts["hess"] = (jax.hessian(fun), 1)
    arrays = {"x0": x0}
    for name, (function, arity) in parts.items():
        arrays[name] = serialised(function, *[x0] * arity)
    if bounded:
        arrays["lower"], arrays["upper"] = (np.asarray(b, float) for b in source.bounds)
    np.savez(CACHE / f"{source.name}.npz", **arrays)


@cache
def _sources() -> dict[str, dict[str, Any]]:
    print("Exporting CUTEst; this takes a few minutes, once.", file=sys.stderr)
    configured_jax()
    import sif2jax

    CACHE.mkdir(exist_ok=True)
    groups = {
        "unconstrained": sif2jax.unconstrained_minimisation_problems,
        "bounded": sif2jax.bounded_minimisation_problems,
    }
    return {
        group: {s.name: s for s in sources if s.name not in STATIONARY_AT_START}
        for group, sources in groups.items()
    }


@cache
def index(largest: float = math.inf, stride: int = 1) -> dict[str, dict[str, int]]:
    """The size of each problem, by name, under "unconstrained" and "bounded".

    It lists every ``stride``-th problem of up to ``largest`` variables, ready to be loaded.
    """
    if not INDEX.exists():
        sizes = {
            group: {name: np.size(source.y0) for name, source in sources.items()}
            for group, sources in _sources().items()
        }
        INDEX.write_text(json.dumps(sizes, sort_keys=True))
    chosen = {
        group: dict([item for item in sizes.items() if item[1] <= largest][::stride])
        for group, sizes in json.loads(INDEX.read_text()).items()
    }
    for group, names in chosen.items():
        for name in names:
            if not (CACHE / f"{name}.npz").exists():
                _export(_sources()[group][name], group == "bounded")
    return chosen


def sample() -> dict[str, dict[str, int]]:
    """A quarter of the smaller problems, which is quick to export and to run."""
    return index(largest=1000, stride=4)


def load(name: str) -> Problem:
    """A problem that ``index`` has listed. Each function compiles on its first call."""
    with np.load(CACHE / f"{name}.npz") as stored:
        arrays = dict(stored)

    def restore(part: str) -> Callable[..., np.ndarray]:
        return restored(arrays[part])

    x0, bounds, value = arrays["x0"], None, restore("fun")
    if "lower" in arrays:
        bounds = Bounds(arrays["lower"], arrays["upper"])
        x0 = np.clip(x0, bounds.lb, bounds.ub)
    hess = restore("hess") if "hess" in arrays else None
    return Problem(
        name, x0, lambda x: float(value(x)), restore("jac"), restore("hessp"), hess, bounds
    )
