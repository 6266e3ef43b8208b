"""One Krylov step, fused: Lanczos, CG, the preconditioner, the subproblem and its test."""

import numpy as np

from . import cg, cubic, lanczos
from . import layout as at
from .jit import Array, Positions, kernel
from .pairs import apply_inverse
from .vectors import copy, dot, largest, norm


@kernel
def judge(table: Array, state: Array, size: int, held: int) -> int:
    """Solve the request over ``size`` of the ``held`` vectors, and test the answer's accuracy."""
    k, pull, before = size - 1, table[at.COUPLING, 0], state[at.DECREASE]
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
        descent = -pull * y[0]
        decrease = 0.5 * (descent + shift * length * length)
    state[at.SHIFT], state[at.LENGTH] = shift, length
    state[at.DESCENT], state[at.DECREASE] = descent, decrease

    residual = table[at.COUPLING, size] * abs(last)
    allowed = (state[at.SHIFT_SHARE] * shift + state[at.STEP_SHARE] * length) * length
    if (
        residual <= min(allowed, max(state[at.FORCING] * pull, shift * length))
        or residual <= cubic.EPS * pull
        or table[at.RESIDUAL_SIZE, size] * abs(last) < state[at.ENOUGH]
        or 0.0 <= size * (decrease - before) < state[at.PROGRESS] * decrease
        or decrease > state[at.CEILING]
        or size >= state[at.LIMIT]
        or table[at.COUPLING, size] == 0.0
    ):
        return found
    return at.GO_ON


@kernel
def absorb(
    product: Array, basis: Array, vectors: Array, table: Array, samples: Array, state: Array, k: int
) -> None:
    """The half of step k before the preconditioner."""
    lanczos.orthogonalise(product, vectors[at.FREE], basis, vectors[at.DUAL :], table, k)
    if k == 1:
        size = abs(table[at.DIAGONAL, 0]) + abs(table[at.DIAGONAL, 1]) + table[at.COUPLING, 1]
        state[at.ASYMMETRY] = abs(dot(basis[0], product) - table[at.COUPLING, 1]) / size
    if cg.advance(product, basis[min(k, len(basis) - 1)], vectors, table, k):
        state[at.SAMPLES] = cg.sample(vectors, samples, k, int(state[at.SAMPLES]))


@kernel
def _next_vector(
    basis: Array, vectors: Array, table: Array, pairs: Array, weights: Array, newest: int, k: int
) -> None:
    dual = vectors[at.DUAL :]
    q = basis[min(k, len(basis) - 1)]
    apply_inverse(pairs, weights, newest, vectors[at.SCALING], dual[k % len(dual)], q)
    lanczos.normalise(basis, dual, table, k)


@kernel
def begin(
    start: Array,
    free: Array,
    diagonal: Array,
    basis: Array,
    vectors: Array,
    table: Array,
    state: Array,
    pairs: Array,
    weights: Array,
    newest: int,
) -> float:
    """Make the first vector from the free part of ``start``; return that part's M⁻¹-norm."""
    first, scaling = vectors[at.DUAL], vectors[at.SCALING]
    copy(vectors[at.FREE], free)
    for i in range(start.size):
        first[i], scaling[i] = start[i] * free[i], diagonal[i] * free[i]
    size = largest(first)
    for i in range(start.size):
        first[i] /= size
    k = int(np.intp(0))  # numba would compile again for a literal
    _next_vector(basis, vectors, table, pairs, weights, newest, k)
    table[at.COUPLING, 0] *= size
    state[at.SAMPLES] = state[at.SHIFT] = state[at.ASYMMETRY] = 0.0
    return table[at.COUPLING, 0]


@kernel
def step(
    product: Array,
    basis: Array,
    vectors: Array,
    table: Array,
    samples: Array,
    state: Array,
    pairs: Array,
    weights: Array,
    newest: int,
    k: int,
) -> int:
    """Take in the product H q_k, and judge the request on the larger space."""
    absorb(product, basis, vectors, table, samples, state, k)
    if not np.isfinite(table[at.DIAGONAL, k]):
        return at.NOT_FINITE
    _next_vector(basis, vectors, table, pairs, weights, newest, k + 1)
    return judge(table, state, k + 1, k + 1)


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
    entries: Array,
    columns: Positions,
    starts: Positions,
    product: Array,
    basis: Array,
    vectors: Array,
    table: Array,
    samples: Array,
    state: Array,
    pairs: Array,
    weights: Array,
    newest: int,
    k: int,
    stop: int,
) -> tuple[int, int]:
    """Step with a stored matrix, up to ``stop`` vectors; return the report and the size."""
    while True:
        multiply(entries, columns, starts, basis[min(k, len(basis) - 1)], product)
        report = step(product, basis, vectors, table, samples, state, pairs, weights, newest, k)
        k += 1
        if report != at.GO_ON or k >= stop:
            return report, k
