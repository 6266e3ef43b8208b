"""No fault in the user's functions loses a run."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import OptimizeWarning, minimize

from scipy_irn import irn_hybrid
from tests.support import PARTS, Case, basin, logistic_fit, quiet, rosenbrock


def assert_whole(result, case, given="gradient"):
    """x, fun and jac belong to one point."""
    assert result.fun == case.fun(result.x)
    exact = given != "function"
    np.testing.assert_allclose(result.jac, case.jac(result.x), rtol=0, atol=0 if exact else 1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_start_where_f_is_not_finite_fails_at_once(method, given, bad):
    result = replace(basin(), fun=lambda x: bad, x0=basin().best).solve(method, given)
    assert (result.success, result.status, result.nfev, result.nit) == (False, 3, 1, 0)
    assert "x0" in result.message


def test_a_start_where_the_gradient_is_not_finite_fails_at_once(method):
    result = replace(basin(), jac=lambda x: np.full(4, np.nan)).solve(method)
    assert (result.status, result.nit) == (3, 0)
    assert "gradient" in result.message


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("faulty", [("fun", "jac"), ("jac",)])
def test_steps_out_of_the_domain_are_shortened(method, given, bad, faulty):
    rate = np.array([60.0, 2.0, 0.5])
    case = Case(
        lambda x: rate @ x - np.log(abs(x)).sum(),
        lambda x: rate - 1 / x,
        lambda x: np.diag(x**-2.0),
        [0.9, 3.0, 0.1],
    )
    if given == "function" and "fun" not in faulty:
        faulty = ("fun",)

    def fence(name, function):
        outside = bad if name == "fun" else np.full(3, bad)
        return (
            quiet(function)
            if name not in faulty
            else lambda x: function(x) if min(x) > 0 else outside
        )

    result = case.wrapped(fence).solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1 / rate, rtol=1e-3)


@pytest.mark.parametrize("wall", [0.3, 0.35])
@pytest.mark.slow
def test_a_wall_of_nan_short_of_the_minimum_is_no_success(wall, method, given):
    case = basin().wrapped(lambda _, function: quiet(function))  # a far trial point overflows
    walled = replace(case, fun=lambda x: case.fun(x) if x[3] < wall else np.nan)
    result = walled.solve(method, given, options={"maxiter": 2000})
    assert not result.success
    assert result.fun < case.fun(case.x0)
    assert result.x[3] < wall


SKEW = np.triu(np.ones((5, 5)), 1) - np.tril(np.ones((5, 5)), -1)
WRONG_HESSIANS = {
    "nan": lambda h: h * np.nan,
    "inf": lambda h: np.where(np.eye(5) > 0, np.inf, h),
    "negated": lambda h: -h,
    "zero": lambda h: 0 * h,
    "too large": lambda h: 100 * h,
    "too small": lambda h: h / 100,
    "identity": lambda h: np.eye(5),
    "not symmetric": lambda h: h + np.trace(h) * SKEW,
}


@pytest.mark.parametrize("fault", WRONG_HESSIANS)
@pytest.mark.parametrize("given", ["hessp", "hess"])
def test_a_bad_hessian_costs_time_and_one_warning(method, given, fault):
    case = logistic_fit(5, 0)
    broken = replace(case, hess=lambda x: WRONG_HESSIANS[fault](case.hess(x)))
    broken = broken.wrapped(lambda _, function: quiet(function))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = broken.solve(method, given)
    may_serve = fault in ("too small", "identity")  # these can give progress to the end
    assert len(caught) in ((0, 1) if may_serve else (1,))
    for warning in caught:
        assert warning.category is OptimizeWarning
        assert re.search(f"`{given}`.*check_derivatives", str(warning.message))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-4)
    assert result.nit < 150


@pytest.mark.parametrize("fault", ["nan", "negated", "zero", "one triangle"])
def test_a_bad_sparse_hessian_too(method, fault):
    case, harm = rosenbrock(8), WRONG_HESSIANS.get(fault, np.triu)
    with pytest.warns(OptimizeWarning, match="`hess`"):
        result = case.solve(method, "hess", hess=lambda x: sparse.csr_array(harm(case.hess(x))))
    assert result.success, result.message


WRONG_GRADIENTS = {
    "negated": lambda g, x: -g,
    "one sign": lambda g, x: g * [1, 1, -1, 1],
    "one missing": lambda g, x: g * [1, 0, 1, 1],
    "biased": lambda g, x: g + 0.5,
    "extra term": lambda g, x: g + 3 * x,
    "reversed": lambda g, x: g[::-1],
    "zero": lambda g, x: 0 * g,
}


@pytest.mark.parametrize("fault", WRONG_GRADIENTS)
@pytest.mark.parametrize("given", ["gradient", "hessp"])
def test_a_gradient_that_disagrees_with_f_is_named(method, given, fault):
    case = basin().wrapped(lambda _, function: quiet(function))
    result = replace(case, jac=lambda x: WRONG_GRADIENTS[fault](case.jac(x), x)).solve(
        method, given
    )
    assert not result.success
    assert "`jac`) disagrees with `fun`" in result.message
    assert "check_derivatives" in result.message


def test_a_wrong_gradient_that_holds_every_variable_at_a_bound_is_named(method):
    result = minimize(
        lambda x: np.sum((x - 1) ** 2),
        [0, 0],
        jac=lambda x: 2 - 2 * x,
        bounds=[(0, 3)],
        method=method,
    )
    assert "disagrees" in result.message


def sabotaged(case, name, calls, harm):
    count = iter(range(1, 10**9))

    def wrap(part, function):
        if part != name:
            return function
        return lambda *vectors: (
            harm(function(*vectors)) if next(count) in calls else function(*vectors)
        )

    return case.wrapped(wrap)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.slow
def test_bad_values_at_random_calls_cost_time_and_not_the_answer(method, given, bad):
    rng, case = np.random.default_rng(0), rosenbrock(3)
    for name in ["fun", *PARTS[given]] * 4:
        calls = set(rng.integers(2, 40 if given == "function" else 20, 3))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = sabotaged(case, name, calls, lambda v: v + bad).solve(method, given)
        assert [w.category for w in caught] in ([], [OptimizeWarning] * name.startswith("hess"))
        assert result.success, (name, calls, result.message)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
        assert_whole(result, case, given)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError, StopIteration])
@pytest.mark.slow
def test_exceptions_at_random_calls_pass_through_with_the_result_so_far(method, given, kind):
    rng, case = np.random.default_rng(1), rosenbrock(3)
    for name in ["fun", *PARTS[given]] * 3:
        error, accepted = kind("mine"), [case.x0]

        def fail(value, error=error):
            raise error

        broken = sabotaged(case, name, {rng.integers(6, 12)}, fail)
        with pytest.raises(kind) as raised:
            broken.solve(method, given, callback=accepted.append)
        assert raised.value is error
        assert error.args == ("mine",)
        result = error.partial_result
        assert (result.success, result.status, result.nit) == (False, 5, len(accepted) - 1)
        np.testing.assert_array_equal(result.x, accepted[-1])
        assert_whole(result, case, given)


def test_an_exception_at_the_first_call_carries_x0(method):
    with pytest.raises(ZeroDivisionError) as raised:
        minimize(lambda x: 1 / 0, [1.0, 2.0], method=method)
    np.testing.assert_array_equal(raised.value.partial_result.x, [1, 2])


@pytest.mark.parametrize("option", ["maxiter", "maxfun"])
def test_at_any_limit_the_result_is_the_last_accepted_point(method, given, option):
    case = rosenbrock(3)
    for limit in range(12):
        counted, calls = case.counted()
        accepted = [case.x0]
        result = counted.solve(method, given, options={option: limit}, callback=accepted.append)
        assert (result.success, result.status) == (False, 1)
        assert option in result.message
        np.testing.assert_array_equal(result.x, accepted[-1])
        assert_whole(result, case, given)
        if option == "maxiter":
            assert result.nit == limit
        else:  # the start is always evaluated in full
            assert calls["fun"] <= max(limit, 5 if given == "function" else 1)


@pytest.mark.parametrize("option", ["ftol", "xtol"])
def test_short_steps_beside_a_wall_meet_no_tolerance(option):
    def fun(x):
        return np.sum((x - 2) ** 2) if x[0] < 1 else np.nan

    result = irn_hybrid(fun, np.zeros(2), jac=lambda x: 2 * (x - 2), **{option: 1e-6})
    assert not result.success
    assert "wall" in result.message


def test_an_exact_inverse_is_nan_where_f_is_not_defined_around_x():
    def jac(x):
        return 2 * x if not x.any() else np.full(2, np.nan)

    with pytest.warns(OptimizeWarning, match="not finite") as caught:
        result = irn_hybrid(lambda x: x @ x, np.zeros(2), jac=jac, gtol=1.0, hess_inv="exact")
    assert np.isnan(np.asarray(result.hess_inv)).all()
    assert caught[0].filename == __file__
