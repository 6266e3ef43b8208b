"""A function on which Newton's method needs nearly ε⁻² iterations to reach ‖g‖ ≤ ε.

Cartis, Gould and Toint showed that such functions exist. This one joins a row of quadratics.
Number k holds near y = k, and has its minimum at the point of the next, at y = k + 1. So each
Newton step does just what its model predicts, and lands beside a valley's floor, where
‖g‖ is about 1/√k. f is bounded below, and g and H are Lipschitz on its level sets.
"""

import math

import numpy as np
from scipy.special import zeta

from . import Problem

DECAY = 0.51  # of ‖g‖, as a power of k. Above 1/2, the decreases have a finite sum
BLEND = 0.5  # the share of the way between two points over which their quadratics are mixed

Expansion = tuple[float, np.ndarray, np.ndarray]  # f, g and H


def make(first_gradient: float) -> Problem:
    def across(k: int) -> float:
        """x at point k, on alternate sides of the valley."""
        return (-1) ** k * first_gradient * (k + 1) ** -DECAY / (1 + 2**-DECAY)

    def quadratic(k: int, z: np.ndarray) -> Expansion:
        stride = across(k + 1) - across(k)
        curvatures = np.array([1.0, stride * stride])
        offset = z - [across(k + 1), k + 1]
        # Each step lowers f by stride², and this sum falls by nearly that from k to k + 1.
        least = (2 * across(0)) ** 2 * zeta(2 * DECAY, k + 2.5)
        return least + 0.5 * curvatures @ offset**2, curvatures * offset, np.diag(curvatures)

    def expansion(z: np.ndarray) -> Expansion:
        k = max(0, math.floor(z[1]))
        (f, g, h), (next_f, next_g, next_h) = quadratic(k, z), quadratic(k + 1, z)
        weight, slope, bend = _smooth_step(z[1] - k)
        rise, tilt, up = next_f - f, next_g - g, np.array([0.0, 1.0])
        mixed = slope * np.outer(up, tilt) + 0.5 * bend * rise * np.outer(up, up)
        return (
            f + weight * rise,
            g + weight * tilt + slope * rise * up,
            h + weight * (next_h - h) + mixed + mixed.T,
        )

    return Problem(
        "zigzag",
        np.array([across(0), 0.0]),
        lambda z: expansion(z)[0],
        lambda z: expansion(z)[1],
        lambda z, p: expansion(z)[2] @ p,
        lambda z: expansion(z)[2],
    )


def _smooth_step(way: float) -> tuple[float, float, float]:
    """A weight that goes from 0 to 1 around way = 1/2, and its first two derivatives."""
    t = min(1.0, max(0.0, 0.5 + (way - 0.5) / BLEND))
    return (
        t**3 * (10 - 15 * t + 6 * t * t),
        30 * (t * (1 - t)) ** 2 / BLEND,
        60 * t * (1 - t) * (1 - 2 * t) / BLEND**2,
    )
