"""One Krylov step, fused: Lanczos, CG, the preconditioner, the subproblem and its test."""

from typing import TypeAlias

import numpy as np

from ..._kernels import cubic
from ..._kernels.jit import Array, Positions
from . import cg, lanczos
from . import layout as at
from .jit import helper, kernel
from .pairs import apply_inverse
from .vectors import copy, dot, largest, norm

Space: TypeAlias = tuple[Array, Array, Array, Array, Array]  # basis, vectors, table, samples, state
Preconditioner: TypeAlias = tuple[Array, Array, Array]  # a diagonal, with pairs and weights over it


@helper
def pose(state: Array, asked: tuple[float, ...]) -> None:
    """Say what the steps that follow are to solve: a request, and then its accuracy."""
    for slot in range(at.LIMIT + 1):
        state[slot] = asked[slot]
    state[at.DECREASE] = np.inf


@helper
def capped(limit: float, free: int, rows: int) -> float:
    """A limit on a solve's vectors. Without reorthogonalising, it may need more than ``free``."""
    return float(min(limit, free if rows > at.DUAL + 3 else 3 * free + 20))


@helper
def has_step(state: Array) -> bool:
    return bool(state[at.REPORT] != at.INDEFINITE and 0.0 < state[at.LENGTH] < np.inf)


@helper
def definite_part(table: Array, size: int) -> int:
    """How many of this many vectors came before any negative curvature."""
    while size > 0 and table[at.PIVOT, size - 1] == 0.0:
        size -= 1
    return size


@kernel
def judge(space: Space, size: int) -> int:
    """Solve the request over the first ``size`` vectors, and test the answer's accuracy."""
    space[4][at.REPORT] = report = _judge(space[2], space[4], size, int(space[4][at.SIZE]))
    return report


@helper
def _judge(table: Array, state: Array, size: int, held: int) -> int:
    k, g_norm, before = size - 1, table[at.COUPLING, 0], state[at.DECREASE]
    unshifted = state[at.SLOPE] == 0.0 and state[at.LEAST_SHIFT] == 0.0
    definite = table[at.PIVOT, k] > 0.0
    length = np.sqrt(table[at.STEP_SQUARE, k])
    state[at.DIMENSION] = size
    if unshifted and definite and length <= state[at.RADIUS] and size == held:
        found, shift, last = at.BY_CG, 0.0, table[at.STRIDE, k]
        decrease = table[at.CG_DECREASE, k]
        descent = 2.0 * decrease
    elif unshifted and not definite and state[at.RADIUS] == np.inf:
        return at.INDEFINITE
    else:
        y = table[at.SOLUTION, :size]
        shift, count = cubic.solve(
            table[at.DIAGONAL, :size],
            table[at.COUPLING, :size],
            state[at.SLOPE],
            state[at.RADIUS],
            state[at.LEAST_SHIFT],
            state[at.SHIFT],
            y,
            table[at.SCRATCH, :size],
            table[at.SCRATCH + 1, :size],
        )
        state[at.FACTORISATIONS] += count
        if np.isnan(shift):
            return at.INDEFINITE
        found, last, length = at.BY_BASIS, y[k], norm(y)
        descent = -g_norm * y[0]
        decrease = 0.5 * (descent + shift * length * length)
    state[at.SHIFT], state[at.LENGTH] = shift, length
    state[at.DESCENT], state[at.DECREASE] = descent, decrease

    residual = table[at.COUPLING, size] * abs(last)
    allowed = (state[at.SHIFT_SHARE] * shift + state[at.STEP_SHARE] * length) * length
    if (
        residual <= min(allowed, max(state[at.FORCING] * g_norm, shift * length))
        or residual <= cubic.EPS * g_norm
        or table[at.RESIDUAL_SIZE, size] * abs(last) < state[at.ENOUGH]
        or 0.0 <= size * (decrease - before) < state[at.PROGRESS] * decrease
        or decrease > state[at.CEILING]
        or size >= state[at.LIMIT]
        or table[at.COUPLING, size] == 0.0
    ):
        return found
    return at.GO_ON


@kernel
def absorb(product: Array, space: Space) -> bool:
    """The half of a step before the preconditioner. Return whether the product is finite."""
    basis, vectors, table, samples, state = space
    k = int(state[at.SIZE])
    lanczos.orthogonalise(product, vectors[at.FREE], basis, vectors[at.DUAL :], table, k)
    if k == 1:
        size = abs(table[at.DIAGONAL, 0]) + abs(table[at.DIAGONAL, 1]) + table[at.COUPLING, 1]
        state[at.ASYMMETRY] = abs(dot(basis[0], product) - table[at.COUPLING, 1]) / size
    if cg.advance(product, basis[min(k, len(basis) - 1)], vectors, table, k):
        state[at.SAMPLES] = cg.sample(vectors, samples, k, int(state[at.SAMPLES]))
    state[at.SIZE] = k + 1
    return np.isfinite(table[at.DIAGONAL, k])


@helper
def _next_vector(space: Space, inverse: Preconditioner) -> None:
    (basis, vectors, table, _, state), (_, pairs, weights) = space, inverse
    k, newest = int(state[at.SIZE]), int(state[at.NEWEST])
    dual = vectors[at.DUAL :]
    q = basis[min(k, len(basis) - 1)]
    apply_inverse(pairs, weights, newest, vectors[at.SCALING], dual[k % len(dual)], q)
    lanczos.normalise(basis, dual, table, k)


@kernel
def begin(start: Array, free: Array, space: Space, inverse: Preconditioner, newest: int) -> float:
    """Make the first vector from the free part of ``start``; return that part's M⁻¹-norm."""
    (_, vectors, table, _, state), diagonal = space, inverse[0]
    first, scaling = vectors[at.DUAL], vectors[at.SCALING]
    copy(vectors[at.FREE], free)
    for i in range(start.size):
        first[i], scaling[i] = start[i] * free[i], diagonal[i] * free[i]
    size = largest(first)
    for i in range(start.size):
        first[i] /= size
    state[at.SIZE], state[at.NEWEST] = 0, newest
    _next_vector(space, inverse)
    table[at.COUPLING, 0] *= size
    state[at.SAMPLES] = state[at.SHIFT] = state[at.ASYMMETRY] = 0.0
    return table[at.COUPLING, 0]


@kernel
def step(product: Array, space: Space, inverse: Preconditioner) -> int:
    """Take in H times the latest vector, and judge the request on the larger space."""
    if not absorb(product, space):
        return at.NOT_FINITE
    _next_vector(space, inverse)
    return judge(space, int(space[4][at.SIZE]))


@kernel
def multiply(entries: Array, columns: Positions, starts: Positions, v: Array, out: Array) -> None:
    """out = H v, for H in compressed rows; with no ``starts``, for H dense by rows."""
    n = v.size
    for i in range(n):
        if starts.size == 0:
            out[i] = dot(entries[i * n : (i + 1) * n], v)
        else:
            total = 0.0
            for j in range(starts[i], starts[i + 1]):
                total += entries[j] * v[columns[j]]
            out[i] = total


@kernel
def sweep(
    matrix: tuple[Array, Positions, Positions], space: Space, inverse: Preconditioner, stop: int
) -> int:
    """Step with a stored matrix, until there is a report or ``stop`` vectors."""
    basis, state, product = space[0], space[4], np.empty(space[0].shape[1])
    while True:
        latest = basis[min(int(state[at.SIZE]), len(basis) - 1)]
        multiply(matrix[0], matrix[1], matrix[2], latest, product)
        report = step(product, space, inverse)
        if report != at.GO_ON or state[at.SIZE] >= stop:
            return report
