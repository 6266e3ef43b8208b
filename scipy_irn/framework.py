"""Write your own instance of Algorithm 1, and get a ``minimize`` method.

Supply a function that returns a step and its shift, ``(s, lam)``, for a given window on
``lam / ‖s‖``. Acceptance, the window's updates, stopping, bounds, callbacks and counts
are done for you.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ._curvature import kinds
from ._curvature import model as _model
from ._curvature import step as _step
from ._kernels.jit import Array
from ._kernels.vectors import dot, norm
from ._problem.endings import BadProduct, Motionless
from ._problem.returns import as_scalar, own_vector
from ._protocol.adapter import Method, as_method
from ._protocol.assembly import Recipe
from ._steps.algorithm1 import Instance, Window

__all__ = ["Model", "Window", "method"]

_SLACK = 1.1  # on the window, for the rounding in a long Krylov solve


class Model:
    """The quadratic model ``q(s) = g·s + s·Hs/2`` at the current point.

    The solves share one Krylov space, which outlives a rejected step, and their steps meet
    the paper's conditions (4a)-(4c) and (18). Under bounds, variables held at a bound have
    zeros in `gradient` and in every product.
    """

    def __init__(self, model: _model.Model, accuracy: _step.Accuracy) -> None:
        self._model, self._accuracy = model, accuracy
        self._offered: list[_step.Step] = []

    @property
    def gradient(self) -> Array:
        """A copy of g."""
        return self._model.point.g * self._model.free

    def hessp(self, v: ArrayLike) -> Array:
        """Return ``H @ v``, at the cost of one product."""
        free = self._model.free
        product = self._model.multiply(own_vector("hessp's argument", v, free.size) * free)
        if not np.isfinite(product).all():
            raise BadProduct
        return product * free

    def shifted(self, lam: float) -> Array | None:
        """Solve ``(H + lam I) s = -g``; return None on meeting negative curvature.

        ``lam = 0`` gives Newton's step.
        """
        if not 0.0 <= lam < math.inf:
            raise ValueError(f"`lam` must be finite and not negative; got {lam}.")
        step = self._model.attempt(_step.shifted(float(lam)), self._accuracy)
        return None if step is None else self._offer(step)[0]

    def cubic(self, sigma: float) -> tuple[Array, float]:
        """Minimise ``q(s) + sigma ‖s‖³/3``; return ``(s, lam)``, where ``lam = sigma ‖s‖``."""
        request = _step.cubic(_positive("sigma", sigma))
        return self._offer(self._model.step(request, self._accuracy))

    def trust_region(self, radius: float) -> tuple[Array, float]:
        """Minimise ``q(s)`` for ``‖s‖ <= radius``; return ``(s, lam)``."""
        request = _step.within(_positive("radius", radius))
        return self._offer(self._model.step(request, self._accuracy))

    def _offer(self, step: _step.Step) -> tuple[Array, float]:
        self._offered = [*self._offered[-7:], step]
        return step.s.copy(), step.shift

    def _adopt(self, s: Array, lam: float) -> _step.Step:
        """The rule's answer as a step. For one of its own making, s·Hs is taken from (4b)."""
        for step in self._offered:
            if step.shift == lam and np.array_equal(step.s, s):
                return step
        s = s * self._model.free
        length, descent = norm(s), -dot(self._model.point.g, s)
        if length == 0.0:
            raise Motionless
        decrease = 0.5 * (descent + lam * length * length)
        return self._model.landed(_step.Step(s, lam, length, descent, decrease, kinds.CUSTOM))


StepRule = Callable[[Model, Window], tuple[ArrayLike, float]]


def method(rule: StepRule) -> Method:
    """Make a ``minimize`` method from a step rule. Use it as a decorator.

    Parameters
    ----------
    rule : callable
        ``rule(model, window) -> (s, lam)``, given a `Model` and a `Window`. The ratio
        ``lam / ‖s‖`` must lie in the window. The complexity bound holds if the pair also
        meets the paper's conditions (4a)-(4c).

    Returns
    -------
    callable
        A method with the arguments, options and result of `scipy_irn.irn_arc`, less the preset.
    """
    if not callable(rule):
        raise TypeError(f"`rule` must be callable; got {rule!r:.80}.")
    return as_method(Recipe(lambda: _Custom(rule)), rule)


class _Custom(Instance):
    """Lets the user's function serve as an instance of Algorithm 1."""

    def __init__(self, rule: StepRule) -> None:
        self._rule = rule

    def propose(self, model: _model.Model, window: Window, accuracy: _step.Accuracy) -> _step.Step:
        offered = Model(model, accuracy)
        answer = self._rule(offered, window)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError(f"`rule` must return (s, lam); it returned {answer!r:.80}.")
        s, lam = own_vector("rule", answer[0], model.point.x.size), as_scalar("rule", answer[1])
        if not (norm(s) < math.inf and 0.0 <= lam < math.inf):
            raise ValueError(f"`rule` must return a finite s and lam >= 0; lam is {lam}.")
        step = offered._adopt(s, lam)
        if not window.lower / _SLACK <= step.sigma <= window.upper * _SLACK:
            raise ValueError(
                f"`rule` returned lam/|s| = {step.sigma:.3g}, outside the window "
                f"[{window.lower:.3g}, {window.upper:.3g}]."
            )
        return step


def _positive(name: str, value: float) -> float:
    if not 0.0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite; got {value}.")
    return float(value)
