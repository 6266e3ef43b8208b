"""Derivatives by PyTorch, which says nothing when the graph from x to f has been cut."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._extras import import_extra
from .._kernels.jit import Array
from .._problem.comparisons import TOLERANCE, compare_slope, seeded_direction
from .._problem.metric import Product
from .._problem.warning import warn
from .derivatives import Args, Derivatives, NoSecondDerivative, Setting

NUDGES = (1e-3, -1e-3, 3e-2)  # of the variables' sizes; a coarse f may not show the shorter ones
# What torch says of an operation with no second derivative, or of a gradient that leaves its graph.
LACKS = "not implemented", "differentiate twice", "does not support double", "requires grad"
CAUSES = (
    "The usual causes are vector_to_parameters, inference_mode, no_grad, detach, item and "
    "torch.tensor(x). For a module, use torch.func.functional_call; see help(from_torch)."
)


class WithTorch(Derivatives):
    """The derivatives of a PyTorch function."""

    def __init__(self, f: Callable[..., Any]) -> None:
        super().__init__(f)
        self._torch = import_extra("torch", "torch")

    def value(self, setting: Setting, x: Array, args: Args) -> float:
        with self._torch.inference_mode(False):  # or tensors that f keeps could not be used later
            return _number(self._f(self._torch.from_numpy(x), *args))

    def gradient(self, setting: Setting, x: Array, args: Args) -> Array:
        with self._recording():
            output, leaf = self._run(x, args)
            slope = self._derivative(output, leaf)
        if slope is not None:
            return np.array(slope.numpy())
        self._refuse_cut(setting, x, args, _number(output))
        return np.zeros(x.shape)

    def product_at(self, setting: Setting, x: Array, args: Args) -> Product:
        with self._recording():
            output, leaf = self._run(x, args)
            with _second_order():
                slope = self._derivative(output, leaf, create_graph=True)

        def product(p: Array) -> Array:
            with self._recording(), _second_order():
                found = self._derivative(slope, leaf, self._torch.from_numpy(p), retain_graph=True)
            if found is None:
                raise NoSecondDerivative("its gradient has no graph")
            return np.array(found.numpy())

        return product

    def inspect(self, setting: Setting, x: Array, args: Args) -> None:
        """A cut in one term of f leaves a graph. Only values of f show it, and a kink may too."""
        problem = self.around(setting, x, args)
        if not math.isfinite(f := problem.functions.value(x)):
            return
        if not (point := problem.differentiate(x, f)).g_norm < math.inf:
            return
        found = None
        with contextlib.suppress(Exception):  # f need not be defined around x
            found = compare_slope(problem, point, seeded_direction(problem, x), TOLERANCE)
        if found is not None and found.disagrees(TOLERANCE):
            warn(
                f"torch's gradient is {found.relative_error:.0%} off the slope of f. Unless f has "
                f"a kink here, part of its graph is cut. {CAUSES}"
            )

    def _refuse_cut(self, setting: Setting, x: Array, args: Args, value: float) -> None:
        """With no graph, the gradient is 0 only if f is level, as a constant penalty is."""
        direction = seeded_direction(self.around(setting, x, args), x)
        for z in (setting.box.clip(x + nudge * direction) for nudge in NUDGES):
            change = 0.0
            with contextlib.suppress(Exception), self._recording():
                output, leaf = self._run(z, args)
                if self._derivative(output, leaf) is None:
                    change = abs(_number(output) - value)
            if 0.0 < change < math.inf:
                raise ValueError(f"f changes with x, but torch has no graph from x to f. {CAUSES}")

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        """Whatever mode the caller of ``minimize`` is in."""
        with self._torch.inference_mode(False), self._torch.enable_grad():
            yield

    def _run(self, x: Array, args: Args) -> tuple[Any, Any]:
        leaf = self._torch.from_numpy(x.copy()).requires_grad_()
        output = self._f(leaf, *args)
        return output.reshape(()) if self._torch.is_tensor(output) else output, leaf

    def _derivative(self, output: Any, leaf: Any, weights: Any = None, **keep: bool) -> Any:
        """None if no graph leads from the leaf to the output."""
        if not getattr(output, "requires_grad", False):
            return None
        return self._torch.autograd.grad(output, leaf, weights, allow_unused=True, **keep)[0]


def _number(output: Any) -> float:
    return float(output.detach() if hasattr(output, "detach") else output)


@contextlib.contextmanager
def _second_order() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # torch has no narrower type for a missing derivative
        if not any(words in str(error) for words in LACKS):
            raise
        raise NoSecondDerivative(str(error).partition("\n")[0]) from None
