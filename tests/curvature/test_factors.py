"""Each way of inverting a matrix, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.problems.bands import banded
from scipy_irn._curvature.factors import Banded, Dense
from scipy_irn._curvature.ldl import Ldl
from scipy_irn._curvature.matrix import Matrix
from scipy_irn._curvature.multigrid import Multigrid
from scipy_irn._kernels.ldl import trace_fill
from tests.support import grid_laplacian, need

FORMS = {
    "dense": lambda matrix: Dense(),
    "banded": Banded,
    "ldl": lambda matrix: Ldl(matrix, np.inf),
}


def random_matrix(n, seed):
    links = sparse.random(n, n, 2 / n, random_state=seed)
    return sparse.csr_array(links @ links.T + 0.1 * sparse.identity(n))


def inverted(name, stored, shift=0.0, free=None):
    matrix = Matrix(stored.toarray() if name == "dense" else stored)
    form = Multigrid() if name == "multigrid" else FORMS[name](matrix)
    form.cost(matrix)
    free = np.ones(matrix.n) if free is None else free
    solve = form.invert(matrix, stored.diagonal() + shift, free)
    return solve and np.array([solve(axis) for axis in np.eye(matrix.n)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", FORMS)
def test_a_factor_inverts_the_shifted_matrix_on_a_face(name, seed):
    stored, free = random_matrix(60, seed), 1.0 * (np.arange(60) % (2 + seed) > 0)
    wanted = stored.toarray() * np.outer(free, free)
    np.fill_diagonal(wanted, stored.diagonal() + 0.5)
    np.testing.assert_allclose(inverted(name, stored, 0.5, free), np.linalg.inv(wanted), atol=1e-12)


@pytest.mark.parametrize("name", FORMS)
def test_a_matrix_has_a_factor_only_if_it_is_definite(name):
    stored = grid_laplacian(9, 2)
    least = np.linalg.eigvalsh(stored.toarray())[0]
    assert inverted(name, stored, -0.99 * least) is not None
    assert inverted(name, stored, -1.01 * least) is None


def test_the_multigrid_cycle_is_a_definite_approximation():
    need("pyamg")
    stored = grid_laplacian(20, 2)
    cycle = inverted("multigrid", stored)
    np.testing.assert_allclose(cycle, cycle.T, atol=1e-12)
    spectrum = np.linalg.eigvals(cycle @ stored).real
    assert 0.2 < spectrum.min() <= spectrum.max() < 1 + 1e-9
    assert inverted("multigrid", stored, -0.5) is None
    diagonal = sparse.csr_array(banded(np.arange(1.0, 401)))
    np.testing.assert_allclose(inverted("multigrid", diagonal) @ diagonal, np.eye(400), atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_fill_is_counted_exactly(seed):
    stored, order = random_matrix(80, seed), np.random.default_rng(seed).permutation(80)
    wanted = np.count_nonzero(np.linalg.cholesky(stored[order][:, order].toarray()), axis=0)
    counts, ordered = np.zeros(80, dtype=np.intp), (Matrix(stored).arrays, order, np.argsort(order))
    layout = np.empty(0, np.uint32), counts
    assert trace_fill(*ordered, np.inf, layout, np.empty(0))
    np.testing.assert_array_equal(counts, wanted)
    assert not trace_fill(*ordered, wanted.sum() - 81.0, layout, np.empty(0))


def test_a_factor_beyond_the_memory_is_not_counted_to_its_end():
    matrix = Matrix(grid_laplacian(20, 2))
    assert Ldl(matrix, 1e4).cost(matrix).making == np.inf


def test_a_full_row_is_eliminated_last_and_adds_no_fill():
    n = 2000
    arrow = sparse.lil_array(sparse.identity(n) * n)
    arrow[0, 1:] = arrow[1:, 0] = 1.0
    matrix = Matrix(sparse.csr_array(arrow))
    assert Ldl(matrix, np.inf).cost(matrix).bytes < 400 * n


@pytest.mark.parametrize("name", ["banded", "ldl"])
def test_a_pattern_that_changes_is_planned_again(name):
    form = FORMS[name](Matrix(sparse.csr_array(sparse.identity(400))))
    matrix = Matrix(grid_laplacian(20, 2, shuffled=True))
    if name == "ldl":
        form.update(matrix)
    assert form.cost(matrix).bytes == FORMS[name](matrix).cost(matrix).bytes
    solve = form.invert(matrix, matrix.stored.diagonal(), np.ones(400))
    np.testing.assert_allclose(matrix(solve(np.ones(400))), 1.0)
