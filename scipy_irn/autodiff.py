"""Derivatives from JAX or PyTorch, in the form that ``minimize`` takes.

``minimize(x0=x0, method=irn_hybrid, **from_jax(f))`` is a whole call, and scipy's
own methods take the same dict. Where the library has no second derivative, a run
carries on from gradients, with one ``OptimizeWarning``.
"""

from collections.abc import Callable
from typing import Any

from ._autodiff.with_jax import WithJax
from ._autodiff.with_torch import WithTorch

__all__ = ["from_jax", "from_torch"]


def from_jax(f: Callable[..., Any]) -> dict[str, Any]:
    """Differentiate a JAX function.

    Parameters
    ----------
    f : callable
        ``f(x, *args) -> scalar``, which `jax.jit` can trace. It is traced afresh, so any change in
        its data is seen. New values in its arrays, or in the floats of ``args``, do not recompile.

    Returns
    -------
    dict
        ``fun``, ``jac`` and ``hessp``, which take and return float64 numpy data.

    Notes
    -----
    They compute in float64 without changing JAX's global setting. Give `f` its data as
    numpy arrays: a JAX array made under the default setting is already float32.

    This package's methods trace `f` once, as a run starts. For any other caller, each call does.
    JAX itself keeps the trace of a ``scan`` body or of your own `jax.jit`, with any old data.
    """
    return WithJax(f).as_keywords()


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
        ``fun``, ``jac`` and ``hessp``, which take and return float64 numpy data. ``jac`` raises
        ``ValueError`` if `f` changes with x but no graph joins them. It warns if its first
        gradient disagrees with values of `f`, as when the graph of one term is cut.

    Notes
    -----
    ``vector_to_parameters`` cuts the graph. To fit a module, pass it slices of x instead::

        shapes = {name: p.shape for name, p in module.named_parameters()}

        def f(x):
            pieces = x.split([shape.numel() for shape in shapes.values()])
            weights = {name: p.view(shapes[name]) for name, p in zip(shapes, pieces)}
            return loss(torch.func.functional_call(module, weights, inputs))
    """
    return WithTorch(f).as_keywords()
