"""Derivatives by JAX, compiled once for each state of the data that is not traced."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._extras import import_extra
from .._kernels.jit import Array
from .._problem.metric import Product
from .derivatives import Args, Derivatives, NoSecondDerivative, Setting
from .fingerprint import Fingerprint, fingerprint

TRANSCENDENTAL_FLOPS = 30.0  # about what an exp or a sin costs


@dataclass(frozen=True)
class _Layout:
    """All of a call that is not traced. JAX compiles anew when this differs."""

    structure: Any
    plain: tuple[Any, ...]  # the leaves that need no fingerprint to be told apart
    state: Fingerprint
    leaves: list[Any] = field(compare=False)  # None for each traced one


class WithJax(Derivatives):
    """The derivatives of a JAX function."""

    def __init__(self, f: Callable[..., Any]) -> None:
        super().__init__()
        jax = self._jax = import_extra("jax", "jax")
        switches = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
        self._f, self._double = f, partial(switches.enable_x64, True)
        self._constants = jax.Array, type(jax.jit(abs))
        self._aliases: dict[Fingerprint, Fingerprint] = {}
        self._worth_splitting: dict[Any, bool | str] = {}  # or why there is no product

        gradient = jax.grad(self._traced_value, argnums=2)

        def linearise(layout: _Layout, traced: list[Any], x: Any) -> Any:
            return jax.linearize(partial(gradient, layout, traced), x)[1]

        def multiply(layout: _Layout, traced: list[Any], x: Any, p: Any) -> Any:
            return jax.jvp(partial(gradient, layout, traced), (x,), (p,))[1]

        self._value, self._gradient, self._start, self._whole = (
            jax.jit(function, static_argnums=0)
            for function in (self._traced_value, gradient, linearise, multiply)
        )
        self._finish = jax.jit(lambda linear, p: linear(p))

    def state(self, args: Args) -> Fingerprint:
        structure, static, _ = self._split(args)
        return self._state_of(structure, static)

    def state_of_args(self, args: Args) -> Fingerprint:
        return fingerprint(self._split(args)[:2], self._constants)

    def value(self, setting: Setting, x: Array, args: Args) -> float:
        with self._double():
            return float(self._value(*self._operands(setting, args), x))

    def gradient(self, setting: Setting, x: Array, args: Args) -> Array:
        with self._double():
            return np.array(self._gradient(*self._operands(setting, args), x))

    def product_at(self, setting: Setting, x: Array, args: Args) -> Product:
        at = *self._operands(setting, args), x
        key = at[0], x.size
        with self._double():
            if key not in self._worth_splitting:
                self._worth_splitting[key] = self._plan(*at)
            if isinstance(splits := self._worth_splitting[key], str):
                raise NoSecondDerivative(splits)
            multiply = (
                partial(self._finish, self._start(*at)) if splits else partial(self._whole, *at)
            )

        def product(p: Array) -> Array:
            with self._double():
                return np.array(multiply(p))

        return product

    def _plan(self, layout: _Layout, traced: list[Any], x: Array) -> bool | str:
        """Storing the work on x loses XLA's fusion, so it must at least halve a product's work."""
        self._gradient.eval_shape(layout, traced, x)  # a fault of f itself must pass through
        try:
            whole = _work(self._whole.lower(layout, traced, x, x))
            rest = _work(self._finish.lower(self._start.eval_shape(layout, traced, x), x))
        except Exception as error:  # its type depends on the operation that JAX stopped at
            return str(error).partition("\n")[0]
        return 2.0 * rest < whole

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


def _work(lowered: Any) -> float:
    cost = lowered.cost_analysis() or {}
    return float(cost.get("flops", 0.0) + TRANSCENDENTAL_FLOPS * cost.get("transcendentals", 0.0))
