"""The minimum as the searches see it, where a rise of ½ is one standard error."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._kernels.jit import Array
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import triangular_root
from .likelihood import Likelihood
from .measurement import Settled

LOWER = 2e-3  # a smaller decrease moves the answer by under 0.07 standard errors
NUDGES = 1e-12, -3e-12, 1e-11  # of x
NOISE_SHARE = 0.1  # of a decrease, by which those may change it
FEASIBLE = 1e-6  # of the size of a constraint, or of 1
LINEAR = 1e-3  # of a standard error, for the differences of any other function
LEVEL = 1e-3  # of the changes that its parameters would make alone, for a function to be level
STEP = 2e-3  # of a standard error, for differences; long enough for an integrator's noise
ROUNDING_STEPS = 10.0  # times the root of f's rounding, if that is longer
FIRST_PROBE, MOST_PROBES, MOST_GROWTH = 1e-3, 24, 30.0  # in search of a held parameter's scale
INSIDE = 0.3  # of that scale: where its curvature is measured
LEAST_CURVATURE = 1e-3  # in those scales, as f may be linear in it


class Lower(Exception):
    """A lower point has turned up."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Minimum:
    """``axes`` are conjugate directions at ``x``, each one standard error long, by rows."""

    def __init__(self, likelihood: Likelihood, found: Settled) -> None:
        self.likelihood, self.unit = likelihood, 2.0 * likelihood.errordef
        self.best, measurement, self.box, self.runs_off = found
        self.x, self.f, axes, self.null, self.is_undetermined, self.doubt = measurement
        self.axes = math.sqrt(self.unit) * axes
        self.errors = np.linalg.norm(self.axes, axis=0)
        self.is_fixed = self.box.lower == self.box.upper
        self.is_held = ~axes.any(axis=0) & ~self.is_fixed & ~self.is_undetermined
        rounding = DOUBLE_EPS * abs(self.f) / self.unit if self.f else 0.0
        self.step = max(STEP, ROUNDING_STEPS * math.sqrt(rounding))

    @property
    def has_model(self) -> bool:
        """Whether a quadratic in a box describes the problem."""
        is_square = len(self.axes) == np.count_nonzero(self.errors) and np.isfinite(self.axes).all()
        return bool(is_square and not (self.likelihood.blocks or self.is_undetermined.any()))

    def rise(self, x: Array) -> float:
        """It is infinite where f is not defined."""
        f = self.likelihood.value(x)
        return (f - self.f) / self.unit if math.isfinite(f) else math.inf

    def is_feasible(self, x: Array) -> bool:
        """Whether it meets the constraints."""
        for block in self.likelihood.blocks:
            values = block.checked(block.fun(x.copy()), None)
            slack = FEASIBLE * np.maximum(np.abs(values), 1.0)
            if not ((block.low - slack <= values) & (values <= block.high + slack)).all():
                return False
        return True

    def changes(self, function: Callable[[Array], Array], ways: Array) -> Array:
        """Of a function over each of these rows, to first order."""
        rooms = np.minimum(self.room(self.x, ways.T), LINEAR)
        ends = self.box.clip(self.x + np.array([-rooms[0], rooms[1]])[..., None] * ways)
        spans = np.where(rooms.any(axis=0), rooms.sum(axis=0), 1.0)
        return np.array(
            [(function(b) - function(a)) / span for a, b, span in zip(*ends, spans, strict=True)]
        )

    def is_free_to_move(self, function: Callable[[Array], Array]) -> Any:
        """Whether each of its values changes along a direction in which f is level."""
        is_free: Any = False
        for way in self.null * self.is_undetermined:
            way = way / (np.abs(way / self.scales).max() or 1.0)
            along, *alone = np.abs(
                self.changes(function, np.vstack([way, np.diag(way)[way != 0.0]]))
            )
            is_free = is_free | (along > LEVEL * sum(alone))
        return is_free

    def feasible_rise(self, x: Array) -> float:
        return self.checked(x, self.rise(x))

    def checked(self, x: Array, rise: float) -> float:
        """Raise ``Lower`` for a decrease that is real. One that is only noise gives NaN."""
        if not rise < -LOWER:
            return rise
        nearby = (self.box.clip(x * (1.0 + shift)) for shift in NUDGES)
        if all(abs(self.rise(z) - rise) < -NOISE_SHARE * rise for z in nearby):
            raise Lower(x)
        return math.nan

    @cached_property
    def scales(self) -> Array:
        """Each parameter's standard error, or else what stands in for it."""
        sizes = np.where(self.x != 0.0, np.abs(self.x), 1.0)
        scales = np.where((self.errors > 0.0) & ~self.is_undetermined, self.errors, sizes)
        for j in np.flatnonzero(self.is_held).tolist():
            scales[j] = self._reach(j, sizes[j])
        return scales

    @cached_property
    def model(self) -> tuple[Array, Array]:
        """The rise's gradient, and a root R of its Hessian RᵀR. Held parameters take part too."""
        free, held, scales = self.errors > 0.0, np.flatnonzero(self.is_held), self.scales
        root, slopes = np.diag(1.0 / scales), np.zeros(scales.size)
        root[np.ix_(free, free)] = np.linalg.inv((self.axes / scales)[:, free].T) / scales[free]
        if not held.size:
            return slopes, root
        moves = np.diag(scales)[:, ~self.is_fixed]
        rough = triangular_root(root @ moves)
        first = self.slopes(self.x, 0.0, moves, rough)[0]
        is_own = self.is_held[~self.is_fixed]
        slopes[held], columns = first[is_own] / scales[held], []
        for j, offset in zip(held, self.box.fit(self.x, INSIDE * scales)[held], strict=True):
            x = self.box.clip(self.x + offset * (np.arange(scales.size) == j))
            change = self.slopes(x, self.feasible_rise(x), moves, rough)[0] - first
            columns.append(np.nan_to_num(change * scales[j] / offset, posinf=0.0, neginf=0.0))
        coupled = np.array(columns).T
        shared = (self.axes / scales)[:, free] @ coupled[~is_own]
        values, turn = np.linalg.eigh(coupled[is_own] - shared.T @ shared)
        root[np.ix_(free, held)] = shared / scales[held]
        root[np.ix_(held, held)] = (turn * np.sqrt(values.clip(LEAST_CURVATURE))).T / scales[held]
        return slopes, root

    def slopes(self, x: Array, rise: float, moves: Array, root: Array) -> tuple[Array, Array]:
        """The gradient along the columns of ``moves``, and the steps of its differences."""
        steps = self.steps(x, moves, root)
        if self.likelihood.jac:
            return self.likelihood.jac(x) @ moves / self.unit, steps
        changes = np.array(
            [self.feasible_rise(z) - rise for z in self.box.clip(x + (moves @ steps).T)]
        )
        second_diffs = 0.5 * np.sum((root @ steps) ** 2, axis=0)
        return solve_triangular(steps, changes - second_diffs, trans="T", check_finite=False), steps

    def steps(self, x: Array, moves: Array, root: Array) -> Array:
        """Short conjugate steps, as the columns of a triangle. One near a bound moves alone."""
        steps = self.step * solve_triangular(root, np.eye(len(root)), check_finite=False)
        below, above = self.room(x, moves)
        for j in np.flatnonzero(np.abs(steps).max(axis=1) > np.minimum(below, above)):
            length = min(abs(steps[j, j]), max(below[j], above[j]))
            wanted = length if above[j] >= below[j] else -length
            steps[:, j] *= wanted / steps[j, j]
            steps[j, j + 1 :] = 0.0
        return steps

    def room(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """How far x can go back along each column, and how far on."""
        below, above = (side[:, None] for side in self.box.room(x))
        with np.errstate(all="ignore"):
            back, on = (
                np.where(moves == 0.0, np.inf, np.where(moves > 0.0, a, b) / np.abs(moves))
                for a, b in ((below, above), (above, below))
            )
        return back.min(axis=0), on.min(axis=0)

    def _reach(self, j: int, size: float) -> float:
        """About how far this parameter moves alone, for a rise of ½."""
        length, own = FIRST_PROBE * size, np.arange(self.x.size) == j
        for _ in range(MOST_PROBES):
            offsets = self.box.fit(self.x, length * own)
            rise = abs(self.rise(self.box.clip(self.x + offsets)))
            if 0.1 < rise < 2.0 or (rise < 2.0 and abs(offsets[j]) < length):
                return float(abs(offsets[j]))
            growth = math.sqrt(0.5 / rise) if rise else math.inf
            length = abs(offsets[j]) * min(max(growth, 1.0 / MOST_GROWTH), MOST_GROWTH)
        return size
