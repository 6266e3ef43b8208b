"""What the libraries share: the three functions, and products where a library has none."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._curvature.pairs import Pairs
from .._curvature.products import DifferencedProduct
from .._kernels.jit import Array
from .._problem.box import NO_BOUNDS, Box
from .._problem.choices import Differencing
from .._problem.comparisons import seeded_direction
from .._problem.functions import Functions
from .._problem.metric import Product
from .._problem.problem import Problem
from .._problem.warning import warn
from .._protocol.derived import Derived

Args = tuple[Any, ...]


class NoSecondDerivative(Exception):
    """The library cannot differentiate the gradient. The text is its reason."""


class Setting(NamedTuple):
    """What a run of ours has settled. Any other caller has the defaults."""

    box: Box = NO_BOUNDS
    state: Any = None  # of f and its data; None to look at every call


class Derivatives:
    """f, its gradient and its Hessian products, from an autodiff library.

    A library gives ``value``, ``gradient`` and ``product_at``.
    """

    keeps_products = True  # from one call to the next, even for a caller that is not a run of ours

    def __init__(self, f: Callable[..., Any]) -> None:
        self._f, self._kept, self._has_warned = f, threading.local(), False

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets f alone, and compiles it for itself."""
        return type(self), (self._f,)

    def value(self, setting: Setting, x: Array, args: Args) -> float:
        raise NotImplementedError

    def gradient(self, setting: Setting, x: Array, args: Args) -> Array:
        raise NotImplementedError

    def product_at(self, setting: Setting, x: Array, args: Args) -> Product:
        """Either it or the product may raise ``NoSecondDerivative``."""
        raise NotImplementedError

    def state(self, x: Array, args: Args) -> Any:
        """It differs whenever f has become another function."""
        return ()

    def inspect(self, setting: Setting, x: Array, args: Args) -> None:
        """Look for a wrong gradient, before that is first used."""

    def as_keywords(self) -> dict[str, Any]:
        return {
            "fun": Derived(partial(self._fun, Setting()), self._fun_for_run),
            "jac": Derived(partial(self._jac, Setting(), set()), self._jac_for_run),
            "hessp": Derived(partial(self._hessp, Setting()), self._hessp_for_run),
        }

    def around(self, setting: Setting, x: Array, args: Args) -> Problem:
        """The solver's view of f, for differences near x that keep to the box."""
        functions = Functions(
            lambda z: self.value(setting, z, args), lambda z: self.gradient(setting, z, args), ()
        )
        return Problem(functions, setting.box, Differencing(), Pairs(x, 1))

    def _fun(self, setting: Setting, x: Any, *args: Any) -> float:
        self._kept.key = None  # a run calls this or jac first, and its data may have changed
        return self.value(setting, _own(x), args)

    def _jac(self, setting: Setting, done: set[str], x: Any, *args: Any) -> Array:
        self._kept.key = None
        if "inspection" not in done:
            self.inspect(setting, _own(x), args)
            done.add("inspection")
        return self.gradient(setting, _own(x), args)

    def _hessp(self, setting: Setting, x: Any, p: Any, *args: Any) -> Array:
        """A thread keeps the work on x for as long as it asks for products there."""
        x, p, kept = _own(x), _own(p), self._kept
        key = x.tobytes(), tuple(map(id, args)), setting.state
        try:
            if getattr(kept, "key", None) != key or not (setting.state or self.keeps_products):
                kept.product = self.product_at(setting, x, args)
                kept.key, kept.args = key, args  # holding them keeps their ids from being reused
            return kept.product(p)
        except NoSecondDerivative as lack:
            kept.product = self._differenced(setting, x, args, str(lack))
            kept.key, kept.args = key, args
        return kept.product(p)

    def _fun_for_run(self, x0: Array, box: Box, args: Args) -> Callable[..., Any]:
        return partial(self._fun, Setting(box, self.state(x0, args)))

    def _jac_for_run(self, x0: Array, box: Box, args: Args) -> Callable[..., Any]:
        return partial(self._jac, Setting(box, self.state(x0, args)), set())

    def _hessp_for_run(self, x0: Array, box: Box, args: Args) -> Callable[..., Any] | None:
        """With no `hessp`, the solver takes secant steps, which cost less than differences."""
        setting = Setting(box, self.state(x0, args))
        direction = seeded_direction(self.around(setting, x0, args), x0)
        try:
            self.product_at(setting, x0.copy(), args)(direction)
        except NoSecondDerivative as lack:
            if self._differenced(setting, x0, args, str(lack))(direction).any():
                return None
        return partial(self._hessp, setting)

    def _differenced(self, setting: Setting, x: Array, args: Args, reason: str) -> Product:
        """A linear f also has nothing to differentiate, and earns no warning."""
        problem = self.around(setting, x, args)
        point = problem.differentiate(x, problem.functions.value(x))
        by_differences = DifferencedProduct(problem, point, "2-point")

        def product(p: Array) -> Array:
            found = by_differences(p)
            if found.any() and not self._has_warned:
                self._has_warned = True
                message = f"f has no second derivative ({reason:.200}); carrying on from gradients."
                warn(message)
            return found

        return product


def _own(values: Any) -> Array:
    return np.array(values, dtype=float)
