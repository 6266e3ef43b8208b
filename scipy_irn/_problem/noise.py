"""The noise in f and in g: their scatter about a smooth curve."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest
from .returns import quietly

# Orders of differences, with their mean size for Gaussian noise of deviation 1. Noise gives
# the same deviation at both; a smooth function gives far less at the higher order.
ORDERS = {3: 3.57, 5: 12.7}
AGREEING = 10.0  # the most that those two may differ by
LONE = 1e-3  # of the mean third difference; see ``scatter``
UNIFORM = 0.5  # of a grid: the most that rounding to it changes a value
MOST_QUANTA = 40  # steps of that grid, in a fifth difference
OFF_GRID = 1e-3  # of a step


class Noise(NamedTuple):
    """The standard deviation of f, and by rows some typical ``errors`` of the whole gradient."""

    value: float = 0.0
    errors: Array | None = None
    bias: float = 0.0  # the decrease that a small, smooth error in the gradient hides

    @property
    def is_present(self) -> bool:
        return self.errors is not None or self.value + self.bias > 0.0

    @property
    def level(self) -> str:
        """The noise in words; empty if there is none."""
        parts = [f"noise of {self.value:.2g} in f"] * (self.value > 0.0)
        if self.errors is not None:
            parts.append(f"noise of {largest(self.errors.ravel()):.2g} in g")
        if self.bias:
            parts.append(f"an error in g that hides a decrease of {self.bias:.2g}")
        return " and ".join(parts)


NO_NOISE = Noise()


def seeded_vector(n: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).standard_normal(n)


def declared(in_value: float, in_gradient: Array | None) -> Noise:
    if in_gradient is None or not in_gradient.any():
        return Noise(in_value)
    signs = np.sign([seeded_vector(in_gradient.size, seed) for seed in range(2)])
    return Noise(in_value, signs * in_gradient)


def deviation(values: Array) -> float:
    """The noise in values at evenly spaced points; 0 if they look smooth."""
    return _quantum(values) * UNIFORM or scatter(values[:, None])


def _quantum(values: Array) -> float:
    """The grid that the values lie on, if that and nothing else makes them uneven; else 0."""
    with quietly():
        fifths = np.abs(np.diff(values, 5))
        grids = fifths.max() / np.arange(1.0, MOST_QUANTA)
        counts = np.diff(values) / grids[:, None]
        fitting = np.abs(counts - np.round(counts)).max(axis=1) < OFF_GRID
    return (
        grids[fitting].item(0) if fitting.any() and np.abs(counts).max() < 1 / OFF_GRID**4 else 0.0
    )


def scatter(rows: Array) -> float:
    """The deviation of the largest column, or 0 if the rows look smooth or cross one jump."""
    with quietly():
        thirds, fifths = (
            np.abs(np.diff(rows, k, axis=0)).max(axis=1) / mean for k, mean in ORDERS.items()
        )
        low, high = float(thirds.mean()), float(fifths.mean())
        # One jump or kink fills three of the five third differences, and leaves the others tiny.
        lone = np.sort(thirds)[1] < LONE * low
    return 0.0 if lone or low > AGREEING * high else max(low, high)


def deviations(changes: Array) -> Array:
    """The noise in each column, from its changes between evenly spaced points."""
    with quietly():
        return np.nan_to_num(
            np.abs(np.diff(changes, 4, axis=0)).mean(axis=0) / ORDERS[5], posinf=0.0
        )
