"""Derivatives by JAX. f is traced afresh, and compiled again only if its trace is another."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._extras import import_extra
from .._kernels.jit import Array
from .._problem.metric import Product
from .derivatives import Args, Derivatives, NoSecondDerivative, Setting

TRANSCENDENTAL_FLOPS = 30.0  # about what an exp or a sin costs
KEPT = 48  # compiled functions


@dataclass(unsafe_hash=True)
class _Trace:
    """Two are equal if the same compiled code serves both. Their constants may still differ."""

    text: str
    built_in: tuple[bytes, ...]  # digests of the arrays that cannot be passed as arguments
    closed: Any = field(compare=False)  # its jaxpr and constants, until it is released


class WithJax(Derivatives):
    """The derivatives of a JAX function."""

    keeps_products = False  # the arrays in ``args`` may have been written on since

    def __init__(self, f: Callable[..., Any]) -> None:
        super().__init__(f)
        jax = self._jax = import_extra("jax", "jax")
        self._core = import_extra("jax.extend.core", "jax")
        switches = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
        self._double = partial(switches.enable_x64, True)
        self._compiled = lru_cache(KEPT)(self._compile)
        self._latest: dict[Any, tuple[Any, Any, list[Any]]] = {}  # a state, its code and constants
        self._single: set[str] = set()  # the traces whose data really are float32

    def state(self, x: Array, args: Args) -> Any:
        trace = self._trace(False, x, args)
        digests = tuple(map(self._digest, trace.closed.consts))
        self._release(trace)
        return trace.text, trace.built_in, digests

    def value(self, setting: Setting, x: Array, args: Args) -> float:
        compiled, data = self._find(WithJax._as_it_is, False, setting, x, args)
        with self._double():
            return float(compiled(data, x))

    def gradient(self, setting: Setting, x: Array, args: Args) -> Array:
        compiled, data = self._find(WithJax._as_it_is, True, setting, x, args)
        with self._double():
            return np.array(compiled(data, x))

    def product_at(self, setting: Setting, x: Array, args: Args) -> Product:
        prepare, data = self._find(WithJax._for_products, True, setting, x, args)
        if isinstance(prepare, str):
            raise NoSecondDerivative(prepare)
        with self._double():
            multiply = prepare(data, x)

        def product(p: Array) -> Array:
            with self._double():
                return np.array(multiply(p))

        return product

    def _find(
        self, make: Callable[..., Any], of_gradient: bool, setting: Setting, x: Array, args: Args
    ) -> tuple[Any, Any]:
        """Compiled code, and its data: the trace's constants, and the numbers in ``args``."""
        state, known = setting.state or self.state(x, args), self._latest.get((make, of_gradient))
        if known is None or known[0] != state:
            trace = self._trace(of_gradient, x, args)
            with self._double():
                constants = [self._jax.numpy.array(each, copy=True) for each in trace.closed.consts]
                known = state, self._compiled(make, trace), constants
            self._latest[make, of_gradient] = known
            self._release(trace)
        leaves = self._jax.tree_util.tree_leaves(args)
        return known[1], (known[2], [leaf for leaf in leaves if self._is_traced(leaf)])

    def _trace(self, of_gradient: bool, x: Array, args: Args) -> _Trace:
        """JAX ties a numpy array to float32 for as long as one of the user's own traces holds it.

        So a trace with float32 data is made again, after JAX has dropped those.
        """
        jax, (leaves, structure) = self._jax, self._jax.tree_util.tree_flatten(args)

        def value(numbers: list[Any], x: Any) -> Any:
            left = iter(numbers)
            given = [next(left) if self._is_traced(leaf) else leaf for leaf in leaves]
            return jax.numpy.reshape(self._f(x, *structure.unflatten(given)), ())

        with self._double():
            function = jax.grad(value, argnums=1) if of_gradient else value
            closed = jax.make_jaxpr(function)(list(filter(self._is_traced, leaves)), x)
        text, built_in = str(closed.jaxpr), list(self._built_in(closed.jaxpr))
        is_single = any(
            each.dtype in ("float32", "complex64") for each in (*closed.consts, *built_in)
        )
        if is_single and text not in self._single:
            self._single.add(text)
            del closed, built_in
            jax.clear_caches()
            gc.collect()
            if (again := self._trace(of_gradient, x, args)).text != text:
                self._single.discard(text)
            return again
        return _Trace(text, tuple(map(self._digest, built_in)), closed)

    def _release(self, trace: _Trace) -> None:
        """Our trace ties its numpy arrays to float64. Drop any part of it that JAX has kept."""
        jax, bases = self._jax, [getattr(each, "base", None) for each in trace.closed.consts]
        arrays, trace.closed = [base for base in bases if type(base) is np.ndarray], None
        for remedy in (gc.collect, jax.clear_caches) if arrays else ():
            found = jax.make_jaxpr(lambda: arrays)().out_avals
            due = (jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
            if all(seen.dtype == dtype for seen, dtype in zip(found, due, strict=True)):
                return
            remedy()

    def _built_in(self, jaxpr: Any) -> Iterator[Any]:
        """The arrays that its text leaves out: the constants of inner traces, and long literals."""
        core = self._core
        for equation in jaxpr.eqns:
            literals = (each.val for each in equation.invars if isinstance(each, core.Literal))
            yield from filter(np.ndim, literals)
            for inner in self._jax.tree_util.tree_leaves(list(equation.params.values())):
                if isinstance(inner, core.ClosedJaxpr):
                    yield from inner.consts
                if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                    yield from self._built_in(getattr(inner, "jaxpr", inner))

    def _digest(self, array: Any) -> bytes:
        if self._jax.dtypes.issubdtype(array.dtype, self._jax.dtypes.prng_key):
            array = self._jax.random.key_data(array)
        return hashlib.sha1(np.asarray(array).tobytes(), usedforsecurity=False).digest()

    def _is_traced(self, leaf: Any) -> bool:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
        return numeric or isinstance(leaf, float | np.floating | self._jax.Array)

    def _compile(self, make: Callable[..., Any], trace: _Trace) -> Any:
        jaxpr, core, jax = trace.closed.jaxpr, self._core, self._jax

        def run(data: Any, x: Any) -> Any:
            return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, data[0]))(*data[1], x)[0]

        constants, (*numbers, x) = (
            [
                jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
                for v in part
            ]
            for part in (jaxpr.constvars, jaxpr.invars)
        )
        return make(self, run, (constants, numbers), x)

    def _as_it_is(self, function: Callable[..., Any], data: Any, x: Any) -> Any:
        return self._jax.jit(function).lower(data, x).compile()

    def _for_products(self, gradient: Callable[..., Any], data: Any, x: Any) -> Any:
        """A function from a point to its products; or the reason why there is none.

        Storing the work on x loses XLA's fusion, so it must at least halve a product's work.
        """
        jax = self._jax
        at_once = jax.jit(lambda data, x, p: jax.jvp(partial(gradient, data), (x,), (p,))[1])
        linearise = jax.jit(lambda data, x: jax.linearize(partial(gradient, data), x)[1])
        try:
            whole, start = at_once.lower(data, x, x), linearise.lower(data, x)
            rest = jax.jit(lambda linear, p: linear(p)).lower(linearise.eval_shape(data, x), x)
        except Exception as error:  # its type depends on the operation that JAX stopped at
            return str(error).partition("\n")[0]
        if 2.0 * _work(rest) < _work(whole):
            first, second = start.compile(), rest.compile()
            return lambda data, x: partial(second, first(data, x))
        return partial(partial, whole.compile())


def _work(lowered: Any) -> float:
    cost = lowered.cost_analysis() or {}
    return float(cost.get("flops", 0.0) + TRANSCENDENTAL_FLOPS * cost.get("transcendentals", 0.0))
