"""What programs written for scipy's methods take for granted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp

from scipy_irn import irn_hybrid
from tests.support import Case, basin, quiet


def underdetermined(rows, n, seed=0):
    """Its minima are the solutions of Ax = b. Also return the projector onto A's null space."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(rows, n)) * np.geomspace(0.3, 3, n), rng.normal(size=rows)
    x0, inverse = rng.normal(0, 0.1, n), np.linalg.pinv(A)
    case = Case(
        lambda x: np.hypot(1, A @ x - b).sum(),
        lambda x: A.T @ ((r := A @ x - b) / np.hypot(1, r)),
        lambda x: A.T / np.hypot(1, A @ x - b) ** 3 @ A,
        x0,
        x0 + inverse @ (b - A @ x0),
    )
    return case, np.eye(n) - inverse @ A


@pytest.mark.parametrize("shape", [(2, 5), (10, 40)])
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_with_no_preconditioner_the_nearest_minimum_is_found(method, given, shape, gtol):
    case, across = underdetermined(*shape)
    options = {"preconditioner": False, "gtol": gtol, "return_all": True}
    result = case.solve(method, given, options=options)
    assert result.success, result.message
    is_differenced_twice = given == "function" and method is not irn_hybrid
    tolerance = 2e-2 if is_differenced_twice else 1e-5
    assert_allclose((result.allvecs - case.x0) @ across, 0, atol=tolerance)
    assert_allclose(result.x, case.best, atol=max(tolerance, 1e-4))


@pytest.mark.parametrize("given", ["gradient", "hessp", "hess"])
@pytest.mark.parametrize("n", [1, 40])
@pytest.mark.parametrize("offset", [1e6, 1e8, 1e8 + 0.1])
def test_a_wrong_gradient_does_not_end_above_the_start(method, given, n, offset):
    """A round f(x0) looks like float32, whose rounding would excuse a rise."""
    case = Case(
        lambda x: offset + np.sum((x - 1) ** 2), lambda x: -2 * x, lambda x: 2 * np.eye(n), [2] * n
    )
    result = case.solve(method, given)
    assert not result.success
    assert result.fun == case.fun(result.x) <= offset + n


@pytest.mark.parametrize("ending", ["limit", "exception"])
def test_rises_within_the_rounding_are_undone_when_a_run_stops_early(ending):
    seen = []

    def watch(x):
        seen.append(fun(x))
        if ending == "exception" and len(seen) == 2:
            raise KeyError

    def fun(x):
        return np.float32(1e6 + 0.25 * x[0])

    keywords = {"jac": lambda x: x - 2, "hess": lambda x: np.eye(1), "callback": watch}
    options = {"maxiter": 2, "max_step": 0.3, "gtol": 1e-9}
    try:
        result = minimize(fun, [1.0], method=irn_hybrid, options=options, **keywords)
    except KeyError as error:
        result = error.partial_result
    assert seen[-1] > fun([1.0])
    assert result.fun == fun(result.x) <= fun([1.0])
    assert_allclose(result.jac, result.x - 2)


@pytest.mark.parametrize("given", ["gradient", "hessp", "hess"])
@pytest.mark.parametrize("n", [3, 40])
def test_a_tight_xtol_is_pursued_past_the_default_rule(method, given, n):
    case = basin(n).rescaled(offset=5.0)
    result = case.solve(method, given, options={"xtol": 1e-13})
    assert result.success, result.message
    assert_allclose(result.x, case.best, rtol=0, atol=1e-10)


@pytest.mark.parametrize("maxiter", [None, 25])
def test_an_xtol_out_of_reach_still_gives_a_success(method, maxiter):
    case = basin().rescaled(offset=5.0)
    result = case.solve(method, "function", options={"xtol": 1e-300, "maxiter": maxiter})
    assert result.success, result.message
    assert_allclose(result.x, case.best, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_variable_that_cancels_out_of_f_does_not_wander(given, seed):
    """A constant feature in a softmax. Rounding alone gives it a slope and a curvature."""
    rng = np.random.default_rng(seed)
    features = np.column_stack([np.ones(6), rng.normal(size=(6, 2))])
    means = np.array([1.0, *(rng.dirichlet(np.ones(6)) @ features[:, 1:])])

    def shares(x):
        return np.exp(features @ x - logsumexp(features @ x))

    def hess(x):
        centred = features - shares(x) @ features
        return features.T * shares(x) @ centred

    case = Case(
        quiet(lambda x: np.log(np.exp(features @ x).sum()) - means @ x),
        lambda x: shares(x) @ features - means,
        hess,
        np.zeros(3),
    )
    result = case.solve(irn_hybrid, given)
    assert result.success, result.message
    assert_allclose(shares(result.x) @ features, means, atol=1e-6)
    assert abs(result.x[0]) < 100
