from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, lsq_linear

from benchmarks.problems.bands import banded
from scipy_irn import irn_hybrid
from scipy_irn._problem.box import Box
from scipy_irn._problem.singular import clear_of_singularities
from tests.support import Case, basin, nonconvex, quadratic


def fenced(case, lower, upper):
    def wrap(name, function):
        def call(x, *others):
            assert np.all((lower <= x) & (x <= upper)), f"{name} left the box"
            return function(x, *others)

        return call

    return case.wrapped(wrap)


@pytest.mark.parametrize(
    "bounds",
    [Bounds(0, 1), Bounds([0] * 4, [1] * 4, keep_feasible=True), [(0, 1)], [[0, 1]] * 4]
    + [np.tile([0, 1], (4, 1)), [(0, None), (0, np.inf), (None, 1), (-np.inf, 1)]]
    + [[(np.zeros(1), np.ones(1))] * 4, np.array([(0, None), (0, 1), (None, 1), (0, 1)])],
)
def test_every_form_of_bounds(bounds):
    case = quadratic(np.eye(4), np.array([-1, 0.3, 0.6, 2]), np.array([-5.0, 0, 0, 5]))
    np.testing.assert_allclose(case.solve(irn_hybrid, bounds=bounds).x, [0, 0.3, 0.6, 1], atol=1e-7)
    np.testing.assert_array_equal(case.x0, [-5, 0, 0, 5])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_bounded_least_squares_matches_scipy(method, given, seed):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(20, 10)) + 1, 3 * rng.normal(size=20)
    lower, upper = -rng.random(10), np.where(rng.random(10) < 0.5, np.inf, rng.random(10))
    case = quadratic(design.T @ design, np.linalg.lstsq(design, data, rcond=None)[0])
    result = fenced(case, lower, upper).solve(method, given, bounds=Bounds(lower, upper))
    expected = lsq_linear(design, data, (lower, upper), method="bvls")
    assert result.success, result.message
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_array_equal(
        (result.x == lower) | (result.x == upper), expected.active_mask != 0
    )


@pytest.mark.parametrize("seed", range(4))
def test_success_is_judged_on_the_projected_gradient(method, given, seed):
    case = fenced(nonconvex(8, seed), -0.8, 0.6)
    result = case.solve(method, given, bounds=[(-0.8, 0.6)], tol=1e-6)
    assert result.success, result.message
    assert np.abs(result.x - np.clip(result.x - case.jac(result.x), -0.8, 0.6)).max() < 1.1e-6
    assert np.abs(result.jac).max() > 1e-2


@pytest.mark.parametrize("width", [0.0, 2.3e-16, 1e-12, 1e-8, 1e-5])
@pytest.mark.parametrize("options", [{}, {"secant": False, "hess_inv": "exact"}])
@pytest.mark.filterwarnings("ignore:The Hessian at x is singular")  # no room to measure it
def test_no_difference_leaves_a_thin_box(method, given, width, options):
    lower, upper = np.array([1.0, -9, 1, -9]), np.array([1 + width, 9, 1 + width, 9])
    case = basin()
    result = fenced(case, lower, upper).solve(
        method, given, bounds=Bounds(lower, upper), options=options
    )
    assert result.success, result.message
    np.testing.assert_allclose(case.jac(result.x)[[1, 3]], 0, atol=2e-5)


def test_every_variable_fixed(method, given):
    result = fenced(basin(), 2, 2).solve(
        method, given, bounds=[(2, 2)] * 4, options={"curvature_tol": 0}
    )
    assert (result.success, result.status, result.nit) == (True, 0, 0)
    np.testing.assert_array_equal(result.x, 2)
    assert not np.any(result.hess_inv)


@pytest.mark.parametrize("given", ["gradient", "hessp", "hess"])
def test_one_iteration_frees_and_fixes_many_variables(method, given):
    n = 2000
    best = np.random.default_rng(0).uniform(-1, 2, n)
    case = quadratic(banded(np.linspace(1, 3, n)), best)
    result = case.solve(method, given, bounds=[(0, 1)])
    np.testing.assert_allclose(result.x, np.clip(best, 0, 1), atol=1e-5)
    assert result.nit < 25


def test_a_maximum_in_a_corner_is_left(method, given):
    case = quadratic(-np.eye(3), np.zeros(3))
    assert case.solve(method, given, bounds=[(0, 1), (-1, 0), (0, 1)]).fun == -1.5


def test_a_linear_function_ends_in_a_corner(method, given):
    case = Case(lambda x: x[0] - x[1], lambda x: [1, -1], lambda x: np.zeros((2, 2)), [0, 0])
    for unit in (1.0, 1e-12):
        scaled = replace(case, jac=lambda x: np.array([1, -1])).rescaled(unit)
        result = scaled.solve(method, given, bounds=[(-50, 70)])
        assert result.success
        np.testing.assert_array_equal(result.x, [-50, 70])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("floor", [1e-15, 1e-20, 1e-100])
@pytest.mark.parametrize("sign", [1, -1])
def test_trace_amounts_beside_a_bound_that_guards_a_logarithm(sign, floor, seed):
    rng, n = np.random.default_rng(seed), 6
    best, mixing = sign * 10 ** -rng.uniform(0, [1, 14] * 3), rng.integers(0, 4, (3, n))

    def fun(x):
        return sign * x @ (np.log(x / best) - 1) + np.sum((mixing @ (x - best)) ** 2) - 20

    def jac(x):
        return sign * np.log(x / best) + 2 * (mixing @ (x - best)) @ mixing

    bounds = [sorted([sign * floor, sign * np.inf])] * n
    result = irn_hybrid(fun, np.full(n, sign * 0.1), jac=jac, bounds=bounds)
    assert result.success, result.message
    assert result.fun == pytest.approx(fun(best), abs=2e-7)


@pytest.mark.parametrize(("leap", "is_kept_clear"), [(30.0, True), (1e6, False), (1e-9, False)])
def test_a_margin_needs_a_leap_in_the_slope_and_must_cost_next_to_nothing(leap, is_kept_clear):
    x, g, box = np.zeros(1), -np.ones(1), Box(np.zeros(1), np.ones(1))
    moved = clear_of_singularities(box, x, g, np.ones(1), 1.0, lambda _: g + leap)
    assert (moved is not None) == is_kept_clear


def test_the_bound_that_a_variable_has_left_follows_it():
    box = Box(np.zeros(3), np.ones(3))
    box.tighten(np.array([0, 0.5, 1]), np.array([0.1, 0.5, 0.8]))
    np.testing.assert_array_equal(box, [[0.1, 0, 0], [1, 1, 0.8]])
