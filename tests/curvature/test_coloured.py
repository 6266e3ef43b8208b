"""The ``hess_sparsity`` option, on a membrane whose answer Newton's method gives."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning, minimize
from scipy.sparse.linalg import spsolve

from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from tests.support import grid_laplacian

STIFFNESS = grid_laplacian(16, 2)
N = 256
BEST = np.sin(np.arange(N) / 9.0)
LOAD = STIFFNESS @ BEST + np.sinh(BEST)
MEMBRANE = {
    "fun": lambda x: x @ (STIFFNESS @ x) / 2 + np.sum(np.cosh(x)) - LOAD @ x,
    "x0": np.zeros(N),
    "jac": lambda x: STIFFNESS @ x + np.sinh(x) - LOAD,
    "method": irn_hybrid,
}


def solve(pattern=STIFFNESS, options=None, **changes):
    return minimize(**MEMBRANE | changes, options={"hess_sparsity": pattern, **(options or {})})


@pytest.mark.parametrize("pattern", [STIFFNESS, sparse.triu(STIFFNESS), STIFFNESS.toarray() != 0])
def test_newtons_steps_take_a_few_gradients_each(pattern, method):
    result = solve(pattern, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, BEST, atol=1e-4)
    assert result.nit < 25
    assert result.njev < 15 * (result.nit + 2)
    exact = STIFFNESS + banded(np.cosh(result.x))
    assert abs(result.hess - exact).max() < 1e-3


def test_products_give_the_matrix_with_no_more_gradients():
    result = solve(hessp=lambda x, p: STIFFNESS @ p + np.cosh(x) * p)
    np.testing.assert_allclose(result.x, BEST, atol=1e-4)
    assert result.njev < 2 * result.nit + 6


def test_it_needs_no_gradient():
    result = solve(jac=None)
    assert result.success
    np.testing.assert_allclose(result.x, BEST, atol=1e-3)


def test_no_gradient_is_taken_outside_the_bounds():
    seen = []
    result = solve(jac=lambda x: (seen.append(x), MEMBRANE["jac"](x))[1], bounds=Bounds(0, 0.5))
    assert result.success
    assert 0.0 == np.min(seen) < np.max(seen) == 0.5


def test_a_pattern_that_misses_entries_gets_a_warning_and_the_answer():
    with pytest.warns(OptimizeWarning, match="`hess_sparsity` misses entries"):
        result = solve(sparse.identity(N))
    assert result.success
    np.testing.assert_allclose(result.x, BEST, atol=1e-4)
    assert result.hess.nnz == STIFFNESS.nnz


def test_so_does_a_hessian_that_is_dense():
    dense = {
        "fun": lambda x: MEMBRANE["fun"](x) + np.sum(x - BEST) ** 2 / 2,
        "jac": lambda x: MEMBRANE["jac"](x) + np.sum(x - BEST),
    }
    with pytest.warns(OptimizeWarning, match="carrying on without it"):
        result = solve(**dense)
    assert result.success
    np.testing.assert_allclose(result.x, BEST, atol=1e-3)


def test_it_serves_under_constraints():
    result = solve(constraints=LinearConstraint(np.ones(N), 0, 0))
    assert result.success
    assert result.nit < 10
    hessian = sparse.csc_array(STIFFNESS + banded(np.cosh(result.x)))
    assert np.abs(spsolve(hessian, result.jac + result.v[0])).max() < 1e-5


def test_the_gradients_go_to_the_workers():
    batches = []

    def workers(function, points):
        batches.append(len(points))
        return map(function, points)

    assert solve(options={"workers": workers}).success
    assert max(batches) >= 5


@pytest.mark.parametrize("pattern", [np.eye(N - 1), sparse.identity(N + 1), np.ones(N), "band"])
def test_a_wrong_shape_is_refused_by_name(pattern):
    with pytest.raises(ValueError, match=r"`hess_sparsity` must be .* shape \(256, 256\)"):
        solve(pattern)


def test_the_differenced_matrix_is_symmetric():
    hessian = solve().hess
    assert (hessian != hessian.T).nnz == 0
