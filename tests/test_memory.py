"""The documented bound on memory, and that a finished run holds none."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from tests.support import Case, basin, grid_laplacian, quadratic

pytestmark = pytest.mark.slow


def traced(run):
    """The result; the bytes held once it is dropped, with no garbage collection; and the peak."""
    run()
    gc.disable()
    tracemalloc.start()
    try:
        fun = run().fun
        return fun, *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()


def wells(n):
    scales = np.geomspace(1, 1e4, n)
    return Case(
        lambda x: 0.5 * scales @ x**2 + 0.25 * (x @ x) ** 2 / n,
        lambda x: (scales + x @ x / n) * x,
        None,
        np.ones(n),
        product=lambda x, p: (scales + x @ x / n) * p + 2 / n * (x @ p) * x,
    )


@pytest.mark.parametrize("given", ["gradient", "hessp"])
def test_the_peak_is_within_the_bound_and_nothing_is_held_after(method, given):
    n = 20_000
    case, options = wells(n), {"max_memory": 2**23, "maxiter": 15}
    fun, held, peak = traced(lambda: case.solve(method, given, options=options))
    assert fun < 1e-2 * case.fun(case.x0)
    assert peak < 2**23 + 40 * 8 * n
    assert held < 8 * n


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_the_bound_holds_with_differences(scheme):
    case, options = wells(2000), {"max_memory": 2**20, "maxiter": 2, "finite_diff": scheme}
    peak = traced(lambda: case.solve(irn_hybrid, "function", options=options))[2]
    assert peak < 2**20 + 40 * 8 * 2000


@pytest.mark.parametrize("vectors", [20, 300, 3000])
@pytest.mark.parametrize("stencil", [5, 27])
def test_the_bound_holds_with_a_sparse_matrix(stencil, vectors):
    line = banded([1.0, 1.0, 1.0], [-1, 0, 1], (24, 24))
    solid = sparse.csr_array(
        27 * sparse.identity(24**3) - sparse.kron(line, sparse.kron(line, line))
    )
    matrix = solid if stencil == 27 else grid_laplacian(180, 2)
    n = matrix.shape[0]
    case, options = quadratic(matrix, np.ones(n)), {"max_memory": 8 * n * vectors}
    fun, held, peak = traced(lambda: case.solve(irn_hybrid, "hess", options=options))
    assert fun < 1e-6
    assert peak < 8 * n * (vectors + 40) + 2 * 12 * matrix.nnz
    assert held < 8 * n


@pytest.mark.parametrize("budget", [2**21, 2**23])
@pytest.mark.parametrize("rows", [0, 1000])
def test_the_bound_holds_with_a_pattern_and_with_sparse_constraints(rows, budget):
    line = banded([1.0, 1.0, 1.0], [-1, 0, 1], (14, 14))
    n = 14**3
    matrix = sparse.csr_array(27 * sparse.identity(n) - sparse.kron(line, sparse.kron(line, line)))
    case, options = quadratic(matrix, np.ones(n)), {"max_memory": budget, "maxiter": 1}
    allowed = budget + 320 * n + 200 * matrix.nnz
    if rows:
        part = matrix[:rows]
        given = {"constraints": NonlinearConstraint(part.dot, 1, np.inf, lambda x: part)}
        allowed += 1000 * (n + rows) + 200 * part.nnz
    else:
        given, options = {}, options | {"hess_sparsity": matrix}
    peak = traced(lambda: case.solve(irn_hybrid, "gradient", options=options, **given))[2]
    assert peak < allowed


ENDINGS = {
    "success": (lambda case: case, {"return_all": True, "history": True, "hess_inv": "exact"}),
    "limit": (lambda case: case, {"maxiter": 2}),
    "stall": (lambda case: case, {"gtol": 0.0}),
    "wrong": (lambda case: replace(case, jac=lambda x: -case.jac(x)), {}),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_no_ending_leaves_a_reference_cycle(given, ending):
    change, options = ENDINGS[ending]
    case = change(basin(40))
    case.solve(irn_hybrid, given, options=options)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        case.solve(irn_hybrid, given, options=options)
        gc.collect()
        assert not [item for item in gc.garbage if "scipy_irn" in type(item).__module__]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
