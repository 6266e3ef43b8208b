"""Levenberg and Marquardt's steps for many small, regular fits, from their normal equations."""

import math

import numpy as np

from .jit import Array, kernel

NEAR_ENOUGH, MOST_SHIFTS = 1.05, 20  # of the radius; and of Newton's iterations to reach it
LEAST_PIVOT = 1e-9  # of its diagonal entry. A fit with less needs orthogonal factors


@kernel
def _solve(gram: Array, weights: Array, shift: float, root: Array, u: Array) -> tuple[float, float]:
    """Fill in the shifted step u, in the scales. Return ‖u‖², and u·(JᵀJ + shift)⁻¹u."""
    n, squares, slope = u.size, 0.0, 0.0
    for i in range(n):  # Cholesky's factor, with the forward solve beside it
        u[i] = -gram[i, n] * weights[i]
        for j in range(i + 1):
            entry = own = gram[i, j] * weights[i] * weights[j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = entry / root[j, j]
                u[i] -= root[i, j] * u[j]
            else:
                root[i, i] = math.sqrt(max(entry, LEAST_PIVOT * own) + shift) if own else 1.0
        u[i] /= root[i, i]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            u[i] -= root[j, i] * u[j]
        u[i] /= root[i, i]
    for i in range(n):  # another forward solve, which is kept in the spare column
        root[i, n] = u[i]
        for j in range(i):
            root[i, n] -= root[i, j] * root[j, n]
        root[i, n] /= root[i, i]
        squares, slope = squares + u[i] * u[i], slope + root[i, n] * root[i, n]
    return squares, slope


@kernel
def steps(
    grams: Array, scales: Array, x: Array, radii: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array]:
    """For each row, from the square of its [J r]: Moré's step within the radius, cut to the box.

    Return its end, its length and its decrease; and the decrease to the model's minimum.
    """
    count, n = x.shape
    ends, lengths = np.empty((count, n)), np.empty(count)
    decreases, decrements = np.empty(count), np.empty(count)
    root, u, weights = np.empty((n, n + 1)), np.empty(n), np.empty(n)
    for k in range(count):
        gram, shift, decrement, decrease = grams[k], 0.0, 0.0, 0.0
        for j in range(n):
            is_held = x[k, j] <= lower[k, j] if gram[j, n] > 0.0 else x[k, j] >= upper[k, j]
            weights[j] = 0.0 if is_held or not scales[k, j] else 1.0 / scales[k, j]
        for _ in range(MOST_SHIFTS):
            squares, slope = _solve(gram, weights, shift, root, u)
            for j in range(0 if shift else n):
                decrement -= 0.5 * gram[j, n] * weights[j] * u[j]
            lengths[k] = np.sqrt(squares)
            if not lengths[k] > NEAR_ENOUGH * radii[k]:
                break
            shift += (lengths[k] / radii[k] - 1.0) * squares / slope
        for i in range(n):
            ends[k, i] = min(max(x[k, i] + u[i] * weights[i], lower[k, i]), upper[k, i])
            u[i] = ends[k, i] - x[k, i]
            for j in range(i + 1):
                decrease -= (0.5 if i == j else 1.0) * u[i] * gram[i, j] * u[j]
            decrease -= gram[i, n] * u[i]
        decreases[k], decrements[k] = decrease, decrement
    return ends, lengths, decreases, decrements
