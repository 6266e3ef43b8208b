"""Derivatives from JAX or PyTorch, in the form that ``minimize`` takes.

``minimize(x0=x0, method=irn_hybrid, **from_jax(f))`` is a whole call, and scipy's
own methods take the same dict.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._extras import import_extra
from ._kernels.jit import Array

__all__ = ["from_jax", "from_torch"]


def from_jax(f: Callable[..., Any]) -> dict[str, Any]:
    """Differentiate a JAX function.

    Parameters
    ----------
    f : callable
        ``f(x, *args) -> scalar``, which `jax.jit` can trace. Arrays and floats in ``args``
        are traced, so new data does not recompile; anything else is held static.

    Returns
    -------
    dict
        ``fun``, ``jac`` and ``hessp``, which take and return float64 numpy data.

    Notes
    -----
    They compute in float64 without changing JAX's global setting. Give `f` its data as
    numpy arrays: a JAX array made under the default setting is already float32.
    """
    jax = import_extra("jax", "jax")
    double = (
        jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
    ).enable_x64

    def is_traced(leaf: Any) -> bool:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
        return numeric or isinstance(leaf, float | np.floating | jax.Array)

    def split(args: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree_util.tree_flatten(args)
        static = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
        return (structure, static), [leaf if is_traced(leaf) else None for leaf in leaves]

    def value(layout: Any, traced: list[Any], x: Any) -> Any:
        leaves = [a if b is None else b for a, b in zip(traced, layout[1], strict=True)]
        return jax.numpy.reshape(f(x, *layout[0].unflatten(leaves)), ())

    gradient = jax.grad(value, argnums=2)

    def linearise(layout: Any, traced: list[Any], x: Any) -> Any:
        return jax.linearize(lambda z: gradient(layout, traced, z), x)[1]

    def multiply(layout: Any, traced: list[Any], x: Any, p: Any) -> Any:
        return jax.jvp(lambda z: gradient(layout, traced, z), (x,), (p,))[1]

    fun, jac, start, whole = (
        jax.jit(function, static_argnums=0) for function in (value, gradient, linearise, multiply)
    )
    finish = jax.jit(lambda linear, p: linear(p))
    worth_splitting: dict[Any, bool] = {}

    def work(lowered: Any) -> float:
        cost = lowered.cost_analysis() or {}
        return float(cost.get("flops", 0.0) + 30.0 * cost.get("transcendentals", 0.0))

    def product_at(x: Any, *args: Any) -> Callable[[Array], Any]:
        """Storing the work on x loses XLA's fusion, so it must at least halve a product's work."""
        at = (*split(args), np.array(x, dtype=float))
        key = at[0], at[2].size
        if key not in worth_splitting:
            rest = work(finish.lower(start.eval_shape(*at), at[2]))
            worth_splitting[key] = 2.0 * rest < work(whole.lower(*at, at[2]))
        return partial(finish, start(*at)) if worth_splitting[key] else partial(whole, *at)

    prepared = _PerPoint(product_at)

    def call(function: Callable[..., Any], x: Any, *args: Any) -> Array:
        with double(True):
            return np.array(function(*split(args), np.asarray(x, dtype=float)))

    def hessp(x: Any, p: Any, *args: Any) -> Array:
        with double(True):
            return np.array(prepared(x, *args)(np.asarray(p, dtype=float)))

    return {
        "fun": prepared.forgetting(lambda x, *args: float(call(fun, x, *args))),
        "jac": prepared.forgetting(partial(call, jac)),
        "hessp": hessp,
    }


def from_torch(f: Callable[..., Any]) -> dict[str, Any]:
    """Differentiate a PyTorch function.

    Parameters
    ----------
    f : callable
        ``f(x, *args) -> scalar tensor``. It gets x as a float64 tensor on the CPU, and
        ``args`` as they were given.

    Returns
    -------
    dict
        ``fun``, ``jac`` and ``hessp``, which take and return float64 numpy data.
    """
    torch = import_extra("torch", "torch")

    def tensor(values: Any) -> Any:
        return torch.from_numpy(np.array(values, dtype=float))

    def derivative(output: Any, leaf: Any, weights: Any = None, **keep: bool) -> Any:
        if output.requires_grad:
            (found,) = torch.autograd.grad(output, leaf, weights, allow_unused=True, **keep)
            if found is not None:
                return found
        return torch.zeros_like(leaf)  # the output does not depend on x

    def gradient(x: Any, args: tuple[Any, ...], create_graph: bool) -> tuple[Any, Any]:
        with torch.enable_grad():
            leaf = tensor(x).requires_grad_()
            return derivative(f(leaf, *args).reshape(()), leaf, create_graph=create_graph), leaf

    prepared = _PerPoint(lambda x, *args: gradient(x, args, create_graph=True))

    def fun(x: Any, *args: Any) -> float:
        return float(f(tensor(x), *args).detach())

    def jac(x: Any, *args: Any) -> Array:
        return np.array(gradient(x, args, create_graph=False)[0].numpy())

    def hessp(x: Any, p: Any, *args: Any) -> Array:
        slope, leaf = prepared(x, *args)
        return np.array(derivative(slope, leaf, tensor(p), retain_graph=True).numpy())

    return {"fun": prepared.forgetting(fun), "jac": prepared.forgetting(jac), "hessp": hessp}


class _PerPoint:
    """Keeps ``prepare(x, *args)`` for as long as a thread asks for products at one point."""

    def __init__(self, prepare: Callable[..., Any]) -> None:
        self._prepare, self._kept = prepare, threading.local()

    def __call__(self, x: Any, *args: Any) -> Any:
        key = np.asarray(x, dtype=float).tobytes(), tuple(map(id, args))
        if getattr(self._kept, "key", None) != key:
            # Holding the args keeps their ids from being reused.
            self._kept.value, self._kept.args = self._prepare(x, *args), args
            self._kept.key = key
        return self._kept.value

    def forgetting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap ``fun`` or ``jac``. A run calls them first, and its data may have changed."""

        def call(x: Any, *args: Any) -> Any:
            self._kept.key = None
            return function(x, *args)

        return call
