"""Hessians that are approximate on purpose. Any warning fails these tests."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares
from scipy.stats import norm

from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from tests.support import Case, logistic_fit


def gauss_newton(residuals, jacobian, x0):
    return Case(
        lambda x: 0.5 * np.sum(residuals(x) ** 2),
        lambda x: jacobian(x).T @ residuals(x),
        lambda x: jacobian(x).T @ jacobian(x),
        np.array(x0, dtype=float),
    )


@pytest.mark.parametrize("given", ["hess", "hessp"])
def test_gauss_newton_with_large_residuals(method, given):
    """Brown and Dennis's function, whose minimum is 85822.2 (Moré, Garbow and Hillstrom)."""
    t = np.arange(1, 21) / 5
    mix = np.array([[1 + 0 * t, t, 0 * t, 0 * t], [0 * t, 0 * t, 1 + 0 * t, np.sin(t)]])

    def parts(x):
        return x @ mix - [np.exp(t), np.cos(t)]

    case = gauss_newton(
        lambda x: np.sum(parts(x) ** 2, axis=0),
        lambda x: 2 * np.einsum("kt,kit->ti", parts(x), mix),
        [25, 5, -5, -1],
    )
    result = case.solve(method, given)
    assert result.success
    assert 2 * result.fun == pytest.approx(85822.2, abs=0.01)
    exact = case.hess(result.x) + 2 * np.einsum(
        "t,kit,kjt", np.sum(parts(result.x) ** 2, 0), mix, mix
    )
    assert result.hess_inv_kind == "measured"
    np.testing.assert_allclose(result.hess_inv @ exact, np.eye(4), atol=0.02)


def test_fishers_information_is_used_to_the_end(method):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 4))
    signed = design * np.sign(design @ [1, -1, 2, 0] + rng.standard_cauchy(200))[:, None]

    def mills(z):
        return np.exp(norm.logpdf(z) - norm.logcdf(z))

    case = Case(
        lambda b: -norm.logcdf(signed @ b).sum(),
        lambda b: -signed.T @ mills(signed @ b),
        lambda b: design.T * mills(design @ b) * mills(-design @ b) @ design,
        np.zeros(4),
    )
    result = case.solve(method, "hess", options={"gtol": 1e-8})
    assert result.success
    np.testing.assert_allclose(result.hess, case.hess(result.x))


@pytest.mark.parametrize("n", [5, 60])
def test_a_stale_matrix(method, n):
    case = logistic_fit(n, 0, rows=40 * n)
    first = case.hess(case.x0)
    result = replace(case, hess=lambda x: first).solve(method, "hess")
    assert result.success
    np.testing.assert_allclose(result.x, case.best, atol=1e-3)
    assert result.nhev > 6


@pytest.mark.parametrize("n", [5, 60])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-4}, {"maxiter": 12}])
def test_an_approximate_matrix_is_never_labelled_measured(n, options):
    case = logistic_fit(n, 0, rows=40 * n)
    result = replace(case, hess=lambda x: 3 * case.hess(x)).solve(
        irn_hybrid, "hess", options=options
    )
    is_true = np.allclose(result.hess_inv @ case.hess(result.x), np.eye(n), atol=0.05)
    assert is_true or result.hess_inv_kind == "estimated"


@pytest.mark.parametrize("n", [2, 60, 300])
def test_success_rests_on_f_where_the_matrix_hides_a_saddle(method, n):
    case = gauss_newton(
        lambda x: np.append(x[:-1], x[-1] ** 2) - 1,
        lambda x: banded(np.append(np.ones(n - 1), 2 * x[-1])),
        np.zeros(n),
    )
    result = case.solve(method, "hess")
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1.0, atol=1e-4)


def test_a_large_sparse_fit_with_large_residuals_agrees_with_least_squares():
    n, rng = 2000, np.random.default_rng(0)
    smooth, data = 30 * banded([-1.0, 1.0], [0, 1], (n - 1, n)), rng.normal(0.3, 2, n)
    parts = (
        lambda x: np.concatenate([np.sin(x) - data, smooth @ x]),
        lambda x: sparse.vstack([banded(np.cos(x)), smooth], "csr"),
    )
    result = gauss_newton(*parts, np.zeros(n)).solve(irn_hybrid, "hess")
    assert result.success
    assert result.njev < 60
    assert result.fun == pytest.approx(least_squares(parts[0], result.x, parts[1]).cost, rel=1e-7)
