"""Derivatives by JAX, compiled once for each state of the data that is not traced."""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._extras import import_extra
from .._kernels.jit import Array
from .._problem.metric import Product
from .derivatives import Args, Derivatives, NoSecondDerivative, Setting
from .fingerprint import Fingerprint, fingerprint

TRANSCENDENTAL_FLOPS = 30.0  # about what an exp or a sin costs
KEPT = 48  # compiled functions


@dataclass(frozen=True)
class _Layout:
    """All of a call that is not traced. JAX compiles anew when this differs."""

    structure: Any
    plain: tuple[Any, ...]  # the leaves that need no fingerprint to be told apart
    state: Fingerprint
    leaves: list[Any] = field(compare=False)  # None for each traced one


@dataclass(unsafe_hash=True)
class _Examples:
    """Operands to compile for, which take no part in a cache's key."""

    operands: Any = field(compare=False)


class WithJax(Derivatives):
    """The derivatives of a JAX function."""

    def __init__(self, f: Callable[..., Any]) -> None:
        super().__init__(f)
        jax = self._jax = import_extra("jax", "jax")
        switches = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
        self._double = partial(switches.enable_x64, True)
        self._constants = jax.Array, type(jax.jit(abs))
        self._aliases: dict[Fingerprint, Fingerprint] = {}
        self._compiled = lru_cache(KEPT)(self._compile)

    def state(self, args: Args) -> Fingerprint:
        structure, static, _ = self._split(args)
        return self._state_of(structure, static)

    def state_of_args(self, args: Args) -> Fingerprint:
        return fingerprint(self._split(args)[:2], self._constants)

    def value(self, setting: Setting, x: Array, args: Args) -> float:
        compiled, traced = self._find(WithJax._for_value, setting, x, args)
        with self._double():
            return float(compiled(traced, x))

    def gradient(self, setting: Setting, x: Array, args: Args) -> Array:
        compiled, traced = self._find(WithJax._for_gradient, setting, x, args)
        with self._double():
            return np.array(compiled(traced, x))

    def product_at(self, setting: Setting, x: Array, args: Args) -> Product:
        prepare, traced = self._find(WithJax._for_products, setting, x, args)
        if isinstance(prepare, str):
            raise NoSecondDerivative(prepare)
        with self._double():
            multiply = prepare(traced, x)

        def product(p: Array) -> Array:
            with self._double():
                return np.array(multiply(p))

        return product

    def _find(
        self, make: Callable[..., Any], setting: Setting, x: Array, args: Args
    ) -> tuple[Any, list[Any]]:
        layout, traced = self._operands(setting, args)
        kinds = tuple(map(_kind_of, (x, *traced)))
        return self._compiled(make, layout, kinds, _Examples((traced, x))), traced

    def _compile(
        self, make: Callable[..., Any], layout: _Layout, kinds: Any, examples: _Examples
    ) -> Any:
        """JAX ties a numpy array to one precision for as long as any trace holds it.

        So only compiled code is kept, and no trace of either precision outlives its use.
        """
        (operands, examples.operands), arrays = (examples.operands, None), layout.state.arrays
        with self._double():
            self._release(arrays)
            compiled = make(self, partial(self._traced_value, layout), *operands)
        self._release(arrays)
        return compiled

    def _release(self, arrays: list[np.ndarray]) -> None:
        """Drop JAX's traces, if one ties any of these arrays to the other precision."""
        jax = self._jax
        for remedy in gc.collect, jax.clear_caches:
            found = jax.make_jaxpr(lambda: arrays)().out_avals
            due = (jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
            if all(seen.dtype == dtype for seen, dtype in zip(found, due, strict=True)):
                return
            remedy()

    def _for_value(self, value: Callable[..., Any], traced: list[Any], x: Array) -> Any:
        return self._jax.jit(value).lower(traced, x).compile()

    def _for_gradient(self, value: Callable[..., Any], traced: list[Any], x: Array) -> Any:
        return self._for_value(self._jax.grad(value, argnums=1), traced, x)

    def _for_products(self, value: Callable[..., Any], traced: list[Any], x: Array) -> Any:
        """A function from a point to its products; or the reason why there is none.

        Storing the work on x loses XLA's fusion, so it must at least halve a product's work.
        """
        jax = self._jax
        gradient = jax.grad(value, argnums=1)
        jax.eval_shape(gradient, traced, x)  # a fault of f itself must pass through
        at_once = jax.jit(lambda data, x, p: jax.jvp(partial(gradient, data), (x,), (p,))[1])
        linearise = jax.jit(lambda data, x: jax.linearize(partial(gradient, data), x)[1])
        try:
            whole, start = at_once.lower(traced, x, x), linearise.lower(traced, x)
            rest = jax.jit(lambda linear, p: linear(p)).lower(linearise.eval_shape(traced, x), x)
        except Exception as error:  # its type depends on the operation that JAX stopped at
            return str(error).partition("\n")[0]
        if 2.0 * _work(rest) < _work(whole):
            first, second = start.compile(), rest.compile()
            return lambda data, x: partial(second, first(data, x))
        return partial(partial, whole.compile())

    def _operands(self, setting: Setting, args: Args) -> tuple[_Layout, list[Any]]:
        structure, static, traced = self._split(args)
        state = setting.state or self._state_of(structure, static)
        plain = tuple(leaf if isinstance(leaf, int | str) else None for leaf in static)
        return _Layout(structure, plain, state, static), traced

    def _split(self, args: Args) -> tuple[Any, list[Any], list[Any]]:
        leaves, structure = self._jax.tree_util.tree_flatten(args)
        traced = [leaf if self._is_traced(leaf) else None for leaf in leaves]
        static = [leaf if kept is None else None for leaf, kept in zip(leaves, traced, strict=True)]
        return structure, static, traced

    def _is_traced(self, leaf: Any) -> bool:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
        return numeric or isinstance(leaf, float | np.floating | self._jax.Array)

    def _state_of(self, structure: Any, static: list[Any]) -> Fingerprint:
        found = fingerprint((self._f, structure, static), self._constants)
        return self._aliases.get(found, found)

    def _traced_value(self, layout: _Layout, traced: list[Any], x: Any) -> Any:
        """What f itself changes, such as a count of its calls, is no reason to compile again."""
        leaves = [a if b is None else b for a, b in zip(traced, layout.leaves, strict=True)]
        before = self._state_of(layout.structure, layout.leaves)
        value = self._f(x, *layout.structure.unflatten(leaves))
        self._aliases = {self._state_of(layout.structure, layout.leaves): before}
        return self._jax.numpy.reshape(value, ())


def _kind_of(leaf: Any) -> Any:
    """All that compiled code depends on."""
    known = (getattr(leaf, name, None) for name in ("shape", "dtype", "weak_type"))
    return type(leaf), *known


def _work(lowered: Any) -> float:
    cost = lowered.cost_analysis() or {}
    return float(cost.get("flops", 0.0) + TRANSCENDENTAL_FLOPS * cost.get("transcendentals", 0.0))
