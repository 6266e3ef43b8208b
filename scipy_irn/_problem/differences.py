"""The gradient by differences of f, never leaving the box."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Array
from .box import Box
from .functions import Functions, Map
from .point import Point
from .returns import SINGLE_EPS, as_array

BATCH_BYTES = 2**24
ROUNDS = 5  # of resizing central steps at one point


@dataclass(frozen=True)
class Differencing:
    """The caller's choices. A scheme of None starts forward and turns central."""

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None
    workers: Map | None = None

    def steps(self, x: Array, default: Array) -> Array:
        """The caller's steps where they change x, else the default ones."""
        chosen = self.absolute if self.relative is None else self.relative * np.abs(x)
        return default if chosen is None else np.where(x + chosen != x, chosen, default)


def quietly() -> contextlib.AbstractContextManager[object]:
    """For our own array arithmetic. The user's functions keep the user's settings."""
    return np.errstate(all="ignore")


class Differences:
    def __init__(self, functions: Functions, box: Box, choices: Differencing, n: int) -> None:
        self._functions, self._box, self._choices = functions, box, choices
        self.scheme = choices.scheme or "2-point"
        self.stretch = np.ones(n)  # what central differences have learned of each variable's scale

    def accuracy(self, eps: float) -> float:
        """Relative error of a gradient, when that of f is ``eps``."""
        return float(eps ** {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1}[self.scheme])

    def gradient(
        self, point: Point, sizes: Array, noise: float, spread: float
    ) -> tuple[Array, float]:
        """g and its rounding error, given the noise in f and the range that f has covered."""
        if self._functions.value_eps == SINGLE_EPS and self._functions.njev == 0:
            # A round f(x0) looks like float32; one untidy point settles it.
            nudged = self._box.clip(point.x + self._box.fit(point.x, np.pi * 1e-5 * sizes))
            self._functions.evaluate(nudged)
        noise = max(noise, self._functions.value_eps * abs(point.f))
        if self.scheme == "3-point":
            found = self._central(point, sizes, noise, spread)
        elif self.scheme == "2-point":
            found = self._forward(point, sizes, noise)
        else:
            found = self._complex(point.x, sizes), 0.0
        self._functions.njev += 1
        return found

    def _steps(self, x: Array, sizes: Array, share: float) -> Array:
        return self._choices.steps(x, share * sizes * self.stretch)

    def _changes(self, point: Point, which: np.ndarray, offsets: Array) -> tuple[Array, Array]:
        """Move each chosen variable alone; return the exact offsets and the changes in f."""
        x = point.x
        moved = x.copy()
        moved[which] += offsets
        moved = self._box.clip(moved)
        values: list[float] = []
        for batch in _batches(which, x.size):
            points = [x.copy() for _ in batch]
            for row, i in zip(points, batch, strict=True):
                row[i] = moved[i]
            values += self._functions.values(points, self._choices.workers)
        with quietly():
            return (moved - x)[which], np.array(values) - point.f

    def _forward(self, point: Point, sizes: Array, noise: float) -> tuple[Array, float]:
        x, g = point.x, np.zeros(point.x.size)
        steps = self._steps(x, sizes, self._functions.value_eps**0.5)
        pending = np.ones(x.size, dtype=bool)
        for factor in (1.0, -1.0, 1e-3, -1e-3):  # f may be undefined on one side
            offsets = self._box.fit(x, factor * steps)
            which = np.flatnonzero(pending & (x + offsets != x))
            offsets, changes = self._changes(point, which, offsets[which])
            with quietly():
                g[which] = changes / offsets
            pending = ~np.isfinite(g)
            if not pending.any():
                break
        return g, noise / float(steps.min())

    def _central(
        self, point: Point, sizes: Array, noise: float, spread: float
    ) -> tuple[Array, float]:
        """Three-point differences, with steps resized until f bends measurably but gently."""
        x, g, errors = point.x, np.zeros(point.x.size), np.zeros(point.x.size)
        below, above = self._box.room(x)
        share = self._functions.value_eps ** (1 / 3)
        longest = 0.01 * max(1.0, sizes.max())
        which = np.flatnonzero(np.maximum(below, above) > 0)
        for _ in range(ROUNDS):
            steps = self._steps(x, sizes, share)
            centred = steps <= np.minimum(below, above)
            wanted = np.where(centred, -steps, self._box.fit(x, 2 * steps))
            far, far_change = self._changes(point, which, wanted[which])
            near = np.where(centred, steps, wanted / 2)[which]
            near, near_change = self._changes(point, which, near)
            with quietly():
                near_slope, far_slope = near_change / near, far_change / far
                half_curvature = np.where(
                    (near != 0) & (near != far), (near_slope - far_slope) / (near - far), 0.0
                )
                g[which] = np.where(far != 0, far_slope - half_curvature * far, 0.0)
                steps = steps[which]
                roomy = np.abs(wanted[which]) >= steps
                errors[which] = np.where(roomy, 0.5 * noise / steps, 0.0)
                bend = np.abs(half_curvature) * near**2
                faint = roomy & (bend <= 1e3 * noise) & (np.abs(far_change) <= 1e7 * noise)
                sharp = bend > max(1e-6 * spread, 1e5 * noise)
                factors = np.where(faint & (30 * steps <= longest), 30.0, 1.0)
                factors[sharp & (steps > share * np.abs(x[which]))] = 1 / 30
                factors[~np.isfinite(g[which])] = 1 / 30
            before = self.stretch[which]
            self.stretch[which] = np.clip(before * factors, 1e-8, 1e8)
            which = which[self._steps(x, sizes, share)[which] != steps]
            if which.size == 0:
                break
        return g, float(errors.max())

    def _complex(self, x: Array, sizes: Array) -> Array:
        g = np.empty(x.size)
        for i, step in enumerate(1e-20 * sizes):
            z = x.astype(complex)
            z[i] += 1j * step
            g[i] = complex_slope("fun", self._functions.complex_value(z), (), step)
        return g


def complex_slope(name: str, returned: object, shape: tuple[int, ...], step: float) -> Array:
    value = as_array(name, returned, shape, kinds="fiubc")
    if value.dtype.kind != "c":
        raise ValueError(f"Complex steps ('cs') need `{name}` to return complex for complex x.")
    with quietly():
        return np.array(value.imag / step, dtype=float)


def _batches(which: np.ndarray, n: int) -> Iterator[list[int]]:
    size = max(1, BATCH_BYTES // (8 * n))
    for start in range(0, which.size, size):
        yield which[start : start + size].tolist()
