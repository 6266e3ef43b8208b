"""What a search pushes as far as it can: parameters along a line, or a function of them all."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.returns import as_array
from .minimum import Minimum

Pinned = tuple[Array, Box, list[Any]]  # a start, with the bounds and constraints that hold the aim


class Along:
    """Some parameters, which move from ``start`` by multiples of ``direction``.

    The aim is that multiple. ``moves`` has a column for it, and for each other free parameter.
    """

    scale = 1.0

    def __init__(
        self, minimum: Minimum, start: Array, indices: list[int], direction: Array
    ) -> None:
        self.start, self._box = start, minimum.box
        self._indices, self._direction = indices, direction
        self._units, line = minimum.scales[indices], np.zeros(start.size)
        line[indices] = direction
        is_other = ~minimum.is_fixed
        is_other[indices] = False
        self.moves = np.column_stack([np.diag(minimum.scales)[:, is_other], line])
        self.limit = float(minimum.room(start, line[:, None])[1][0])
        self.runs_off = bool((minimum.runs_off * line > 0.0).any())

    def __call__(self, x: Array) -> float:
        way, line = (x - self.start)[self._indices] / self._units, self._direction / self._units
        return float(way @ line / (line @ line))

    @property
    def constraints(self) -> list[Any]:
        """Those that keep two parameters on the line."""
        if len(self._indices) == 1:
            return []
        normal = np.zeros(self.start.size)
        normal[self._indices] = self._direction[::-1] * [1.0, -1.0] / self._units.prod()
        return [LinearConstraint(normal, normal @ self.start, normal @ self.start)]

    def pinned(self, x: Array, value: float) -> Pinned:
        x, (lower, upper), own = x.copy(), np.array(self._box), self._indices
        x[own] = self.start[own] + value * self._direction
        is_at_limit = value == self.limit
        x = landed(self._box, self.start, x - self.start) if is_at_limit else self._box.clip(x)
        lower[own] = upper[own] = x[own]
        return x, Box(lower, upper), []


def along_parameter(minimum: Minimum, j: int, side: float) -> Along:
    """From the minimum to this side, in the parameter's own scale."""
    return Along(minimum, minimum.x, [j], side * minimum.scales[[j]])


class Derived:
    """How far a function of x has moved to one side, from its value at the minimum."""

    limit = np.inf
    constraints: list[Any] = []

    def __init__(self, minimum: Minimum, function: Callable[[Array], Any], side: float) -> None:
        self.start, self._box, self._function, self._side = minimum.x, minimum.box, function, side
        self.best = value_of(function, minimum.x)
        self.moves = np.diag(minimum.scales)[:, ~minimum.is_fixed]
        others = np.diag(minimum.scales)[minimum.is_held | minimum.is_undetermined]
        ways = np.nan_to_num(np.vstack([minimum.axes, others]))
        changes = [
            [self(self._box.clip(self.start + sign * way)) for way in ways] for sign in (1, -1)
        ]
        spread = np.linalg.norm(np.nan_to_num(np.abs(changes), posinf=0.0).max(axis=0))
        self.scale = float(spread) or abs(self.best) or 1.0

    def __call__(self, x: Array) -> float:
        return self._side * (value_of(self._function, x) - self.best)

    def pinned(self, x: Array, value: float) -> Pinned:
        target = value / self.scale
        return x, self._box, [NonlinearConstraint(lambda z: [self(z) / self.scale], target, target)]


Aim = Along | Derived


def value_of(function: Callable[[Array], Any], x: Array) -> float:
    return float(as_array("which", function(x.copy()), ()))


def landed(box: Box, x: Array, step: Array) -> Array:
    """x + step, and exactly on any bound that this reaches but for rounding."""
    below, above = box.room(x)
    reach = (1.0 + 1e-12) * step
    return np.where(reach >= above, box.upper, np.where(-reach >= below, box.lower, x + step))
