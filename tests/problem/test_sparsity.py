"""Coloured differences, against Jacobians and Hessians in closed form."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.problems.bands import banded
from scipy_irn._curvature.coloured import HessianSparsity
from scipy_irn._problem.box import NO_BOUNDS, Box
from scipy_irn._problem.columns import Coloured, Columns, coloured
from scipy_irn._problem.jacobian import Differences, VectorFunction
from scipy_irn._problem.sparsity import JacobianSparsity

STEPS = {"2-point": 1e-8, "3-point": 1e-5}


def around(function, x, scheme="2-point", step=None):
    """Differences in the unit box, and the list of the points that they visit."""
    seen = []

    def read(points):
        seen.extend(points)
        return [function(point) for point in points]

    steps = np.full(x.size, step or STEPS[scheme])
    within = VectorFunction(read, Box(0 * x, 0 * x + 1))
    return Differences(within, x, function(x), steps, scheme), seen


def neighbours(x):
    return np.exp(x[:-1]) * x[1:]


def slopes_of_neighbours(x):
    return banded([neighbours(x), np.exp(x[:-1])], [0, 1], (x.size - 1, x.size)).toarray()


@pytest.mark.parametrize(("scheme", "error"), [("2-point", 1e-6), ("3-point", 1e-8)])
@pytest.mark.parametrize("form", ["dense", "coloured"])
def test_differences_stay_in_the_box(form, scheme, error):
    x = np.linspace(0.0, 1.0, 9)
    pattern = sparse.csr_array(exact := slopes_of_neighbours(x))
    columns = Coloured(pattern, coloured(pattern)) if form == "coloured" else Columns(9)
    differences, seen = around(neighbours, x, scheme)
    found = differences.jacobian(columns)
    np.testing.assert_allclose(sparse.csr_array(found).toarray(), exact, atol=error)
    assert 0.0 <= np.min(seen) <= np.max(seen) <= 1.0
    assert len(seen) == (2 if form == "coloured" else 9) * (1 + (scheme == "3-point"))


@pytest.mark.parametrize("seed", range(10))
def test_variables_of_one_colour_share_no_row(seed):
    pattern = np.random.default_rng(seed).random((30, 40)) < 0.08
    colours = coloured(sparse.csr_array(1.0 * pattern))
    assert ((colours >= 0) == pattern.any(axis=0)).all()
    assert all(len(set(colours[row])) == row.sum() for row in pattern)


@pytest.mark.parametrize("seed", range(5))
def test_a_scattered_pattern_is_found(seed):
    rng = np.random.default_rng(seed)
    matrix, x = rng.normal(size=(70, 90)) * (rng.random((70, 90)) < 0.04), rng.random(90)
    differences = around(lambda x: np.sin(matrix @ x), x)[0]
    found = JacobianSparsity(matrix.shape).checked(differences, np.ones(90))
    np.testing.assert_allclose(found.toarray(), np.cos(matrix @ x)[:, None] * matrix, atol=1e-6)


def test_a_band_takes_calls_that_grow_as_the_logarithm():
    x = np.linspace(0.0, 1.0, 4000)
    differences, seen = around(neighbours, x)
    found = JacobianSparsity((3999, 4000)).checked(differences, np.ones(4000))
    assert found.nnz == 2 * 3999
    assert len(seen) < 60
    assert 0.0 <= np.min(seen) <= np.max(seen) <= 1.0


def test_an_entry_that_zeros_hid_is_added():
    sparsity, widths = JacobianSparsity((59, 60)), np.ones(60)
    sparsity.checked(around(lambda x: x[:-1] * x[1:], np.zeros(60))[0], widths)
    x = np.linspace(0.1, 0.9, 60)
    found = sparsity.checked(around(lambda x: x[:-1] * x[1:], x)[0], widths)
    exact = banded([x[1:], x[:-1]], [0, 1], (59, 60))
    np.testing.assert_allclose(found.toarray(), exact.toarray(), atol=1e-7)


@pytest.mark.parametrize(("power", "most"), [(1, 3), (2, 303)])
def test_a_dense_row_is_differenced_again_only_if_it_curves(power, most):
    def rows(x):
        return np.append(neighbours(x), np.sum(x**power))

    sparsity, x = JacobianSparsity((300, 300)), np.linspace(0.1, 0.9, 300)
    sparsity.checked(around(rows, x[::-1].copy())[0], np.ones(300))
    differences, seen = around(rows, x)
    exact = np.vstack([slopes_of_neighbours(x), power * x ** (power - 1)])
    found = sparsity.checked(differences, np.ones(300))
    np.testing.assert_allclose(found.toarray(), exact, atol=1e-4)
    assert len(seen) <= most


def test_a_dense_column_of_a_hessian_costs_one_colour():
    """f is x[-1] times the sum of the others' cubes."""

    def gradient(x):
        return np.append(3 * x[-1] * x[:-1] ** 2, np.sum(x[:-1] ** 3))

    x = np.linspace(0.1, 0.9, 500)
    exact = np.diag(np.append(6 * x[-1] * x[:-1], 0.0))
    exact[-1, :-1] = exact[:-1, -1] = 3 * x[:-1] ** 2
    sparsity = HessianSparsity(sparse.identity(500), False)
    found = sparsity.hessian(around(gradient, x, step=1e-6)[0], np.ones(500), 0.0)
    np.testing.assert_allclose(found.stored.toarray(), exact, atol=1e-4)
    assert sparsity.columns.count == 2


def test_a_dense_hessian_is_given_up_at_once():
    differences, seen = around(lambda x: x * np.sum(x), np.linspace(0.1, 0.9, 500), step=1e-6)
    sparsity = HessianSparsity(sparse.identity(500), False)
    assert sparsity.hessian(differences, np.ones(500), 0.0) is None
    assert len(seen) < 6


def test_a_step_that_meets_nan_is_turned_round():
    x = np.full(3, 0.5)
    within = VectorFunction(lambda points: np.where(points > 0.5, np.nan, points**2), NO_BOUNDS)
    found = Differences(within, x, x**2, np.full(3, 1e-8)).jacobian(Columns(3))
    np.testing.assert_allclose(found, np.eye(3), atol=1e-6)
