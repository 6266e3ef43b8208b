"""``success`` can be believed, in any units."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logit

from benchmarks.problems import terms
from benchmarks.problems.bands import banded
from tests.support import (
    Case,
    basin,
    logistic,
    logistic_fit,
    quadratic,
    quiet,
    rosenbrock,
    rotation,
)

UNITS = [(1e-12, 1), (1e12, 1), (1, 1e-6), (1, 1e6)]


def denoising(side):
    noisy = np.random.default_rng(0).normal(np.arange(side**2) % side > side / 2, 0.2)
    energy = terms.Sum(terms.Area(side, 0.05, 0.2), terms.Separable(terms.squared(noisy)))
    return Case(energy.fun, energy.jac, energy.hess, noisy, product=energy.hessp)


@pytest.mark.parametrize(("f_unit", "x_unit"), UNITS)
@pytest.mark.parametrize(
    "make", [lambda: logistic_fit(5, 0), lambda: denoising(5)], ids=["fit", "image"]
)
@pytest.mark.slow
def test_other_units_give_the_same_minimum(method, given, make, f_unit, x_unit):
    case = make()
    least = case.solve("L-BFGS-B", "gradient", tol=1e-15).fun
    result = case.rescaled(f_unit, x_unit).solve(method, given)
    assert result.success, result.message
    assert result.fun / f_unit == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(("f_unit", "x_unit"), UNITS)
def test_other_units_when_f_tends_to_zero(method, given, f_unit, x_unit):
    case = basin().wrapped(lambda name, function: quiet(function)).rescaled(f_unit, x_unit)
    result = case.solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x / x_unit, case.best / x_unit, atol=1e-4)


@pytest.mark.parametrize("offset", [1e10, -1e10])
def test_a_large_constant_is_neither_an_early_stop_nor_a_failure(method, given, offset):
    case = basin().rescaled(offset=offset)
    result = case.solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=2e-2 if given == "function" else 1e-4)


@pytest.mark.parametrize("given", ["gradient", "hessp", "hess"])
def test_columns_that_span_seven_decades(method, given):
    design = (np.eye(8) + 0.5 * np.tri(8)) * np.geomspace(1e-2, 1e5, 8)
    chances = np.random.default_rng(0).uniform(0.1, 0.9, 8)  # as many rows as columns: an exact fit
    result = logistic(design, chances).solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(design @ result.x, logit(chances), atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_tilted_valley_from_values_alone(method, seed):
    case = quadratic(
        rotation(3, seed) * [2, 1e6, 2e6] @ rotation(3, seed).T, np.array([1, -0.5, 2])
    )
    result = case.solve(method, "function")
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-3)


def test_noise_from_cancellation_is_measured_and_allowed_for(method, given):
    case = replace(basin(), fun=quiet(lambda x: (basin().fun(x) + 1e6) - 1e6))
    result = case.solve(method, given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, case.best, atol=1e-3)


def wells(signs):
    """Σ x⁴/4 ± x²/2: the origin is stationary, and a saddle if any sign is negative."""
    return Case(
        lambda x: np.sum(x**4 / 4 + signs * x**2 / 2),
        lambda x: x**3 + signs * x,
        lambda x: np.diag(3 * x**2 + signs),
        np.zeros(len(signs)),
    )


@pytest.mark.parametrize("signs", [[-1], [-1, -1], [1, -1, 1], [1] * 20 + [-1]])
@pytest.mark.parametrize("f_unit", [1e-12, 1.0])
@pytest.mark.slow
def test_a_start_on_a_saddle_or_a_maximum_still_ends_at_a_minimum(method, given, signs, f_unit):
    result = wells(np.array(signs)).rescaled(f_unit).solve(method, given)
    assert result.success
    np.testing.assert_allclose(abs(result.x), np.array(signs) < 0, atol=1e-3)


@pytest.mark.parametrize("n", [3, 10, 40])
def test_a_run_that_symmetry_leads_to_a_saddle_leaves_it(method, given, n):
    case = replace(wells(np.append(np.arange(1, n), -1)), x0=np.append(np.ones(n - 1), 0))
    assert case.solve(method, given).fun == pytest.approx(-0.25)


def test_with_a_tolerance_a_stationary_start_costs_nothing_more(method):
    result = wells(np.array([1, -1])).solve(method, tol=1e-6)
    assert (result.success, result.nfev, result.njev, result.nhev) == (True, 1, 1, 0)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}, {"ftol": 1e-12}])
def test_curvature_tol_finds_a_faint_saddle_and_reports_the_least_eigenvalue(method, options):
    signs = np.append(-1e-2, np.geomspace(1, 1e3, 59))
    result = wells(signs).solve(method, options={"curvature_tol": 1e-4, **options})
    assert result.success
    assert abs(result.x[0]) == pytest.approx(0.1, rel=1e-2)
    assert result.min_curvature == pytest.approx(2e-2, rel=5e-2)
    assert "curvature_tol" in result.message


def test_min_curvature_is_nan_when_no_search_was_made(method):
    result = rosenbrock().solve(method, options={"curvature_tol": 1e-4, "maxiter": 1})
    assert np.isnan(result.min_curvature)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_flat_minimum(method, given, start):
    case = replace(wells(np.zeros(3)), x0=np.full(3, start))
    result = case.solve(method, given)
    assert result.success
    assert result.fun <= (1e-10 if start else 0.0)


def test_a_minimum_at_infinity(method):
    result = minimize(quiet(lambda x: np.exp(-x[0])), [0.0], method=method)
    assert result.success
    assert result.fun < 1e-9


def test_a_restart_from_the_answer_succeeds_at_once(method, given):
    case = logistic_fit(4, 1)
    result = replace(case, x0=case.best).solve(method, given)
    assert result.success
    assert result.nit <= (15 if given == "function" else 2)  # forward differences mislead first


@pytest.mark.parametrize("given", ["function", "gradient"])
@pytest.mark.slow
def test_a_kink_is_named_unless_the_run_has_followed_it_to_the_minimum(method, given):
    """The ridge x = y leads down to the origin, but no smooth model sees it."""
    case = Case(
        lambda x: 10 * abs(x[0] - x[1]) + x @ x + 1,
        lambda x: 10 * np.sign(x[0] - x[1]) * np.array([1, -1]) + 2 * x,
        None,
        None,
    )
    for x0 in np.random.default_rng(0).uniform(-4, 4, (8, 2)):
        result = replace(case, x0=x0).solve(method, given)
        assert result.status in (0, 6), result.message
        assert result.fun < 1 + (1e-7 if result.success else 1e-2)


def test_an_unreachable_tolerance_fails_promptly_and_says_what_to_try(method, given):
    case = logistic_fit(4, 0)
    result = case.solve(method, given, options={"gtol": 1e-30})
    assert (result.success, result.status) == (False, 2)
    assert "gtol = 1e-30" in result.message
    assert "Loosen" in result.message
    assert result.nit < 300
    assert result.fun == pytest.approx(case.fun(case.best), rel=1e-12)


@pytest.mark.parametrize("gtol", [1e-2, 1e-5, 1e-7])
def test_success_means_that_the_true_gradient_meets_gtol(method, given, gtol):
    case = rosenbrock()
    result = case.solve(method, given, options={"gtol": gtol})
    assert result.success
    assert np.abs(case.jac(result.x)).max() <= gtol + (2e-8 if given == "function" else 0)
    assert f"gtol = {gtol:.3g}" in result.message


UNBOUNDED = {
    "linear": Case(
        lambda x: x[0] - 2 * x[1], lambda x: [1.0, -2.0], lambda x: np.zeros((2, 2)), [0, 0]
    ),
    "saddle": quadratic(banded([1.0, -1.0]), np.zeros(2), [1.0, 0.0]),
    "valley": Case(
        lambda x: x[0] ** 2 - x[1], lambda x: [2 * x[0], -1], lambda x: np.diag([2.0, 0]), [1, 1]
    ),
    "cubic": Case(lambda x: x[0] ** 3, lambda x: 3 * x**2, lambda x: np.diag(6 * x), [-1.0]),
    "exponential": Case(
        lambda x: -np.exp(x[0]), lambda x: -np.exp(x), lambda x: -np.exp([x]), [0.0]
    ),
    "logarithm": Case(lambda x: -np.log(x[0]), lambda x: -1 / x, lambda x: np.diag(x**-2), [1.0]),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_problem_without_a_lower_bound_ends_promptly_and_says_so(method, given, name):
    result = UNBOUNDED[name].wrapped(lambda _, function: quiet(function)).solve(method, given)
    assert (result.success, result.status) == (False, 4), result.message
    assert "unbounded" in result.message
    assert result.nit < 300
    assert np.isfinite(result.fun)
