"""The regularised subproblem on a symmetric tridiagonal matrix T.

Find y and λ with (T + λI) y = -γ e₁ and T + λI semidefinite, where

    ‖y‖ = radius + slope·λ,  or λ is the least allowed and ‖y‖ is below that.

With radius = 0 and slope = 1/σ, y minimises γ y₁ + ½ yᵀTy + (σ/3)‖y‖³. With
slope = 0 it solves the trust-region problem. ``coupling[i]`` is T[i - 1, i], and
``coupling[0]`` is γ.
"""

import numpy as np

from .jit import Array, kernel

EPS = 2.0**-52
TOLERANCE = 1e-10
MOST_FACTORISATIONS = 300


@kernel
def _norm(v: Array) -> float:
    """The 2-norm, safe from overflow and underflow of the squares."""
    size = square = 0.0
    for i in range(v.size):
        size = max(size, abs(v[i]))
    scale = size if 0.0 < size < np.inf else 1.0
    for i in range(v.size):
        square += (v[i] / scale) * (v[i] / scale)
    return scale * np.sqrt(square)


@kernel
def _factorise(diagonal: Array, coupling: Array, shift: float, inverse_pivots: Array) -> bool:
    """LDLᵀ of T + shift·I; return whether it is definite."""
    lost = 0.0
    for i in range(diagonal.size):
        if i > 0:
            lost = coupling[i] * (coupling[i] * inverse_pivots[i - 1])
        pivot = diagonal[i] + shift - lost
        if not pivot > 1e-300:
            return False
        inverse_pivots[i] = 1.0 / pivot
    return True


@kernel
def _substitute(coupling: Array, inverse_pivots: Array, v: Array) -> None:
    """Solve with the factors, in place."""
    for i in range(1, v.size):
        v[i] -= coupling[i] * inverse_pivots[i - 1] * v[i - 1]
    v[-1] *= inverse_pivots[-1]
    for i in range(v.size - 2, -1, -1):
        v[i] = inverse_pivots[i] * v[i] - coupling[i + 1] * inverse_pivots[i] * v[i + 1]


@kernel
def _newton_shift(
    coupling: Array,
    inverse_pivots: Array,
    y: Array,
    length: float,
    shift: float,
    slope: float,
    radius: float,
) -> float:
    """The root once 1/‖y(λ)‖ is made linear. It never lies above the true one."""
    entry = y[0] / length
    rate = entry * entry * inverse_pivots[0]
    for i in range(1, y.size):
        entry = y[i] / length - coupling[i] * inverse_pivots[i - 1] * entry
        rate += entry * entry * inverse_pivots[i]
    # Solve (pole + λ)(radius + slope·λ) = length / rate, without cancellation.
    pole = 1.0 / rate - shift
    if slope == 0.0:
        return shift + (length / radius - 1.0) / rate
    offset, reach = radius / slope, np.sqrt(length / slope) / np.sqrt(rate)
    half, root = 0.5 * (pole + offset), np.hypot(0.5 * (pole - offset), reach)
    if half < 0.0:
        return root - half
    return reach * (reach / (half + root)) - pole * (offset / (half + root))


@kernel
def _upper_shift(diagonal: Array, coupling: Array, slope: float, radius: float) -> float:
    """A shift above the root, from Gershgorin's discs."""
    deficit = size = 0.0
    for i in range(diagonal.size):
        disc = abs(coupling[i]) if i > 0 else 0.0
        disc += abs(coupling[i + 1]) if i + 1 < diagonal.size else 0.0
        deficit, size = max(deficit, disc - diagonal[i]), max(size, disc)
    excess = coupling[0] / radius if slope == 0.0 else np.sqrt(coupling[0]) / np.sqrt(slope)
    return 1.01 * (deficit + excess) + 8.0 * EPS * size + 1e-299


@kernel
def _reach_length(
    coupling: Array, inverse_pivots: Array, y: Array, target: float, least: Array
) -> None:
    """The hard case: add the multiple of the leftmost eigenvector that makes ‖y‖ = target."""
    for i in range(y.size):
        least[i] = 1.0 + (0.6180339887 * i) % 1.0  # orthogonal to no structured eigenvector
    for _ in range(3):
        _substitute(coupling, inverse_pivots, least)
        size = _norm(least)
        for i in range(y.size):
            least[i] /= size
    along, share = 0.0, _norm(y) / target
    for i in range(y.size):
        along += least[i] * y[i]
    overlap = along / target
    root = np.sqrt(overlap * overlap + (1.0 - share) * (1.0 + share))
    multiple = target * ((root if along >= 0.0 else -root) - overlap)
    if np.isfinite(multiple):
        for i in range(y.size):
            y[i] += multiple * least[i]


@kernel
def solve(
    diagonal: Array,
    coupling: Array,
    slope: float,
    radius: float,
    least_shift: float,
    guess: float,
    y: Array,
    inverse_pivots: Array,
    scratch: Array,
) -> tuple[float, int]:
    """Fill y, starting from the shift ``guess``; return λ and the factorisations used.

    λ is NaN when there is no solution: an infinite radius and an indefinite matrix.
    """
    bounded = radius < np.inf and slope < np.inf
    low = high = least_shift
    if bounded:
        high += _upper_shift(diagonal, coupling, slope, radius)
    shift = guess if low < guess < high else low
    least_tried = False
    for count in range(1, MOST_FACTORISATIONS):
        least_tried = least_tried or shift == least_shift
        length = target = proposal = np.nan
        if _factorise(diagonal, coupling, shift, inverse_pivots):
            for i in range(y.size):
                y[i] = 0.0
            y[0] = -coupling[0]
            _substitute(coupling, inverse_pivots, y)
            length, target = _norm(y), (radius + slope * shift if bounded else np.inf)
        if not bounded:
            return (shift if length < np.inf else np.nan), count
        if abs(length - target) <= TOLERANCE * target or (shift == least_shift and length < target):
            return shift, count
        if length < target:
            high = shift
        else:
            low = shift
        if high - low <= 4.0 * EPS * high or count == MOST_FACTORISATIONS - 2:
            if shift == high and length < np.inf:
                _reach_length(coupling, inverse_pivots, y, target, scratch)
                return shift, count
            high = shift = high * (1.0 if shift < high else 1.0 + 4.0 * EPS)
            continue
        if 0.0 < length < np.inf:
            proposal = _newton_shift(coupling, inverse_pivots, y, length, shift, slope, radius)
            if length > target:  # make progress even below the resolution of λ
                proposal = max(proposal, shift * (1.0 + 2.0 * EPS))
        if low < proposal < high:
            shift = proposal
        elif low == least_shift and not least_tried:
            shift = least_shift
        elif low < 0.25 * high:
            shift = max(np.sqrt(low) * np.sqrt(high), 1e-3 * high if low == 0.0 else 0.0)
        else:
            shift = 0.5 * (low + high)
    return np.nan, MOST_FACTORISATIONS
